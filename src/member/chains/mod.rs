//! Keys, locks and logs: the way of each event through the [parts for chains](crate::parts::chains).

mod frames;
mod proposals;
mod requests;
mod versions;

use super::Member;
use crate::{
    Config, Extension, MemberId, ProcessId, Rejection, StoredLog, VotingState,
    chain::{Chain, ChainBody, ChainConfig, ChainStatus},
    parts::{
        Log,
        chains::{
            ChainReads, Commands, Due, Forwarder, Heads, ReceiptCache, Route, Support, Sweeps,
            Timers,
        },
    },
    store::Urgency,
};

#[derive(Debug)]
pub(super) struct Chains {
    config: ChainConfig,
    support: Support,
    due: Due,
    pub heads: Heads,
    receipts: ReceiptCache,
    commands: Commands,
    forwarder: Forwarder,
    reads: ChainReads,
    pub timers: Timers,
    sweeps: Sweeps,
}

impl Chains {
    pub fn new(member: &Config, config: ChainConfig, last_position: u64) -> Self {
        Self {
            config,
            support: Support::new(member.membership()),
            due: Due::new(member.seed),
            heads: Heads::new(config, member.seed, last_position),
            receipts: ReceiptCache::new(config, member.seed),
            commands: Commands::new(member, &config),
            forwarder: Forwarder::new(member),
            reads: ChainReads::new(member),
            timers: Timers::new(member, config),
            sweeps: Sweeps::new(member),
        }
    }

    /// Takes in what every frame says, with or without a body.
    pub fn heard(
        &mut self,
        peer: MemberId,
        extension: Option<&Extension>,
        body: Option<&ChainBody>,
    ) {
        self.support.heard(peer, body);
        if let Some(extension) = extension {
            self.commands.heard(peer, extension.incarnation);
            self.timers.heard(peer, extension);
        }
    }

    pub fn is_urgent(&self, peer: MemberId) -> bool {
        self.forwarder.is_urgent(peer) || self.reads.is_urgent(peer)
    }

    pub fn take_body(&mut self, peer: MemberId, time_us: u64, log: &Log) -> ChainBody {
        // Rule 1: a renewal that is on no disk may yet turn out to be another.
        let is_on_a_disk = |chain: &Chain, number| {
            self.heads.peek(chain).is_none_or(|it| it.number() > number || it.shown(log).is_some())
        };
        ChainBody {
            is_in_use: self.support.is_in_use(),
            supporters: self.support.supporters(),
            forwards: self.forwarder.take(peer),
            probes: self.reads.take_probes(peer),
            replies: self.reads.take_replies(peer),
            timers: self.timers.take_time_left(peer, time_us, is_on_a_disk),
        }
    }

    /// Whether a write or a read of `chain` waits.
    pub fn is_awaited(&self, chain: &Chain) -> bool {
        self.commands.has_any(chain) || self.reads.is_reading(chain)
    }

    pub fn request_count(&self) -> usize {
        self.commands.client_count() + self.reads.len()
    }

    /// Whether nothing waits for a tick.
    pub fn is_idle(&self, time_us: u64) -> bool {
        self.commands.len() + self.reads.len() == 0
            && self.due.is_empty()
            && !self.timers.is_any_near(time_us)
    }
}

impl Member {
    /// Takes up the keys, locks and logs on the disk. Call it once, before any event.
    pub fn start_chains(&mut self, config: ChainConfig, stored: &dyn StoredLog) {
        assert_eq!(self.now, 0, "the member has not run yet");
        self.chains = Chains::new(&self.config, config, self.log.last_position());
        let Some(Some(expiring)) = self.or_halt(stored.chains()) else { return };
        self.chains.support.set_in_use();
        if self.log.last_retirement() < self.log.last_position() {
            self.chains.sweeps.version_logged();
        }
        for expiring in expiring {
            if self.log.find_retirement(expiring.chain.name()).is_none() {
                self.chains.timers.set(&expiring.chain.clone(), Some(expiring), self.time_us);
            }
        }
        for key in self.instances.keys() {
            if let Some((chain, _)) = self.instances[key].name().clone().version() {
                self.head_number(chain, stored);
            }
        }
    }

    /// Describes what the member holds for its chains. This is cheap.
    pub fn chain_status(&self) -> ChainStatus {
        ChainStatus {
            timers: self.chains.timers.len(),
            queued_commands: self.chains.commands.len(),
            cached_receipts: self.chains.receipts.len(),
        }
    }

    /// Whether a sweep, a frame or a chain's next step is still to come without any new event.
    pub(crate) fn has_chain_work_left(&self) -> bool {
        !self.chains.sweeps.is_idle()
            || !self.chains.due.is_empty()
            || self.membership.peers().any(|peer| self.chains.is_urgent(peer))
    }

    /// Has the chains in which something waits looked at again, if their names are `concerned`.
    pub(super) fn wake_chains(&mut self, is_concerned: impl Fn(&str) -> bool) {
        let Chains { commands, reads, due, .. } = &mut self.chains;
        let waiting = commands.chains().chain(reads.chains());
        due.extend(waiting.filter(|chain| is_concerned(chain.name())).cloned());
    }

    fn route(&self, chain: &Chain) -> Route {
        let (rotation, suspects) =
            (self.membership.rotation(chain.name()), self.detector.suspects());
        let mut members =
            ProcessId::all(self.membership.size() as u32).map(|it| rotation.member(it));
        let home = members.find(|it| !suspects.contains(*it)).unwrap_or(self.membership.id());
        let is_standing_in = home == self.membership.id() && rotation.process(home) != ProcessId(1);
        Route { home, is_standing_in, suspects, now: self.now, time_us: self.time_us }
    }

    pub(super) fn tick_chains(&mut self) {
        let (now, time_us, quorum) = (self.now, self.time_us, self.membership.quorum());
        if self.is_stalled() {
            self.reject_chain_requests(&Rejection::Stalled);
        }
        for id in self.chains.reads.tick(now, self.detector.reachable().len() + 1 >= quorum) {
            self.reject_chain_request(id, Rejection::NoMajority.into());
        }
        let suspects = self.detector.suspects();
        let is_well = self.membership.size() - suspects.len() >= quorum
            && self.voting_state() == VotingState::Voting
            && !self.is_silent();
        let Chains { due, heads, receipts, commands, forwarder, timers, sweeps, .. } =
            &mut self.chains;
        due.tick();
        due.extend(commands.tick(now));
        due.extend(timers.tick(time_us, is_well).cloned());
        if now.is_multiple_of(self.config.patience_ticks) {
            due.extend(receipts.forget_quiet(time_us));
        }
        heads.tick(time_us, self.log.last_position());
        let present = self.detector.present();
        self.membership
            .peers()
            .filter(|it| !present.contains(*it))
            .for_each(|it| forwarder.clear(it));
        let has_reached = |peer| self.log_senders[peer].has_confirmed(self.log.last_retirement());
        if sweeps.tick(now, || present.iter().all(has_reached)) {
            self.log.allow_sweep();
            self.writer.request(Urgency::NextTick);
        }
    }
}
