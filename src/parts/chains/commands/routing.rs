//! Where commands go: to their home, and after a time-out to every peer.

use super::{Commands, Entry};
use crate::{
    Fault, MemberId, MemberSet, RequestId,
    chain::{Chain, Draft, Forward, Submission},
    parts::chains::{Forwarder, Shown},
};

/// The time-out of a command doubles this many times.
const MAX_DOUBLINGS: u32 = 4;

/// A peer's command is dropped after this many time-outs without a word of it.
const FORWARD_LIFE_TIMEOUTS: u64 = 4;

/// Where a chain's commands go now.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Route {
    /// The first member of the chain's rotation that is not suspected.
    pub home: MemberId,
    /// Whether this member is the home only because it suspects others.
    pub is_standing_in: bool,
    pub suspects: MemberSet,
    pub now: u64,
    pub time_us: u64,
}

impl Commands {
    /// Takes a peer's forward, and passes it on to the home that the peer may be unable to reach.
    pub fn handle_forward(
        &mut self,
        (sender, chain): (MemberId, &Chain),
        forward: Forward,
        route: Route,
        forwarder: &mut Forwarder,
    ) {
        self.remove(chain, (sender, forward.ticket));
        let is_passed_on =
            !forward.is_relayed && ![self.membership.id(), sender].contains(&route.home);
        if is_passed_on {
            forwarder.push(route.home, Forward { is_relayed: true, ..forward.clone() });
        }
        let has_room = self.peer_bytes < self.max_bytes * self.membership.size();
        let Some(submission) = forward.submission.filter(|_| has_room) else { return };
        let waited_us = forward.waited_us.min(u64::from(u32::MAX) << 16) as i64;
        let arrived_us = route.time_us as i64 - waited_us;
        let due_at = route.now + FORWARD_LIFE_TIMEOUTS * self.timeout_ticks;
        let entry = Entry { submission, arrived_us, due_at, is_passed_on, client: None };
        self.insert(chain, (sender, forward.ticket), entry);
    }

    /// Sends the clients' commands of `chain` where they should be, given a `head` that was
    /// proposed at least `elapsed_us` ago. Returns the requests that have become too late.
    pub fn route(
        &mut self,
        (chain, head, elapsed_us): (&Chain, &Shown, u64),
        route: Route,
        forwarder: &mut Forwarder,
    ) -> Vec<RequestId> {
        let (id, timeout_ticks) = (self.membership.id(), self.timeout_ticks);
        let clock_us = head.version().clock_us + elapsed_us;
        let is_too_late = |submission: &Submission| {
            Draft::is_too_late(submission, head.version())
                && !self.planted.has(Fault::AppliesLateCommands)
        };
        let mut late = Vec::new();
        for ((_, ticket), entry) in self.queues.get_mut(chain).into_iter().flatten() {
            let Entry { submission, arrived_us, due_at, client: Some(client), .. } = entry else {
                continue;
            };
            let waited_us = (route.time_us as i64 - *arrived_us).max(0) as u64;
            if let Some(earliest_us) = &mut submission.earliest_clock_us {
                // The chain's clock may be another member's, and half as fast again as this one's.
                let chain_waited_us = waited_us + waited_us / 2;
                *earliest_us = clock_us.saturating_sub(chain_waited_us + self.retry_window_us);
            }
            if submission.renews() && head.version().renewed_in > submission.base {
                (submission.base, client.sent_to) = (head.number(), None);
            }
            let is_overdue = *due_at <= route.now;
            if is_too_late(submission) {
                late.push(client.id);
            } else if client.sent_to.replace(route.home) != Some(route.home) || is_overdue {
                // A waiter's place lasts only while its home keeps hearing of it.
                let is_queueing =
                    submission.waits() && head.version().grant.is_some() && !route.is_standing_in;
                // Its turn has not come, so its origin has no cause to become the home's rival.
                let timeout_count = client.timeout_count + u32::from(is_overdue);
                client.timeout_count = if is_queueing { 0 } else { timeout_count };
                let doublings = if submission.waits() { 0 } else { client.timeout_count };
                *due_at = route.now + (timeout_ticks << doublings.min(MAX_DOUBLINGS));
                // The member may be its own home only because it cannot hear the others' home.
                let is_asked = |peer: &MemberId| {
                    *peer == route.home
                        || (is_overdue && !is_queueing && !route.suspects.contains(*peer))
                };
                for peer in self.membership.all().filter(|peer| *peer != id).filter(is_asked) {
                    let (chain, submission) = (chain.encode().into(), Some(submission.clone()));
                    let (ticket, is_relayed) = (*ticket, false);
                    forwarder
                        .push(peer, Forward { chain, ticket, submission, waited_us, is_relayed });
                }
            }
        }
        late.iter().for_each(|id| self.cancel(*id, forwarder));
        late
    }
}
