//! Lost disks: a member that may have forgotten a step does not vote.
//!
//! A *view* is the list of the directories that a member heeds. Whenever its view changes, a
//! member raises a barrier over the instances that it has open: only through those can a former
//! directory still have an effect here. Once they are closed it welcomes newcomers, for that view.
//! A newcomer votes once every peer has welcomed it for its own view, and it has copied their logs.
//!
//! The welcomes must be for one view because two directories may be lost at once. One of them can
//! pass on the other's vote after a survivor has recorded the first newcomer.

use super::{Halt, Member, Notice, Refusal, Urgency, catch_up::Stream};
use crate::{Fault, Frame, Identity, MemberId, MemberSet, PeerRecord, Standing, frame::Verdict};

/// How many former directories of each peer are remembered. An older one is refused as a stranger.
const MAX_FORMER_IDENTITIES: usize = 32;

/// The instances that were open when the view last changed, or when the member started.
#[derive(Debug, Default)]
pub(super) struct Barrier {
    below_ordinal: u64,
    open_count: usize,
    /// The log holds the facts that closed the others by this position.
    closed_by: u64,
}

impl Barrier {
    /// Whether a log that ends at `log_end` closes every instance behind the barrier.
    pub fn is_passed(&self, log_end: u64) -> bool {
        self.open_count == 0 && self.closed_by <= log_end
    }

    pub fn instance_closed(&mut self, ordinal: u64, log_head: u64) {
        if ordinal < self.below_ordinal {
            self.open_count -= 1;
            self.closed_by = log_head;
        }
    }
}

impl Member {
    pub(super) fn raise_barrier(&mut self) {
        self.barrier = Barrier {
            below_ordinal: self.instances.next_ordinal(),
            open_count: self.instances.len(),
            closed_by: self.ledger.log_head,
        };
    }

    /// Checks both ends' directories. Returns whether the frame is from the one that we heed.
    pub(super) fn admit(
        &mut self,
        sender: MemberId,
        frame: &Frame,
        incarnation: Option<u64>,
    ) -> bool {
        // This comes first because an old copy takes a witness that has since rejoined for a stranger.
        let is_for_us = frame.recipient == Some(self.identity());
        if let Some(seen) =
            frame.seen.filter(|seen| is_for_us && !self.durable.lineage.contains(*seen))
        {
            self.stop(Halt::RolledBack { witness: sender, seen_step: seen.step });
            return false;
        }
        let has_joined = frame.standing != Standing::Joining;
        if let Some(refusal) = self.objection(sender, frame.identity, has_joined) {
            self.refuse(sender, refusal);
            return false;
        }
        // A copy of the directory can run anywhere, but only one process answers at the address.
        if incarnation != self.links[sender.index()].incarnation
            && !self.config.has(Fault::HeedsCopies)
        {
            return false;
        }
        if self.ledger.peers[sender.index()].identity != Some(frame.identity) {
            if self.links[sender.index()].located != Some(frame.identity) {
                return false;
            }
            self.record_identity(sender, frame.identity);
        }
        if !self.follows_what_was_seen(sender, frame) {
            return false;
        }
        if self.durable.joined && has_joined && frame.recipient.is_some() && !is_for_us {
            self.stop(Halt::Replaced { witness: sender });
            return false;
        }
        let record = &mut self.ledger.peers[sender.index()];
        // It reaches the disk with the first write that the frame leads to, and causes none itself.
        record.seen = Some(frame.mark);
        if has_joined && std::mem::take(&mut record.lost) {
            self.need_write(Urgency::NextTick);
        }
        true
    }

    /// Frames that were overtaken fail this too, and are dropped like any lost frame.
    fn follows_what_was_seen(&mut self, sender: MemberId, frame: &Frame) -> bool {
        let Some(seen) = self.ledger.peers[sender.index()].seen else { return true };
        let follows = match &frame.lineage {
            _ if frame.mark.step < seen.step => false,
            _ if frame.mark.epoch == seen.epoch => true,
            Some(lineage) => lineage.contains(seen),
            // Our next frame shows the sender that we need its lineage.
            None => return false,
        };
        // A rollback takes a restart. Without one, this is no reason to tell anyone to wipe a disk.
        let was_overtaken = frame.mark.step < seen.step && self.detector.present().contains(sender);
        if !follows && !was_overtaken {
            self.refuse(sender, Refusal::RolledBack);
        }
        follows
    }

