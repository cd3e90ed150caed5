//! A member's state machine: the wrapper for all instances at once, and all that goes with it.

mod bounds;
mod catch_up;
mod facts;
mod joining;
mod link;
mod log;
mod parcels;
mod peers;
mod reads;
mod requests;
mod resend_timer;
mod resting;
mod retiring;
mod sources;
mod sparing;
mod status;
#[cfg(test)]
mod tests;
mod unfolding;
mod waiters;
mod writing;

use std::collections::{BTreeSet, VecDeque};

pub use status::{Halt, NotReady, Notice, PeerStatus, Refusal, Reply, Status, Traffic};

use self::{
    joining::Barrier,
    link::Link,
    log::Log,
    reads::Reads,
    retiring::Retiring,
    sources::Sources,
    unfolding::InFlight,
    waiters::Waiters,
    writing::{Finished, Release},
};
use crate::{
    ChannelRecord, Config, Identity, Ledger, Name, Pacing, Recovered, Retired, Standing,
    clique::Cliques,
    codec::{DecodeError, require},
    detector::Detector,
    limits::MAX_MEMBERS,
    store::Held,
    wrapper::{Instance, InstanceKey, Instances, Queue, Storage},
};

/// One member of a cluster. It does no I/O and reads no clock.
///
/// Feed it events with the `handle_*` methods. After any number of them, ask for effects in this
/// order:
///
/// 1. [`poll_steps`](Self::poll_steps): run the algorithm and call
///    [`handle_steps`](Self::handle_steps), until there is none.
/// 2. [`poll_write`](Self::poll_write): commit it and call
///    [`handle_synced`](Self::handle_synced).
/// 3. [`poll_frame`](Self::poll_frame) for each peer whose link has room,
///    [`poll_reply`](Self::poll_reply) and [`poll_notice`](Self::poll_notice), until there is none.
///
/// One batch of steps and one write may be outstanding while other events come in. Once
/// [`halted`](Self::halted) is set, nothing more comes out.
#[derive(Debug)]
pub struct Member {
    config: Config,
    /// Ticks since the start.
    now: u64,
    /// The last tick that found something to do.
    busy_at: u64,
    time_us: u64,
    halt: Option<Halt>,

    /// The ledger as the next write will store it.
    ledger: Ledger,
    /// The ledger on disk. Only this one speaks to peers.
    durable: Ledger,
    log: Log,
    retired: Retired,
    instances: Instances,

    detector: Detector,
    cliques: Cliques,
    sources: Sources,
    /// One for each member. This member's own is unused.
    links: Vec<Link>,
    barrier: Barrier,
    in_grace: bool,
    /// Whether the open instances were begun by another algorithm.
    changes_algorithm: bool,

    phase: Phase,
    ready: Queue,
    deferred: Queue,
    parked: BTreeSet<(u64, InstanceKey)>,
    stepping: Option<InFlight>,
    last_step_ticks: u64,
    algorithm_available: bool,
    has_failing_peers: bool,

    /// The instances that are not old yet.
    young: Queue,
    dirty: Queue,
    closed: Vec<Name>,
    /// Instances whose decision awaits the next write.
    finished: Vec<Finished>,
    urgency: Urgency,
    /// Whether a write has begun since the last tick.
    has_written: bool,
    /// The write in flight, with the tick at which it began.
    writing: Option<(u64, Held<Release>)>,
    last_write_ticks: u64,
    storage_full: bool,

    waiters: Waiters,
    /// The tick from which the peers may be told again of a waiter.
    remind_at: u64,
    reads: Reads,
    retiring: Vec<Retiring>,
    replies: VecDeque<Reply>,
    notices: VecDeque<Notice>,
}

/// Where a lockstep member is in its step. An eager member is always `Unfolding`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    AwaitingTick,
    Unfolding,
    Writing,
}

/// When the ledger and the log next need a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Urgency {
    Never,
    NextTick,
    Now,
}

