//! Linearizable reads of chains, which write nothing.
//!
//! A version is decided only once `f + 1` members have started it on disk. So among any `N - f`
//! members, one has started every version that was decided before the read began. The read ends
//! with a version that is at or above what each of so many members says it has started.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{ChainMap, Shown, chain_map};
use crate::{
    Config, Fault, MemberId, MemberSet, Membership, PerMember, Planted, RequestId,
    chain::{Chain, ChainProbe, ChainProbeReply},
};

/// How often a read that waits asks again. A start that was only in memory can vanish.
const PROBE_EVERY_TICKS: u64 = 10;

/// The most replies that wait for one peer's next frame. Its reads probe again for the rest.
const MAX_UNSENT_REPLIES: usize = 32_768;

#[derive(Debug)]
struct Read {
    id: RequestId,
    chain: Chain,
    began: u64,
    /// This member's head when the read began.
    head: u64,
    /// The lowest that each member has said, since the read began, that it has started.
    started: PerMember<Option<u64>>,
    /// The peers that have the probe in their queue.
    queued: MemberSet,
}

#[derive(Debug, Default)]
struct Unsent {
    probes: VecDeque<u64>,
    replies: Vec<ChainProbeReply>,
}

#[derive(Debug)]
pub(crate) struct ChainReads {
    membership: Membership,
    planted: Planted,
    frame_bytes: usize,
    patience_ticks: u64,
    /// By the id of their probe.
    pending: BTreeMap<u64, Read>,
    probes_by_chain: ChainMap<BTreeSet<u64>>,
    probes_by_request: BTreeMap<RequestId, u64>,
    /// Starts at random, so that a reply to an earlier run fits no probe of this one.
    last_probe: u64,
    unsent: PerMember<Unsent>,
}

impl ChainReads {
    pub fn new(config: &Config) -> Self {
        let membership = config.membership();
        Self {
            membership,
            planted: config.planted(),
            frame_bytes: config.frame_bytes,
            patience_ticks: config.patience_ticks,
            pending: BTreeMap::new(),
            probes_by_chain: chain_map(config.seed),
            probes_by_request: BTreeMap::new(),
            last_probe: xxhash_rust::xxh3::xxh3_64(&config.seed.to_le_bytes()),
            unsent: membership.per_member(|_| Unsent::default()),
        }
    }

    /// Begins a read of a chain in which this member has `head`, and has `started` a version.
    pub fn begin(&mut self, id: RequestId, chain: Chain, (head, started): (u64, u64), now: u64) {
        self.last_probe = self.last_probe.wrapping_add(1);
        let (probe, own) = (self.last_probe, self.membership.id());
        let started = self.membership.per_member(|member| (member == own).then_some(started));
        self.probes_by_chain.entry(chain.clone()).or_default().insert(probe);
        self.probes_by_request.insert(id, probe);
        let read = Read { id, chain, began: now, head, started, queued: MemberSet::EMPTY };
        assert!(self.pending.insert(probe, read).is_none(), "a probe's id is new");
        self.ask(probe);
    }

    fn ask(&mut self, probe: u64) {
        let read = self.pending.get_mut(&probe).expect("the read is pending");
        let is_settled =
            |peer| self.planted.has(Fault::ReadsAskOnce) && read.started[peer].is_some();
        let unasked = self.membership.peers_where(|peer| !is_settled(peer)).without(read.queued);
        read.queued = read.queued.union(unasked);
        for peer in unasked.iter() {
            let probes = &mut self.unsent[peer].probes;
            if probes.len() > 2 * self.pending.len() + 64 {
                probes.retain(|probe| self.pending.contains_key(probe));
            }
            probes.push_back(probe);
        }
    }

    /// Returns the chain of the read that `reply` is for, unless that has ended.
    pub fn handle_reply(&mut self, sender: MemberId, reply: ChainProbeReply) -> Option<&Chain> {
        let read = self.pending.get_mut(&reply.id)?;
        let started = read.started[sender].get_or_insert(reply.started);
        *started = reply.started.min(*started);
        Some(&read.chain)
    }

    /// Ends the reads of `chain` that may return `version`.
    pub fn take_answered(&mut self, chain: &Chain, version: &Shown) -> Vec<RequestId> {
        let quorum = match self.planted.has(Fault::AnswersFromLocalHead) {
            true => 1,
            false => self.membership.quorum(),
        };
        self.take_from(chain, |read| {
            let started = read.started.values().flatten();
            started.filter(|started| **started <= version.number()).count() >= quorum
        })
    }

    /// Ends all reads of `chain`.
    pub fn take_all_of(&mut self, chain: &Chain) -> Vec<RequestId> {
        self.take_from(chain, |_| true)
    }

    fn take_from(&mut self, chain: &Chain, is_ended: impl Fn(&Read) -> bool) -> Vec<RequestId> {
        let probes = self.probes_by_chain.get(chain).into_iter().flatten();
        let ended = probes.map(|probe| &self.pending[probe]).filter(|read| is_ended(read));
        let mut ended: Vec<RequestId> = ended.map(|read| read.id).collect();
        ended.retain(|id| self.cancel(*id));
        ended
    }

    /// Returns whether the request was a read that was pending.
    pub fn cancel(&mut self, id: RequestId) -> bool {
        let Some(probe) = self.probes_by_request.remove(&id) else { return false };
        let Read { chain, .. } = self.pending.remove(&probe).expect("the maps agree");
        self.probes_by_chain[&chain].remove(&probe);
        if self.probes_by_chain[&chain].is_empty() {
            self.probes_by_chain.swap_remove(&chain);
        }
        true
    }

    /// Asks again, and returns the reads that give up because there is no quorum to ask.
    pub fn tick(&mut self, now: u64, has_quorum: bool) -> Vec<RequestId> {
        let mut given_up = Vec::new();
        if now.is_multiple_of(PROBE_EVERY_TICKS) {
            let ages = self.pending.iter().map(|(probe, read)| (*probe, read.id, now - read.began));
            for (probe, id, age_ticks) in ages.collect::<Vec<_>>() {
                if !has_quorum && age_ticks >= self.patience_ticks {
                    self.cancel(id);
                    given_up.push(id);
                } else if age_ticks > 0 {
                    self.ask(probe);
                }
            }
        }
        given_up
    }

    pub fn is_reading(&self, chain: &Chain) -> bool {
        self.probes_by_chain.contains_key(chain)
    }

    pub fn chains(&self) -> impl Iterator<Item = &Chain> {
        self.probes_by_chain.keys()
    }

    pub fn reply(&mut self, peer: MemberId, reply: ChainProbeReply) {
        if self.unsent[peer].replies.len() < MAX_UNSENT_REPLIES {
            self.unsent[peer].replies.push(reply);
        }
    }

    pub fn take_replies(&mut self, peer: MemberId) -> Vec<ChainProbeReply> {
        std::mem::take(&mut self.unsent[peer].replies)
    }

    pub fn take_probes(&mut self, peer: MemberId) -> Vec<ChainProbe> {
        let (mut probes, mut size_bytes) = (Vec::new(), 0);
        while size_bytes < self.frame_bytes
            && let Some(id) = self.unsent[peer].probes.pop_front()
        {
            if let Some(read) = self.pending.get_mut(&id) {
                read.queued.remove(peer);
                size_bytes += read.chain.name().len() + 32;
                probes.push(ChainProbe { id, chain: read.chain.encode().into(), head: read.head });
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
}
