//! The eager model: members with clocks of their own, and a world in which everything takes time.
//!
//! A run has faults and clients until [`Plan::heal_at`]; [`ending`] then checks progress. The
//! crash-stop model is the same world under a milder plan.

mod chain_clients;
mod copies;
mod ending;
mod faults;
mod lasting;
mod plan;
mod workload;

use std::collections::BTreeMap;

use self::{chain_clients::ChainClients, lasting::Defect, plan::Plan};
use super::{Measure, clocks::Clocks, cluster::Cluster, violation::Checked};
use crate::{
    ExtendedFrame, Member, MemberId, MemberSet, MemoryStore, Pacing, PerMember, Synced, Write,
    algorithm::{Algorithm, StepFailure, StepInput},
};

/// The units of time in a tick.
pub(super) const TICK: u64 = 100;

/// What a unit is on the members' clocks. A tick is long, so that a short run outlasts a TTL.
const US_PER_UNIT: u64 = 500;

/// The longest time that a straggler takes.
const MAX_STRAGGLE: u64 = 20 * TICK;

enum Event {
    /// Happens only if the member has not crashed since this life of its began.
    At {
        member: MemberId,
        life: u64,
        what: Local,
    },
    Frame {
        from: MemberId,
        to: MemberId,
        sent_at: u64,
        frame: Box<ExtendedFrame>,
    },
    Request,
    ChainRequest,
    LateCalls,
    Fault,
    Review,
}

enum Local {
    Start,
    Tick,
    Dial(MemberId),
    Stepped(Vec<StepInput>),
    Stored,
    Synced,
    Crash,
    CrashAgain,
    AlgorithmBack,
}

/// The driver around one member.
#[derive(Default)]
struct Machine {
    life: u64,
    tick_time: u64,
    write: Option<Write>,
    synced: Option<Synced>,
    /// The peers that it has a connection to.
    connected: MemberSet,
    /// Until when the disk or the algorithm hangs.
    disk_back_at: u64,
    algorithm_back_at: u64,
    /// When its slowest call so far ends.
    busy_until: u64,
    /// Frames that were sent before this never arrive.
    deaf_before: u64,
    backup: Option<MemoryStore>,
    defect: Defect,
}

/// One direction between two members.
#[derive(Debug, Clone, Copy, Default)]
struct Wire {
    cut_until: u64,
    /// Whether a cut pushes back on the sender, as TCP does. Otherwise frames vanish.
    blocks: bool,
    /// The share of frames that vanish.
    loss: f32,
    /// What a queue adds to the time of every frame.
    delay: u64,
    /// How often chance decides anew whether it is cut.
    flap_period: Option<u64>,
}

impl Wire {
    fn is_cut(&self, now: u64) -> bool {
        // A strict rhythm could drop every resend and pass every heartbeat, which TCP never does.
        let is_down = |period: u64| super::random(now / period).bool();
        self.cut_until > now || self.flap_period.is_some_and(is_down)
    }
}

/// How far a run has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Faulty,
    /// One fault lasts, which these members must be able to live with.
    Impaired {
        well: MemberSet,
        since: u64,
    },
    Healed {
        since: u64,
    },
    Settled {
        since: u64,
    },
    Idle {
        write_count: u64,
    },
    Over,
}

/// What goes wrong in a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Faults {
    /// Delays, and crashes for ever.
    CrashStop,
    /// Everything, for a while.
    Passing,
    /// Everything for a while, and then all outside one quorum for ever.
    Lasting,
}

pub(super) struct World<'a> {
    cluster: Cluster<'a>,
    algorithm: &'a dyn Algorithm,
    plan: Plan,
    /// Unset in a run that only decides names.
    chain_clients: Option<ChainClients>,
    events: BTreeMap<(u64, u64), Event>,
    event_count: u64,
    machines: PerMember<Machine>,
    wires: PerMember<PerMember<Wire>>,
    stage: Stage,
    /// When the last frame that was sent under faults arrives.
    stragglers_until: u64,
    /// The members that have lost a directory and not joined since.
    lost: MemberSet,
    /// Whether those were ever more than the algorithm tolerates.
    lost_too_many: bool,
    /// The members that must never join, because too many disks were lost at one moment.
    doomed: MemberSet,
    /// The members that do not come back.
    dead: MemberSet,
    value_count: u64,
    /// The least that a sync takes.
    sync_time: u64,
    /// When the last clients call under lasting faults.
    last_calls_at: u64,
    /// How long after the healing all was settled.
    settled_ticks: Option<u64>,
}

