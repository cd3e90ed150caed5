//! Sync before effect: all that a frame reveals must be on a disk already.

use super::Auditor;
use crate::{
    Fact, Frame, MemberId, MemoryStore, Name,
    frame::Parcel,
    sim::violation::{Checked, Shown, ensure},
};

impl Auditor {
    /// Checks a frame as it leaves `from`, whose directory is `disk`.
    pub fn sent(&self, from: MemberId, to: MemberId, frame: &Frame, disk: &MemoryStore) -> Checked {
        let ledger = disk.ledger();
        let record = &ledger.peers[to.index()];
        ensure!(
            frame.mark.step <= ledger.lineage.latest().step
                && (frame.recipient != record.identity || frame.copied <= record.copied)
                && frame.body.span.as_ref().is_none_or(|span| span.through <= ledger.log_head),
            SyncBeforeEffect,
            "member {from} tells member {to} of a write that is not on its disk"
        );
        for fact in frame.body.span.iter().flat_map(|span| &span.facts).chain(&frame.body.answers) {
            self.check_fact(from, fact)?;
        }
        frame.body.parcels.iter().try_for_each(|parcel| self.check_parcel(from, to, parcel, disk))
    }

    /// Checks a fact that `member` shows to a peer or a client.
    pub(super) fn check_fact(&self, member: MemberId, fact: &Fact) -> Checked {
        match fact {
            Fact::Retirement(prefix) => ensure!(
                self.retirements.contains_key(prefix),
                SyncBeforeEffect,
                "member {member} shows the retirement of {prefix:?}, which is on no disk"
            ),
            Fact::Decision { name, value } => {
                let decision = self.decision(name);
                ensure!(
                    decision.is_some(),
                    SyncBeforeEffect,
                    "member {member} shows a decision of {name:?}, which is on no disk"
                );
                ensure!(
                    decision == Some(value),
                    Agreement,
                    "member {member} shows {} for {name:?}, which is not its decision",
                    Shown(value)
                );
            }
        }
        Ok(())
    }

    pub fn decision(&self, name: &Name) -> Option<&bytes::Bytes> {
        self.instances.get(name)?.decision.as_ref()
    }

    fn check_parcel(
        &self,
        from: MemberId,
        to: MemberId,
        parcel: &Parcel,
        disk: &MemoryStore,
    ) -> Checked {
        let name = &parcel.name;
        let Some(history) = self.instances.get(name) else { return Ok(()) };
        let (sender, recipient) = (history.rotation.process(from), history.rotation.process(to));
        let message = |from, to, number: u64| {
            let sent = history.configuration.sent(from, to).get(number.checked_sub(1)? as usize);
            sent.map(|sent| &sent.payload)
        };
        for crate::frame::Message { number, payload } in &parcel.messages {
            ensure!(
                message(sender, recipient, *number) == Some(payload),
                SyncBeforeEffect,
                "member {from} sends message {number} of {name:?} to member {to} before its step is on disk"
            );
        }
        for &number in &parcel.acknowledgements {
            let is_stored = match message(recipient, sender, number) {
                Some(payload) => history.configuration.has_received(recipient, sender, payload),
                // The write that closes the instance may be on disk without the member's knowing.
                None if number == 0 => {
                    disk.open().contains_key(name)
                        || history.decided.contains(from)
                        || disk.retired().covering(name).is_some()
                }
                None => false,
            };
            ensure!(
                is_stored,
                SyncBeforeEffect,
                "member {from} acknowledges message {number} of {name:?} to member {to} before its step is on disk"
            );
        }
        Ok(())
    }
}
