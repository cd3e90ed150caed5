//! Linearizable reads that write nothing.
//!
//! An algorithm that tolerates `f` crashes decides only with `f + 1` processes that have started,
//! and their steps are on disk before they count. So if all but `f` members say, after a read
//! began, that they have not started, there was no decision when it began. Any other read ends
//! with the decision, as a waiter does.

use std::collections::{BTreeMap, VecDeque};

use super::detector::Detector;
use crate::{
    Config, MemberId, MemberSet, Membership, Name, PerMember, Rejection, RequestId,
    frame::{ReadProbe, ReadProbeReply},
    wrapper::Instances,
};

/// How often an unanswered probe is sent again.
const PROBE_EVERY_TICKS: u64 = 10;

/// The most replies that wait for one peer's next frame. Its reads probe again for the rest.
const MAX_UNSENT_REPLIES: usize = 65_536;

#[derive(Debug)]
struct Read {
    id: RequestId,
    name: Name,
    began: u64,
    not_started: MemberSet,
    started: MemberSet,
    /// The peers that have the probe in their queue.
    queued: MemberSet,
}

/// A read that has found its name undecided, or has given up.
#[derive(Debug)]
pub(crate) struct Ended {
    pub(super) id: RequestId,
    pub(super) name: Name,
    pub(super) result: Result<(), Rejection>,
}

/// What reads look at in the rest of the member.
#[derive(Clone, Copy)]
pub(crate) struct ReadContext<'a> {
    pub now: u64,
    pub is_voting: bool,
    pub instances: &'a Instances,
    pub detector: &'a Detector,
}

/// What waits for the next frame to one peer.
#[derive(Debug, Default)]
struct Unsent {
    probes: VecDeque<u64>,
    replies: Vec<ReadProbeReply>,
}

#[derive(Debug)]
pub(crate) struct Reads {
    membership: Membership,
    frame_bytes: usize,
    patience_ticks: u64,
    /// By the id of their probe.
    pending: BTreeMap<u64, Read>,
    /// Starts at random, so that a reply to an earlier run fits no probe of this one.
    last_probe: u64,
    unsent: PerMember<Unsent>,
}

impl Reads {
    pub fn new(config: &Config) -> Self {
        let membership = config.membership();
        Self {
            membership,
            frame_bytes: config.frame_bytes,
            patience_ticks: config.patience_ticks,
            pending: BTreeMap::new(),
            last_probe: xxhash_rust::xxh3::xxh3_64(&config.seed.to_le_bytes()),
            unsent: membership.per_member(|_| Unsent::default()),
        }
    }

    /// Begins a read of a name that is not closed. Returns the id of its probe, for
    /// [`probe`](Self::probe) to send.
    pub fn begin(&mut self, id: RequestId, name: Name, context: ReadContext<'_>) -> u64 {
        self.last_probe = self.last_probe.wrapping_add(1);
        let [mut not_started, started, queued] = [MemberSet::EMPTY; 3];
        if context.instances.find(&name).is_none() {
            not_started.insert(self.membership.id());
        }
        let read = Read { id, name, began: context.now, not_started, started, queued };
        assert!(self.pending.insert(self.last_probe, read).is_none(), "a probe's id is new");
        self.last_probe
    }

    pub fn cancel(&mut self, probe: u64) {
        self.pending.remove(&probe);
    }

    /// Ends a read if it can, and otherwise asks the peers whose word it lacks.
    pub fn probe(&mut self, probe: u64, context: ReadContext<'_>) -> Option<Ended> {
        if let Some(ended) = self.conclude(probe, context) {
            return Some(ended);
        }
        let read = self.pending.get_mut(&probe)?;
        // Once the instance is open here, only its decision ends the read.
        if context.instances.find(&read.name).is_some() {
            return None;
        }
        let peers: MemberSet = self.membership.peers().collect();
        let unasked = peers.without(read.not_started).without(read.queued);
        read.queued = read.queued.union(unasked);
        for peer in unasked.iter() {
            let probes = &mut self.unsent[peer].probes;
            if probes.len() > 2 * self.pending.len() + 64 {
                probes.retain(|probe| self.pending.contains_key(probe));
            }
            probes.push_back(probe);
        }
        None
    }

    pub fn handle_reply(
        &mut self,
        sender: MemberId,
        reply: ReadProbeReply,
        context: ReadContext<'_>,
    ) -> Option<Ended> {
        let read = self.pending.get_mut(&reply.id)?;
        if reply.started {
            read.started.insert(sender);
        } else {
            // It may have started once, and crashed before that reached its disk.
            read.started.remove(sender);
            read.not_started.insert(sender);
        }
        self.conclude(reply.id, context)
    }

    fn conclude(&mut self, probe: u64, context: ReadContext<'_>) -> Option<Ended> {
        let read = self.pending.get(&probe)?;
        if read.not_started.len() < self.membership.quorum() || !context.is_voting {
            return None;
        }
        // "Undecided" would be true, but a decision that is on its way is the better answer.
        let deciding = read.started.without(context.detector.suspects()).without(read.not_started);
        if !deciding.is_empty() || context.instances.find(&read.name).is_some() {
            return None;
        }
        self.end(probe, Ok(()))
    }

    fn end(&mut self, probe: u64, result: Result<(), Rejection>) -> Option<Ended> {
        self.pending.remove(&probe).map(|Read { id, name, .. }| Ended { id, name, result })
    }

    pub fn tick(&mut self, context: ReadContext<'_>) -> Vec<Ended> {
        if !context.now.is_multiple_of(PROBE_EVERY_TICKS) {
            return Vec::new();
        }
        // For an algorithm that tolerates few crashes, a bare majority is not enough.
        let has_quorum = context.detector.reachable().len() + 1 >= self.membership.quorum();
        let ages = self.pending.iter().map(|(probe, read)| (*probe, context.now - read.began));
        let ages: Vec<_> = ages.collect();
        let review = |(probe, age_ticks)| match age_ticks {
            _ if !has_quorum && age_ticks >= self.patience_ticks => {
                self.end(probe, Err(Rejection::NoMajority))
            }
            0 => None,
            _ => self.probe(probe, context),
        };
        ages.into_iter().filter_map(review).collect()
    }

    pub fn has_room_to_reply(&self, peer: MemberId) -> bool {
        self.unsent[peer].replies.len() < MAX_UNSENT_REPLIES
    }

    pub fn reply(&mut self, peer: MemberId, reply: ReadProbeReply) {
        assert!(self.has_room_to_reply(peer), "the queue of replies has a limit");
        self.unsent[peer].replies.push(reply);
    }

    pub fn take_replies(&mut self, peer: MemberId) -> Vec<ReadProbeReply> {
        std::mem::take(&mut self.unsent[peer].replies)
    }

    /// Forgets the replies to `peer`'s former directory.
    pub fn peer_replaced(&mut self, peer: MemberId) {
        self.unsent[peer].replies.clear();
    }

    pub fn take_probes(&mut self, peer: MemberId) -> Vec<ReadProbe> {
        let (mut probes, mut size_bytes) = (Vec::new(), 0);
        while size_bytes < self.frame_bytes {
            let Some(id) = self.unsent[peer].probes.pop_front() else { break };
            if let Some(read) = self.pending.get_mut(&id) {
                read.queued.remove(peer);
                size_bytes += read.name.len() + 32;
                probes.push(ReadProbe { id, name: read.name.clone() });
            }
        }
        probes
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