impl<'a> World<'a> {
    pub fn new(mut cluster: Cluster<'a>, algorithm: &'a dyn Algorithm, faults: Faults) -> Self {
        let (random, config) = (&mut cluster.random, &mut cluster.config);
        plan::vary(config, random);
        if faults != Faults::CrashStop {
            plan::vary_limits(config, random);
        }
        let plan = match faults {
            Faults::CrashStop => Plan::crash_stop(random),
            Faults::Passing => Plan::hostile(random),
            Faults::Lasting => Plan::lasting(random),
        };
        let (membership, is_aligned) = (config.membership(), config.pacing == Pacing::Lockstep);
        // Lockstep suspects after one silent tick, so it needs clocks that run alike.
        let machine = |_| Machine {
            tick_time: if is_aligned { TICK } else { random.u64(TICK * 8 / 10..=TICK * 12 / 10) },
            ..Machine::default()
        };
        let machines = membership.per_member(machine);
        cluster.encodes = cluster.random.u8(..8) == 0;
        cluster.released = plan.released;
        let config = cluster.config.clone();
        cluster.note(format_args!("{plan:?}, {config:?}"));
        if !plan.first_start {
            cluster.skip_handshake();
        }
        Self {
            cluster,
            algorithm,
            plan,
            chain_clients: None,
            events: BTreeMap::new(),
            event_count: 0,
            machines,
            wires: membership.per_member(|_| membership.per_member(|_| Wire::default())),
            stage: Stage::Faulty,
            stragglers_until: 0,
            lost: MemberSet::EMPTY,
            lost_too_many: false,
            doomed: MemberSet::EMPTY,
            dead: MemberSet::EMPTY,
            value_count: 0,
            sync_time: 0,
            last_calls_at: 0,
            settled_ticks: None,
        }
    }

    /// Adds clients of keys, locks and logs, and clocks that run at different rates.
    pub fn with_chains(mut self) -> Self {
        let Cluster { random, config, .. } = &mut self.cluster;
        self.plan.fit_to_chains(random);
        let error = plan::pick(random, &[0, 1, 200]);
        let rates = config.membership().per_member(|_| random.u64(1000 - error..=1000 + error));
        let (clocks, chains) = (Clocks::new(rates), chain_clients::vary_chains(random));
        self.chain_clients = Some(ChainClients::new(&chains, clocks.max_error(), random));
        self.cluster.note(format_args!("with chains: {:?}, {chains:?}, {clocks:?}", self.plan));
        (self.cluster.chain_config, self.cluster.released) = (chains, self.plan.released);
        self.cluster.set_clocks(clocks);
        self.after(TICK + 1, Event::ChainRequest);
        self
    }

    #[cfg(test)]
    pub fn config(&self) -> &crate::Config {
        &self.cluster.config
    }

    pub fn run(mut self) -> Checked<Measure> {
        for id in self.cluster.ids() {
            let delay = self.up_to(TICK);
            self.at(id, delay, Local::Start);
        }
        self.after(TICK + 1, Event::Request);
        self.after(TICK, Event::Fault);
        self.after(self.plan.heal_at, Event::Review);
        while self.stage != Stage::Over {
            let ((time, _), event) = self.events.pop_first().expect("reviews go on to the end");
            self.cluster.now = time;
            if self.chain_clients.is_some() {
                self.cluster.set_time(time * US_PER_UNIT);
            }
            self.handle(event)?;
        }
        Ok(Measure { steps: self.settled_ticks, rounds: self.cluster.max_round })
    }

    fn now(&self) -> u64 {
        self.cluster.now
    }

    fn up_to(&mut self, limit: u64) -> u64 {
        self.cluster.random.u64(..=limit)
    }

    /// Whether something bad happens. Nothing does once faults have ended, nor while a stale
    /// directory runs: only a witness that gets through can stop that.
    fn strikes(&mut self, probability: f32) -> bool {
        probability > 0.0 && self.is_faulty() && self.cluster.random.f32() < probability
    }

