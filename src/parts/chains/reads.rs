//! Linearizable reads of chains, which write nothing.
//!
//! A version is decided only once `f + 1` members have started it on disk. So among any `N - f`
//! members, one has started every version that was decided before the read began. The read ends
//! with a version that is at or above what each of so many members says it has started.

use std::collections::{BTreeMap, BTreeSet};

use super::{ChainMap, Shown, chain_map};
use crate::{
    Config, Fault, MemberId, Membership, PerMember, Planted, RequestId,
    chain::{Chain, ChainProbe, ChainProbeReply},
    parts::probes::{PROBE_EVERY_TICKS, Probes},
};

#[derive(Debug)]
struct Read {
    id: RequestId,
    chain: Chain,
    began: u64,
    /// This member's head when the read began.
    head: u64,
    /// The lowest that each member has said, since the read began, that it has started.
    started: PerMember<Option<u64>>,
}

#[derive(Debug)]
pub(crate) struct ChainReads {
    membership: Membership,
    planted: Planted,
    patience_ticks: u64,
    probes: Probes<Read, ChainProbeReply>,
    probes_by_chain: ChainMap<BTreeSet<u64>>,
    probes_by_request: BTreeMap<RequestId, u64>,
}

impl ChainReads {
    pub fn new(config: &Config) -> Self {
        Self {
            membership: config.membership(),
            planted: config.planted(),
            patience_ticks: config.patience_ticks,
            probes: Probes::new(config),
            probes_by_chain: chain_map(config.seed),
            probes_by_request: BTreeMap::new(),
        }
    }

    /// Begins a read of a chain in which this member has `head`, and has `started` a version.
    pub fn begin(&mut self, id: RequestId, chain: Chain, (head, started): (u64, u64), now: u64) {
        let own = self.membership.id();
        let started = self.membership.per_member(|member| (member == own).then_some(started));
        let probes = self.probes_by_chain.entry(chain.clone()).or_default();
        let probe = self.probes.insert(Read { id, chain, began: now, head, started });
        probes.insert(probe);
        self.probes_by_request.insert(id, probe);
        self.ask(probe);
    }

    fn ask(&mut self, probe: u64) {
        let is_settled = |peer| {
            self.planted.has(Fault::ReadsAskOnce)
                && self.probes.get(probe).is_some_and(|read| read.started[peer].is_some())
        };
        self.probes.ask(probe, self.membership.peers_where(|peer| !is_settled(peer)));
    }

    /// Returns the chain of the read that `reply` is for, unless that has ended.
    pub fn handle_reply(&mut self, sender: MemberId, reply: ChainProbeReply) -> Option<&Chain> {
        let read = self.probes.get_mut(reply.id)?;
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
        let ended =
            probes.filter_map(|probe| self.probes.get(*probe)).filter(|read| is_ended(read));
        let mut ended: Vec<RequestId> = ended.map(|read| read.id).collect();
        ended.retain(|id| self.cancel(*id));
        ended
    }

    /// Returns whether the request was a read that was pending.
    pub fn cancel(&mut self, id: RequestId) -> bool {
        let Some(probe) = self.probes_by_request.remove(&id) else { return false };
        let Read { chain, .. } = self.probes.remove(probe).expect("the maps agree");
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
            let ages = self.probes.iter().map(|(probe, read)| (probe, read.id, now - read.began));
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
        self.probes.reply(peer, reply);
    }

    pub fn take_replies(&mut self, peer: MemberId) -> Vec<ChainProbeReply> {
        self.probes.take_replies(peer)
    }

    pub fn take_probes(&mut self, peer: MemberId) -> Vec<ChainProbe> {
        self.probes.take(peer, |id, Read { chain, head, .. }| {
            (ChainProbe { id, chain: chain.encode().into(), head: *head }, chain.name().len())
        })
    }

    pub fn is_urgent(&self, peer: MemberId) -> bool {
        self.probes.is_urgent(peer)
    }

    pub fn len(&self) -> usize {
        self.probes.len()
    }
}
