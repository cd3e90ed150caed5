//! The probes of reads, and the replies to them, on their way to the peers.

use std::collections::{BTreeMap, VecDeque};

use crate::{Config, MemberId, MemberSet, PerMember};

/// How often a read that waits asks again. A start that was only in memory can vanish.
pub(super) const PROBE_EVERY_TICKS: u64 = 10;

/// The most replies that wait for one peer's next frame. Its reads probe again for the rest.
const MAX_UNSENT_REPLIES: usize = 32_768;

/// What a probe takes in a frame beyond its name.
const OVERHEAD_BYTES: usize = 32;

#[derive(Debug)]
struct Pending<R> {
    read: R,
    /// The peers that have the probe in their queue.
    queued: MemberSet,
}

/// What waits for the next frame to one peer.
#[derive(Debug)]
struct Unsent<A> {
    probes: VecDeque<u64>,
    replies: Vec<A>,
}

/// This member's reads `R`, by the id of their probe, and its replies `A` to the peers' probes.
#[derive(Debug)]
pub(super) struct Probes<R, A> {
    frame_bytes: usize,
    pending: BTreeMap<u64, Pending<R>>,
    /// Starts at random, so that a reply to an earlier run fits no probe of this one.
    last_id: u64,
    unsent: PerMember<Unsent<A>>,
}

impl<R, A> Probes<R, A> {
    pub fn new(config: &Config) -> Self {
        let unsent = |_| Unsent { probes: VecDeque::new(), replies: Vec::new() };
        Self {
            frame_bytes: config.frame_bytes,
            pending: BTreeMap::new(),
            last_id: xxhash_rust::xxh3::xxh3_64(&config.seed.to_le_bytes()),
            unsent: config.membership().per_member(unsent),
        }
    }

    /// Returns the id of the read's probe.
    pub fn insert(&mut self, read: R) -> u64 {
        self.last_id = self.last_id.wrapping_add(1);
        let pending = Pending { read, queued: MemberSet::EMPTY };
        assert!(self.pending.insert(self.last_id, pending).is_none(), "a probe's id is new");
        self.last_id
    }

    pub fn get(&self, id: u64) -> Option<&R> {
        self.pending.get(&id).map(|pending| &pending.read)
    }

    pub fn get_mut(&mut self, id: u64) -> Option<&mut R> {
        self.pending.get_mut(&id).map(|pending| &mut pending.read)
    }

    pub fn remove(&mut self, id: u64) -> Option<R> {
        self.pending.remove(&id).map(|pending| pending.read)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &R)> {
        self.pending.iter().map(|(id, pending)| (*id, &pending.read))
    }

    /// Queues the probe of a pending read for those of `peers` that do not have it queued.
    pub fn ask(&mut self, id: u64, peers: MemberSet) {
        let Pending { queued, .. } = self.pending.get_mut(&id).expect("the read is pending");
        let unasked = peers.without(*queued);
        *queued = queued.union(unasked);
        for peer in unasked.iter() {
            let probes = &mut self.unsent[peer].probes;
            if probes.len() > 2 * self.pending.len() + 64 {
                probes.retain(|id| self.pending.contains_key(id));
            }
            probes.push_back(id);
        }
    }

    /// A frame's worth of probes for `peer`. `make` gives each with the length of its name.
    pub fn take<P>(&mut self, peer: MemberId, make: impl Fn(u64, &R) -> (P, usize)) -> Vec<P> {
        let (mut probes, mut size_bytes) = (Vec::new(), 0);
        while size_bytes < self.frame_bytes
            && let Some(id) = self.unsent[peer].probes.pop_front()
        {
            if let Some(Pending { read, queued }) = self.pending.get_mut(&id) {
                queued.remove(peer);
                let (probe, name_bytes) = make(id, read);
                size_bytes += name_bytes + OVERHEAD_BYTES;
                probes.push(probe);
            }
        }
        probes
    }

    /// Queues a reply, if there is room.
    pub fn reply(&mut self, peer: MemberId, reply: A) {
        if self.has_room_to_reply(peer) {
            self.unsent[peer].replies.push(reply);
        }
    }

    pub fn has_room_to_reply(&self, peer: MemberId) -> bool {
        self.unsent[peer].replies.len() < MAX_UNSENT_REPLIES
    }

    pub fn take_replies(&mut self, peer: MemberId) -> Vec<A> {
        std::mem::take(&mut self.unsent[peer].replies)
    }

    pub fn is_urgent(&self, peer: MemberId) -> bool {
        let Unsent { probes, replies } = &self.unsent[peer];
        !probes.is_empty() || !replies.is_empty()
    }

    pub fn len(&self) -> usize {
        self.pending.len()
    }

    pub fn longest_queue(&self) -> usize {
        self.unsent.values().map(|unsent| unsent.probes.len()).max().unwrap_or(0)
    }
}