    fn is_faulty(&self) -> bool {
        self.stage == Stage::Faulty && !self.cluster.nodes.values().any(|node| node.stale)
    }

    /// How long something takes that mostly takes up to `usual`.
    fn duration(&mut self, usual: u64) -> u64 {
        let limit = match () {
            () if self.strikes(self.plan.straggling) => MAX_STRAGGLE,
            () if self.is_faulty() => usual,
            () => usual.min(TICK / 10),
        };
        self.up_to(limit)
    }

    fn after(&mut self, delay: u64, event: Event) {
        self.event_count += 1;
        self.events.insert((self.now() + delay, self.event_count), event);
    }

    fn at(&mut self, member: MemberId, delay: u64, what: Local) {
        self.after(delay, Event::At { member, life: self.machines[member].life, what });
    }

    fn wire(&mut self, from: MemberId, to: MemberId) -> &mut Wire {
        &mut self.wires[from][to]
    }

    fn peers(&self, id: MemberId) -> impl Iterator<Item = MemberId> + use<> {
        self.cluster.ids().filter(move |peer| *peer != id)
    }

    fn handle(&mut self, event: Event) -> Checked {
        match event {
            Event::At { member, life, what } if self.machines[member].life == life => {
                self.handle_local(member, what)?;
                self.drive(member)
            }
            Event::Frame { from, to, sent_at, frame }
                if sent_at >= self.machines[to].deaf_before =>
            {
                self.cluster.deliver(from, to, *frame);
                if self.strikes(self.plan.batching) { self.drain(to) } else { self.drive(to) }
            }
            Event::At { .. } | Event::Frame { .. } => Ok(()),
            Event::Request => self.next_request(),
            Event::ChainRequest => self.next_chain_request(),
            Event::LateCalls => self.late_calls(),
            Event::Fault => self.next_fault(),
            Event::Review => self.review(),
        }
    }

    fn handle_local(&mut self, id: MemberId, what: Local) -> Checked {
        let (is_faulty, machine) = (self.is_faulty(), &mut self.machines[id]);
        match (what, self.cluster.member_mut(id)) {
            (Local::Start, None) if machine.defect != Defect::Down => return self.start(id),
            (Local::Start, _) | (_, None) => {}
            (Local::Tick, Some(member)) => {
                member.handle_tick();
                let delay = machine.tick_time;
                self.at(id, delay, Local::Tick);
            }
            (Local::Dial(peer), _) => self.dial(id, peer),
            (Local::Stepped(inputs), _) => return self.take_steps(id, inputs),
            (Local::Stored, _) => {
                let write = machine.write.take().expect("a write is in flight");
                machine.synced = Some(self.cluster.store(id, write)?);
                self.check_joining(id)?;
                let delay = self.duration(self.plan.max_write_time / 4);
                self.call(id, delay, Local::Synced);
            }
            (Local::Synced, Some(member)) => {
                member.handle_synced(machine.synced.take().expect("a write is on disk"));
            }
            (Local::Crash, _) if is_faulty => self.crash(id),
            (Local::Crash, _) => {}
            (Local::CrashAgain, _) => {
                self.stop(id);
                let delay = self.up_to(10 * TICK);
                self.at(id, delay, Local::Start);
            }
            (Local::AlgorithmBack, Some(member)) => member.set_algorithm_available(true),
        }
        Ok(())
    }

    fn start(&mut self, id: MemberId) -> Checked {
        match self.machines[id].defect {
            Defect::NewAlgorithm => self.cluster.start_with(id, Member::with_new_algorithm)?,
            _ => self.cluster.start(id)?,
        }
        self.keep_crashing(id);
        let is_aligned = self.cluster.config.pacing == Pacing::Lockstep;
        let delay = if is_aligned { TICK - self.now() % TICK } else { self.up_to(TICK) };
        self.at(id, delay, Local::Tick);
        for peer in self.peers(id) {
            let delay = self.duration(self.plan.max_delay);
            self.at(id, delay, Local::Dial(peer));
        }
        Ok(())
    }

    fn dial(&mut self, from: MemberId, to: MemberId) {
        let now = self.now();
        if self.wire(from, to).is_cut(now) || self.cluster.member(to).is_none() {
            return self.at(from, TICK, Local::Dial(to));
        }
        self.machines[from].connected.insert(to);
        self.cluster.connect(from, to);
    }