impl Member {
    /// Starts from what is on disk. Fails if that does not fit the configuration.
    ///
    /// # Panics
    ///
    /// If the configuration is impossible in itself.
    pub fn new(config: Config, recovered: Recovered) -> Result<Self, DecodeError> {
        let Config { id, member_count, seed, .. } = config;
        assert!(id.index() < member_count as usize && member_count as usize <= MAX_MEMBERS);
        assert!(config.max_faulty < member_count.div_ceil(2), "a majority must be correct");
        let Recovered { mut ledger, instances, retired } = recovered;
        require(
            ledger.peers.len() == member_count as usize,
            "the ledger is of a cluster of another size",
        )?;
        require(ledger.joined || instances.is_empty(), "an instance is open before joining")?;
        ledger.peers[id.index()].identity = Some(ledger.identity);
        let mut member = Self {
            now: 0,
            busy_at: 0,
            time_us: 0,
            halt: None,
            log: Log::new(ledger.log_head, seed),
            retired: retired.into_iter().collect(),
            instances: Instances::new(seed),
            detector: Detector::new(&config),
            cliques: Cliques::new(&config),
            sources: Sources::new(&config),
            changes_algorithm: false,
            last_step_ticks: 0,
            last_write_ticks: 0,
            has_failing_peers: false,
            links: (0..member_count).map(|_| Link::new(&config)).collect(),
            barrier: Barrier::default(),
            in_grace: ledger.joined && config.startup_grace_ticks > 0 && member_count > 1,
            phase: if config.pacing == Pacing::Eager {
                Phase::Unfolding
            } else {
                Phase::AwaitingTick
            },
            ready: Queue::default(),
            deferred: Queue::default(),
            parked: BTreeSet::new(),
            stepping: None,
            algorithm_available: true,
            young: Queue::default(),
            dirty: Queue::default(),
            closed: Vec::new(),
            finished: Vec::new(),
            urgency: Urgency::Never,
            has_written: false,
            writing: None,
            storage_full: false,
            waiters: Waiters::new(seed),
            remind_at: 0,
            reads: Reads::new(seed),
            retiring: Vec::new(),
            replies: VecDeque::new(),
            notices: VecDeque::new(),
            durable: ledger.clone(),
            ledger,
            config,
        };
        for (name, record) in instances {
            require(member.instances.find(&name).is_none(), "an instance is stored twice")?;
            let key = member.instances.insert(Instance::restore(name, record, id, member_count)?);
            member.schedule(key);
            for peer in member.config.peers() {
                member.queue_parcel(key, peer);
            }
        }
        member.raise_barrier();
        member.finish_joining();
        member.review_sources();
        Ok(member)
    }

    /// Like [`new`](Self::new), for a directory whose open instances another algorithm began.
    ///
    /// The member has crashed in those. It passes on their inputs and waits for their decisions,
    /// and until then takes no step and stores no instance, so the former algorithm can still
    /// come back. Once [`may_change_algorithm`](Self::may_change_algorithm), record the new
    /// algorithm and call [`finish_algorithm_change`](Self::finish_algorithm_change).
    pub fn with_new_algorithm(
        config: Config,
        mut recovered: Recovered,
    ) -> Result<Self, DecodeError> {
        for (_, record) in &mut recovered.instances {
            (record.state, record.own_messages) = (None, Vec::new());
            record.channels.fill(ChannelRecord::default());
        }
        Ok(Self { changes_algorithm: true, ..Self::new(config, recovered)? })
    }

    /// Whether the member waits for the instances of a former algorithm to end.
    pub fn is_changing_algorithm(&self) -> bool {
        self.changes_algorithm
    }

    /// Whether the last instance of the former algorithm has left the disk.
    pub fn may_change_algorithm(&self) -> bool {
        self.changes_algorithm
            && self.instances.len() == 0
            && self.closed.is_empty()
            && self.barrier.is_passed(self.durable.log_head)
    }

