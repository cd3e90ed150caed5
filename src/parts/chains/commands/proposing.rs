//! Which commands go into the next version, and in which order.

use super::{Commands, Entry, Ticket, routing::Route};
use crate::{
    MemberId,
    chain::{Chain, Draft, Kind, Operation, Taken},
};

impl Commands {
    /// Whether this member has commands of `chain` that it should propose.
    pub fn should_propose(&self, chain: &Chain, route: Route) -> bool {
        let is_ours = |entry: &Entry| {
            entry.client.as_ref().map_or(!entry.is_passed_on, |client| client.timeout_count > 0)
        };
        let is_home = route.home == self.membership.id();
        self.queues.get(chain).is_some_and(|queue| is_home || queue.values().any(is_ours))
    }

    /// The member that all commands of `chain` came from, if there is one.
    pub fn sole_origin(&self, chain: &Chain) -> Option<MemberId> {
        let mut origins = self.queues.get(chain)?.keys().map(|(origin, _)| *origin);
        origins.next().filter(|first| origins.all(|origin| origin == *first))
    }

    /// Offers `draft` the commands of `chain`, and the expiry of the renewal `expired`.
    pub fn fill(
        &mut self,
        chain: &Chain,
        draft: &mut Draft<'_>,
        expired: Option<u64>,
        route: Route,
    ) {
        // Acquisitions come last. So a renewal beats the expiry, a lock passes on within one
        // version, and whoever finds it held is told of the holder that the version ends with.
        // A key expires first, or writes that fail could keep it alive.
        let mut refused = self.offer(chain, draft, route, false);
        expired.into_iter().for_each(|renewed_in| draft.expire(renewed_in));
        refused.extend(self.offer(chain, draft, route, true));
        refused.into_iter().for_each(|ticket| drop(self.remove(chain, ticket)));
    }

    /// Returns the peers' commands that can never be applied.
    fn offer(
        &mut self,
        chain: &Chain,
        draft: &mut Draft<'_>,
        route: Route,
        has_expiry_passed: bool,
    ) -> Vec<Ticket> {
        let mut refused = Vec::new();
        let Some(queue) = self.queues.get_mut(chain) else { return refused };
        if !queue.values().is_sorted_by_key(|entry| entry.arrived_us) {
            queue.sort_by(|_, a, _, b| a.arrived_us.cmp(&b.arrived_us));
        }
        for (ticket, Entry { submission, client, .. }) in &*queue {
            let follows_expiry = chain.kind() == Kind::Key
                || matches!(submission.operation, Some(Operation::Acquire(_)));
            let may_be_gone = submission.waits() && route.suspects.contains(ticket.0);
            if follows_expiry == has_expiry_passed && !may_be_gone {
                match draft.take(submission) {
                    Taken::Never if client.is_none() => refused.push(*ticket),
                    Taken::NoRoom => break,
                    Taken::Yes | Taken::NotYet | Taken::Never => {}
                }
            }
        }
        refused
    }
}