    /// Starts a call to the disk or the algorithm.
    fn call(&mut self, id: MemberId, delay: u64, what: Local) {
        let (now, machine) = (self.now(), &mut self.machines[id]);
        let is_step = matches!(what, Local::Stepped(_));
        let back_at = if is_step { machine.algorithm_back_at } else { machine.disk_back_at };
        let delay = delay.max(back_at.saturating_sub(now));
        machine.busy_until = machine.busy_until.max(now + delay);
        self.at(id, delay, what);
    }

    fn take_steps(&mut self, id: MemberId, inputs: Vec<StepInput>) -> Checked {
        let mut results = Vec::with_capacity(inputs.len());
        for input in &inputs {
            let is_defective = match self.machines[id].defect {
                Defect::EveryStepFails => true,
                Defect::LaterStepsFail => input.received.is_some(),
                _ => false,
            };
            results.push(if is_defective || self.strikes(self.plan.step_failure) {
                Err(StepFailure::Failed("the simulator says so".to_owned()))
            } else {
                Ok(super::valid_output(input, self.algorithm.step(input))?)
            });
        }
        self.cluster.handle_steps(id, inputs, results)
    }

    /// Asks a member for its effects, as the sidecar does.
    fn drive(&mut self, id: MemberId) -> Checked {
        if let Some(member) = self.cluster.member_mut(id).filter(|it| it.may_change_algorithm()) {
            member.finish_algorithm_change();
        }
        self.step(id)?;
        while self.cluster.advance_chains(id) {
            self.step(id)?;
        }
        if let Some(write) = self.cluster.poll_write(id)? {
            self.machines[id].write = Some(write);
            let delay = self.sync_time + self.duration(self.plan.max_write_time);
            self.call(id, delay, Local::Stored);
            if self.strikes(self.plan.crash_in_write) {
                let delay = self.up_to(delay * 3 / 2);
                self.at(id, delay, Local::Crash);
            }
        }
        for to in self.peers(id) {
            self.send(id, to)?;
        }
        self.drain(id)?;
        if self.cluster.member(id).is_some_and(|member| member.halted().is_some()) {
            // What the operator is told to do.
            self.wipe(id);
        }
        Ok(())
    }

    fn step(&mut self, id: MemberId) -> Checked {
        while let Some(inputs) = self.cluster.poll_steps(id)? {
            // In lockstep a member that overruns its tick counts as crashed, so it is not healthy.
            let must_keep_time =
                self.cluster.config.pacing == Pacing::Lockstep && !self.is_faulty();
            let limit = if must_keep_time { TICK / 100 } else { u64::MAX };
            let delay = self.duration(self.plan.max_step_time.min(limit));
            if delay == 0 && self.machines[id].algorithm_back_at <= self.now() {
                self.take_steps(id, inputs)?;
            } else {
                self.call(id, delay, Local::Stepped(inputs));
            }
        }
        Ok(())
    }

    fn drain(&mut self, id: MemberId) -> Checked {
        self.cluster.drain_chain_replies(id)?;
        self.cluster.drain(id).map(drop)
    }

    fn send(&mut self, from: MemberId, to: MemberId) -> Checked {
        let (sent_at, wire) = (self.now(), *self.wire(from, to));
        let is_cut = wire.is_cut(sent_at);
        if !self.machines[from].connected.contains(to) || (is_cut && wire.blocks) {
            return Ok(());
        }
        while let Some(frame) = self.cluster.poll_frame(from, to)? {
            let is_lost = wire.loss > 0.0 && self.cluster.random.f32() < wire.loss;
            if is_cut || is_lost || self.strikes(self.plan.loss) {
                continue;
            }
            let copy = self.strikes(self.plan.duplication).then(|| frame.clone());
            for frame in copy.into_iter().chain([frame]) {
                let delay = 1 + wire.delay + self.duration(self.plan.max_delay);
                if self.stage == Stage::Faulty || wire.delay > 0 {
                    self.stragglers_until = self.stragglers_until.max(sent_at + delay);
                }
                self.after(delay, Event::Frame { from, to, sent_at, frame: Box::new(frame) });
            }
        }
        Ok(())
    }
}