    /// Why the directory `identity` can never be heeded as `peer`.
    pub(super) fn objection(
        &self,
        peer: MemberId,
        identity: Identity,
        has_joined: bool,
    ) -> Option<Refusal> {
        let record = &self.ledger.peers[peer.index()];
        if record.former.contains(&identity) {
            return Some(Refusal::Former);
        }
        // Had it joined this cluster, it would have needed our welcome.
        (has_joined && record.identity.is_some_and(|ours| ours != identity))
            .then_some(Refusal::Stranger)
    }

    fn record_identity(&mut self, peer: MemberId, identity: Identity) {
        // Nobody can have joined, and so voted, before this member knew them all.
        let may_have_voted = self.ledger.view().is_some();
        let record = &mut self.ledger.peers[peer.index()];
        let mut former = std::mem::take(&mut record.former);
        if let Some(old) = record.identity {
            former.push(old);
            former.drain(..former.len().saturating_sub(MAX_FORMER_IDENTITIES));
            self.notices.push_back(Notice::PeerReplaced { peer });
        }
        *record = PeerRecord {
            identity: Some(identity),
            former,
            lost: may_have_voted,
            recorded_at: self.ledger.log_head,
            seen: None,
            copied: 0,
        };
        let link = &mut self.links[peer.index()];
        link.stream = Stream::default();
        link.findings.clear();
        link.seen_epoch = None;
        link.owe_frame();
        for link in &mut self.links {
            (link.has_welcomed_us, link.too_many_lost) = (false, None);
        }
        self.sources.replaced(peer);
        self.update_detector(|detector| detector.connection_broke(peer));
        self.raise_barrier();
        self.need_write(Urgency::Now);
    }

    /// The members that lost their disks, if they are more than the algorithm tolerates.
    pub(super) fn too_many_lost(&self) -> Option<MemberSet> {
        let lost: MemberSet =
            self.config.peers().filter(|peer| self.ledger.peers[peer.index()].lost).collect();
        (lost.len() > self.config.max_faulty as usize).then_some(lost)
    }

    pub(super) fn verdict_for(&self, peer: MemberId) -> Option<Verdict> {
        // Every peer is told, since one that joined lately may not have seen all the losses.
        if let Some(lost) = self.too_many_lost() {
            return Some(Verdict::TooManyLost(lost));
        }
        if self.links[peer.index()].has_joined() {
            return None;
        }
        let view = self.durable.view().filter(|view| Some(view) == self.ledger.view().as_ref())?;
        // A peer that is only late for the first start has no vote to forget, and the open
        // instances may need its help.
        let is_clear = self.barrier.open_count == 0
            || !self.ledger.peers[peer.index()].lost
            || self.config.has(Fault::WelcomeEarly);
        // A rolled-back directory has forgotten instances, so its word must wait for the grace.
        let may_vouch =
            is_clear && !self.in_grace && self.barrier.closed_by <= self.durable.log_head;
        // Retired decisions are missing from the log, so the newcomer needs the retirements too.
        let through = self.barrier.closed_by.max(self.durable.last_retirement);
        may_vouch.then_some(Verdict::Welcome { view, through })
    }

    pub(super) fn handle_verdict(&mut self, sender: MemberId, verdict: Option<Verdict>) {
        let link = &mut self.links[sender.index()];
        link.too_many_lost = None;
        match verdict {
            Some(Verdict::TooManyLost(lost)) => link.too_many_lost = Some(lost),
            Some(Verdict::Welcome { view, through }) if !self.ledger.joined => {
                let has_copied = self.ledger.peers[sender.index()].copied >= through;
                link.has_welcomed_us |= has_copied && Some(view) == self.ledger.view();
                self.finish_joining();
            }
            _ => {}
        }
    }

    /// The peers that this member still needs before it can vote.
    pub(super) fn awaited_welcomes(&self) -> MemberSet {
        self.config.peers().filter(|peer| !self.links[peer.index()].has_welcomed_us).collect()
    }

    pub(super) fn finish_joining(&mut self) {
        if !self.ledger.joined && self.awaited_welcomes().is_empty() {
            self.ledger.joined = true;
            self.need_write(Urgency::Now);
        }
    }
}