    /// Lets the member vote with its new algorithm.
    ///
    /// # Panics
    ///
    /// Unless [`may_change_algorithm`](Self::may_change_algorithm).
    pub fn finish_algorithm_change(&mut self) {
        assert!(self.may_change_algorithm(), "an instance of the former algorithm is open");
        self.changes_algorithm = false;
    }

    /// A random number for this run of the member. It tells two processes on copies of one
    /// directory apart.
    pub fn incarnation(&self) -> u64 {
        self.config.seed
    }

    /// The settings that the member was started with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The data directory's identity.
    pub fn identity(&self) -> Identity {
        self.ledger.identity
    }

    /// Whether the member takes algorithm steps.
    pub fn standing(&self) -> Standing {
        match (self.durable.joined, self.in_grace || self.changes_algorithm) {
            (false, _) => Standing::Joining,
            (true, true) => Standing::Starting,
            (true, false) => Standing::Voting,
        }
    }

    /// Why the member must stop, if it must.
    pub fn halted(&self) -> Option<&Halt> {
        self.halt.as_ref()
    }

    /// Sets the time that [`Notice::Decided`] and [`Status`] measure ages with. Nothing else reads it.
    pub fn set_time(&mut self, since_start_us: u64) {
        self.time_us = since_start_us;
    }

    /// Counts one tick. A driver that was paused gives one, not one for each that it missed.
    pub fn handle_tick(&mut self) {
        self.now += 1;
        self.tick_resting();
        self.in_grace &= self.now <= self.config.startup_grace_ticks;
        self.tick_requests();
        match (self.config.pacing, self.phase) {
            (Pacing::Eager, _) => self.links.iter_mut().for_each(Link::owe_frame),
            (Pacing::Lockstep, Phase::AwaitingTick) => self.phase = Phase::Unfolding,
            // The last step is still under way: in the paper, slow is crashed.
            (Pacing::Lockstep, _) => return,
        }
        let own_delay_ticks =
            self.stalled_ticks().max(self.last_write_ticks + self.last_step_ticks);
        self.detector.set_own_delay(own_delay_ticks);
        self.update_detector(Detector::tick);
        self.tick_sources();
        self.tick_unfolding();
        for peer in self.config.peers() {
            self.tick_parcels(peer);
            self.tick_catch_up(peer);
        }
        let old_before = (self.now + 1).saturating_sub(self.config.store_after_ticks);
        while let Some(key) = self.young.pop_before(old_before, &self.instances) {
            self.instances[key].is_old = true;
            self.schedule(key);
            if self.instances[key].storage == Storage::Absent {
                self.mark_dirty(key);
            }
            self.involve_spare(key);
        }
        self.tick_sparing();
        // A member that has just written will likely write again, and can save this sync.
        let can_wait = std::mem::take(&mut self.has_written) && self.config.pacing == Pacing::Eager;
        if !can_wait {
            self.flush();
        }
    }

    /// The next reply to a client.
    pub fn poll_reply(&mut self) -> Option<Reply> {
        self.replies.pop_front().filter(|_| self.halt.is_none())
    }

    /// The next thing to log or count.
    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    fn stop(&mut self, halt: Halt) {
        self.halt.get_or_insert(halt);
    }

    fn need_write(&mut self, urgency: Urgency) {
        self.urgency = self.urgency.max(urgency);
    }

    /// For how many ticks the disk or the algorithm has kept the member waiting.
    fn stalled_ticks(&self) -> u64 {
        let writing_since = self.writing.as_ref().map(|(since, _)| *since);
        let stepping_since = self.stepping.as_ref().map(|batch| batch.since);
        writing_since.into_iter().chain(stepping_since).min().map_or(0, |since| self.now - since)
    }

    /// A member that cannot take or store steps sends nothing, so that its peers suspect it.
    fn is_silent(&self) -> bool {
        !self.algorithm_available || self.stalled_ticks() > self.config.suspect_after_ticks
    }

    /// Whether clients had better try another member.
    fn is_stalled(&self) -> bool {
        !self.algorithm_available || self.stalled_ticks() > 3 * self.config.patience_ticks
    }
}
