//! The commands on their way to other members. A forward is only a hint: one that is lost is made
//! again, or its origin proposes the command itself.

use std::collections::VecDeque;

use crate::{Config, MemberId, PerMember, chain::Forward};

#[derive(Debug, Default)]
struct Unsent {
    forwards: VecDeque<Forward>,
    size_bytes: usize,
}

#[derive(Debug)]
pub(crate) struct Forwarder {
    frame_bytes: usize,
    max_bytes: usize,
    unsent: PerMember<Unsent>,
}

impl Forwarder {
    pub fn new(config: &Config) -> Self {
        Self {
            frame_bytes: config.frame_bytes,
            max_bytes: config.capacity.open_bytes,
            unsent: config.membership().per_member(|_| Unsent::default()),
        }
    }

    pub fn push(&mut self, peer: MemberId, forward: Forward) {
        let unsent = &mut self.unsent[peer];
        if unsent.size_bytes < self.max_bytes {
            unsent.size_bytes += forward.size_bytes();
            unsent.forwards.push_back(forward);
        }
    }

    pub fn take(&mut self, peer: MemberId) -> Vec<Forward> {
        let (unsent, mut taken, mut size_bytes) = (&mut self.unsent[peer], Vec::new(), 0);
        while size_bytes < self.frame_bytes
            && let Some(forward) = unsent.forwards.pop_front()
        {
            size_bytes += forward.size_bytes();
            taken.push(forward);
        }
        unsent.size_bytes -= size_bytes;
        taken
    }

    /// Drops what waits for a peer that is gone. It would be stale by the time it arrived.
    pub fn clear(&mut self, peer: MemberId) {
        self.unsent[peer] = Unsent::default();
    }

    pub fn is_urgent(&self, peer: MemberId) -> bool {
        !self.unsent[peer].forwards.is_empty()
    }
}
