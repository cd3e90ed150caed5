//! Sync before effect: all that a frame reveals must be on a disk already.

use super::Auditor;
use crate::{
    EntryPayload, Frame, MemberId, MemoryStore, Name,
    frame::InstanceMessages,
    sim::violation::{Checked, Shown, ensure},
};

impl Auditor {
    /// Checks a frame as it leaves `from`, whose directory is `disk`.
    pub fn sent(&self, from: MemberId, to: MemberId, frame: &Frame, disk: &MemoryStore) -> Checked {
        let state = disk.hard_state();
        let record = state.peer(to);
        ensure!(
            frame.mark.step <= state.lineage.latest().step
                && (frame.recipient != record.identity || frame.copied <= record.copied)
                && frame.body.span.as_ref().is_none_or(|range| range.through <= state.log_head),
            SyncBeforeEffect,
            "member {from} tells member {to} of a write that is not on its disk"
        );
        for entry in frame.body.entries() {
            self.check_entry(from, entry)?;
        }
        frame.body.parcels.iter().try_for_each(|sent| self.check_messages(from, to, sent, disk))
    }

    /// Checks an entry that `member` shows to a peer or a client.
    pub(super) fn check_entry(&self, member: MemberId, entry: &EntryPayload) -> Checked {
        match entry {
            EntryPayload::Retirement(prefix) => ensure!(
                self.retirements.contains_key(prefix),
                SyncBeforeEffect,
                "member {member} shows the retirement of {prefix:?}, which is on no disk"
            ),
            EntryPayload::Decision { name, value } => {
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

    fn check_messages(
        &self,
        from: MemberId,
        to: MemberId,
        sent: &InstanceMessages,
        disk: &MemoryStore,
    ) -> Checked {
        let name = &sent.name;
        if let Some((chain, number @ 2..)) = name.version() {
            ensure!(
                self.decision(&chain.version(number - 1)).is_some(),
                SyncBeforeEffect,
                "member {from} sends {name:?}, which builds on a version that is on no disk"
            );
        }
        let Some(history) = self.instances.get(name) else { return Ok(()) };
        let (sender, recipient) = (history.rotation.process(from), history.rotation.process(to));
        let message = |from, to, number: u64| {
            let all = history.configuration.sent(from, to);
            all.get(number.checked_sub(1)? as usize).map(|message| &message.payload)
        };
        for crate::frame::Message { number, payload } in &sent.messages {
            ensure!(
                message(sender, recipient, *number) == Some(payload),
                SyncBeforeEffect,
                "member {from} sends message {number} of {name:?} to member {to} before its step is on disk"
            );
        }
        for &number in &sent.acknowledgements {
            let is_stored = match message(recipient, sender, number) {
                Some(payload) => history.configuration.has_received(recipient, sender, payload),
                // The write that closes the instance may be on disk without the member's knowing.
                None if number == 0 => {
                    disk.open().contains_key(name)
                        || history.decided.contains(from)
                        || disk.closes(name)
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
