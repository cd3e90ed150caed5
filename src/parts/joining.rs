//! Lost disks: a member that may have forgotten a step does not vote.
//!
//! A *view* is the list of the directories that a member heeds. Whenever its view changes, a
//! member raises a barrier over the instances that it has open: only through those can a former
//! directory still have an effect here. Once they are closed it welcomes newcomers, for that view.
//! A newcomer votes once every peer has welcomed it for its own view, and it has copied their logs.
//!
//! The welcomes must be for one view because two directories may be lost at once. One of them can
//! pass on the other's vote after a survivor has recorded the first newcomer.
//!
//! A member that starts with another algorithm has forgotten its steps too, but only in the
//! instances that it finds open. It votes once those are closed.

use super::admission::Admission;
use crate::{
    Config, Fault, HardState, MemberId, MemberSet, Membership, PerMember, Planted,
    frame::JoinReply,
    store::Urgency,
    wrapper::{InstanceKey, Instances, PerInstance},
};

/// The instances that were open when the view last changed, or when the member started.
#[derive(Debug, Default)]
struct Barrier {
    open: PerInstance<()>,
    /// The log holds the entries that closed the others by this position.
    closed_by: u64,
}

#[derive(Debug)]
pub(crate) struct Joining {
    membership: Membership,
    planted: Planted,
    /// As the next write will store it.
    has_joined: bool,
    is_changing_algorithm: bool,
    barrier: Barrier,
    /// The peers from which this member, while joining, has all that it needs.
    welcomed_by: MemberSet,
    /// Whom each peer says to have lost their disks, if they are too many.
    too_many_lost: PerMember<Option<MemberSet>>,
}

impl Joining {
    pub fn new(config: &Config, has_joined: bool) -> Self {
        let membership = config.membership();
        Self {
            membership,
            planted: config.planted(),
            has_joined,
            is_changing_algorithm: false,
            barrier: Barrier::default(),
            welcomed_by: MemberSet::EMPTY,
            too_many_lost: membership.per_member(|_| None),
        }
    }

    /// Begins a view, in which no earlier welcome counts.
    pub fn view_changed(&mut self, instances: &Instances, last_position: u64) {
        let open = instances.iter().map(|(key, _)| (key, ())).collect();
        self.barrier = Barrier { open, closed_by: last_position };
        self.welcomed_by = MemberSet::EMPTY;
        self.too_many_lost.values_mut().for_each(|lost| *lost = None);
    }

    /// Notes that a log which ends at `last_position` closes an instance.
    pub fn closed(&mut self, key: InstanceKey, last_position: u64) {
        if self.barrier.open.remove(key).is_some() {
            assert!(last_position >= self.barrier.closed_by, "the log only grows");
            self.barrier.closed_by = last_position;
        }
    }

    /// What to tell `peer`, which may be joining.
    pub fn reply_to(
        &self,
        peer: MemberId,
        is_joining: bool,
        admission: &Admission,
        durable: &HardState,
    ) -> Option<JoinReply> {
        // Every peer is told, since one that joined lately may not have seen all the losses.
        if let Some(lost) = admission.too_many_lost() {
            return Some(JoinReply::TooManyLost(lost));
        }
        if !is_joining {
            return None;
        }
        let view = durable.view().filter(|view| Some(view) == admission.view().as_ref())?;
        // A peer that is only late for the first start has no vote to forget, and the open
        // instances may need its help.
        let is_clear = self.barrier.open.is_empty()
            || !admission.lost().contains(peer)
            || self.planted.has(Fault::WelcomeEarly);
        // A rolled-back directory has forgotten instances, so its word must wait for the grace.
        let may_vouch =
            is_clear && !admission.is_in_grace() && self.barrier.closed_by <= durable.log_head;
        // Swept entries are missing from the log, so the newcomer needs those that replace them.
        let through = match self.planted.has(Fault::WelcomesBeforeSweptHeads) {
            true => self.barrier.closed_by,
            false => self.barrier.closed_by.max(durable.last_retirement),
        };
        may_vouch.then_some(JoinReply::Welcome { view, through })
    }

    /// Takes what `sender` says of joining, once its log has been `copied` this far.
    pub fn handle_reply(
        &mut self,
        sender: MemberId,
        reply: Option<JoinReply>,
        copied: u64,
        admission: &Admission,
    ) -> Urgency {
        self.too_many_lost[sender] = None;
        match reply {
            Some(JoinReply::TooManyLost(lost)) => self.too_many_lost[sender] = Some(lost),
            Some(JoinReply::Welcome { view, through }) if !self.has_joined => {
                if copied >= through && Some(view) == admission.view() {
                    self.welcomed_by.insert(sender);
                }
                return self.try_to_join();
            }
            _ => {}
        }
        Urgency::Never
    }

    pub fn try_to_join(&mut self) -> Urgency {
        if self.has_joined || !self.awaited_welcomes().is_empty() {
            return Urgency::Never;
        }
        self.has_joined = true;
        Urgency::Now
    }

    pub fn has_joined(&self) -> bool {
        self.has_joined
    }

    /// The peers that this member still needs before it can vote.
    pub fn awaited_welcomes(&self) -> MemberSet {
        self.membership.peers_where(|peer| !self.welcomed_by.contains(peer))
    }

    /// The members that some peer says to have lost their disks, if they are too many.
    pub fn reported_losses(&self) -> Option<MemberSet> {
        self.too_many_lost.values().find_map(|lost| *lost)
    }

    pub fn set_changing_algorithm(&mut self, is_changing: bool) {
        self.is_changing_algorithm = is_changing;
    }

    pub fn is_changing_algorithm(&self) -> bool {
        self.is_changing_algorithm
    }

    /// Whether a log that ends at `position` closes every instance behind the barrier.
    pub fn is_barrier_passed(&self, position: u64) -> bool {
        self.barrier.open.is_empty() && self.barrier.closed_by <= position
    }
}
