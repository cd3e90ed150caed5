//! Linearizable reads that write nothing.
//!
//! An algorithm that tolerates `f` crashes decides only with `f + 1` processes that have started,
//! and their steps are on disk before they count. So if all but `f` members say, after a read
//! began, that they have not started, there was no decision when it began. Any other read ends
//! with the decision, as a waiter does.

use super::{
    detector::Detector,
    probes::{PROBE_EVERY_TICKS, Probes},
};
use crate::{
    Config, MemberId, MemberSet, Membership, Name, Rejection, RequestId,
    frame::{ReadProbe, ReadProbeReply},
    wrapper::Instances,
};

#[derive(Debug)]
struct Read {
    id: RequestId,
    name: Name,
    began: u64,
    not_started: MemberSet,
    started: MemberSet,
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

#[derive(Debug)]
pub(crate) struct Reads {
    membership: Membership,
    patience_ticks: u64,
    probes: Probes<Read, ReadProbeReply>,
}

impl Reads {
    pub fn new(config: &Config) -> Self {
        let (membership, patience_ticks) = (config.membership(), config.patience_ticks);
        Self { membership, patience_ticks, probes: Probes::new(config) }
    }

    /// Begins a read of a name that is not closed. Returns the id of its probe, for
    /// [`probe`](Self::probe) to send.
    pub fn begin(&mut self, id: RequestId, name: Name, context: ReadContext<'_>) -> u64 {
        let [mut not_started, started] = [MemberSet::EMPTY; 2];
        if context.instances.find(&name).is_none() {
            not_started.insert(self.membership.id());
        }
        self.probes.insert(Read { id, name, began: context.now, not_started, started })
    }

    pub fn cancel(&mut self, probe: u64) {
        self.probes.remove(probe);
    }

    /// Ends a read if it can, and otherwise asks the peers whose word it lacks.
    pub fn probe(&mut self, probe: u64, context: ReadContext<'_>) -> Option<Ended> {
        if let Some(ended) = self.conclude(probe, context) {
            return Some(ended);
        }
        let read = self.probes.get(probe)?;
        // Once the instance is open here, only its decision ends the read.
        if context.instances.find(&read.name).is_some() {
            return None;
        }
        self.probes.ask(probe, self.membership.peers_where(|it| !read.not_started.contains(it)));
        None
    }

    pub fn handle_reply(
        &mut self,
        sender: MemberId,
        reply: ReadProbeReply,
        context: ReadContext<'_>,
    ) -> Option<Ended> {
        let read = self.probes.get_mut(reply.id)?;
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
        let read = self.probes.get(probe)?;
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
        self.probes.remove(probe).map(|Read { id, name, .. }| Ended { id, name, result })
    }

    pub fn tick(&mut self, context: ReadContext<'_>) -> Vec<Ended> {
        if !context.now.is_multiple_of(PROBE_EVERY_TICKS) {
            return Vec::new();
        }
        // For an algorithm that tolerates few crashes, a bare majority is not enough.
        let has_quorum = context.detector.reachable().len() + 1 >= self.membership.quorum();
        let ages = self.probes.iter().map(|(probe, read)| (probe, context.now - read.began));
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
        self.probes.has_room_to_reply(peer)
    }

    pub fn reply(&mut self, peer: MemberId, reply: ReadProbeReply) {
        self.probes.reply(peer, reply);
    }

    pub fn take_replies(&mut self, peer: MemberId) -> Vec<ReadProbeReply> {
        self.probes.take_replies(peer)
    }

    /// Forgets the replies to `peer`'s former directory.
    pub fn peer_replaced(&mut self, peer: MemberId) {
        self.probes.take_replies(peer);
    }

    pub fn take_probes(&mut self, peer: MemberId) -> Vec<ReadProbe> {
        self.probes
            .take(peer, |id, read| (ReadProbe { id, name: read.name.clone() }, read.name.len()))
    }

    pub fn is_urgent(&self, peer: MemberId) -> bool {
        self.probes.is_urgent(peer)
    }

    pub fn len(&self) -> usize {
        self.probes.len()
    }

    pub fn longest_queue(&self) -> usize {
        self.probes.longest_queue()
    }
}
