//! The requests that wait for a retirement to take effect.
//!
//! A retirement is an entry in the log. A member that holds it takes no step under the prefix, so
//! once all but `max_faulty` members do, too few are left to decide there.

use crate::{Config, Fault, MemberSet, RequestId};

/// A request that waits for the peers to copy the log up to `position`.
#[derive(Debug)]
struct Pending {
    id: RequestId,
    position: u64,
    began: u64,
}

#[derive(Debug)]
pub(crate) struct Retirements {
    /// How many members must hold a retirement.
    needed: usize,
    patience_ticks: u64,
    pending: Vec<Pending>,
}

impl Retirements {
    pub fn new(config: &Config) -> Self {
        let needed = match config.planted().has(Fault::RetireByMajority) {
            true => config.membership().majority(),
            false => config.membership().quorum(),
        };
        Self { needed, patience_ticks: config.patience_ticks, pending: Vec::new() }
    }

    pub fn begin(&mut self, id: RequestId, position: u64, now: u64) {
        self.pending.push(Pending { id, position, began: now });
    }

    pub fn cancel(&mut self, id: RequestId) {
        self.pending.retain(|pending| pending.id != id);
    }

    pub fn take_all(&mut self) -> impl Iterator<Item = RequestId> {
        self.pending.drain(..).map(|pending| pending.id)
    }

    /// Takes the requests whose retirement a quorum has on disk. `holders` gives the peers that
    /// have the log up to a position.
    ///
    /// For a while they also wait for every other `reachable` peer, so that a client's next call
    /// finds the prefix retired on any member.
    pub fn take_settled(
        &mut self,
        now: u64,
        durable_position: u64,
        reachable: MemberSet,
        holders: impl Fn(u64) -> MemberSet,
    ) -> impl Iterator<Item = RequestId> {
        let (needed, patience_ticks) = (self.needed, self.patience_ticks);
        let is_settled = move |pending: &mut Pending| {
            let holders = holders(pending.position);
            pending.position <= durable_position
                && holders.len() + 1 >= needed
                && (reachable.without(holders).is_empty() || now - pending.began >= patience_ticks)
        };
        self.pending.extract_if(.., is_settled).map(|pending| pending.id)
    }

    pub fn len(&self) -> usize {
        self.pending.len()
    }
}
