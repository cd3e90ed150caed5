//! The threads that run the member.
//!
//! Two threads take turns. The one that gets a write commits it itself, with the lock released,
//! and the other goes on stepping meanwhile. So a decision costs no hand-off to a writer thread.

use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use prometheus::local::LocalHistogram;
use yolmt_core::{
    Config, Fact, Member, MemberId, Name, NotReady, Notice, Pacing, Standing, Synced, Write,
    algorithm::{Description, StepFailure},
};

use super::{
    EngineError, Event, Shared,
    algorithm::Stepper,
    algorithm_change::AlgorithmChange,
    calls::{CallError, Calls},
    inbox::LIGHT_COUNT,
    report,
};
use crate::{log_throttle::LogThrottle, peer::FrameSender, storage::StorageError};

/// At most this many failed steps are logged in a second; the metric counts them all.
const FAILURE_LOGS_PER_SECOND: u32 = 20;

pub(super) struct Driver {
    pub member: Member,
    stepper: Stepper,
    calls: Calls,
    /// The current connection to each member.
    links: Vec<Option<FrameSender>>,
    events: Vec<Event>,
    started: Instant,
    algorithm_change: Option<AlgorithmChange>,
    /// What was last reported, and whether the member was catching up then.
    readiness: Option<(Result<(), NotReady>, bool)>,
    latencies: LocalHistogram,
    rounds: LocalHistogram,
    failures: LogThrottle,
    has_last_tick: bool,
}

/// One of the two driver threads.
pub(super) fn run(shared: &Shared) -> Result<(), EngineError> {
    // Dropping the driver ends its calls and its links, and stops the other thread.
    take_turns(shared).inspect_err(|_| drop(shared.driver.lock().take()))
}

fn take_turns(shared: &Shared) -> Result<(), EngineError> {
    let mut synced = None;
    loop {
        if synced.is_none() {
            shared.inbox.wait();
        }
        let mut guard = shared.driver.lock();
        let Some(driver) = guard.as_mut() else { return Ok(()) };
        let Turn { write, is_last } = driver.take_turn(shared, synced.take())?;
        shared.inbox.leave(write.is_some());
        drop(guard);
        match write {
            Some(write) => synced = Some(commit(shared, write)?),
            None if is_last => return Ok(()),
            None => {}
        }
    }
}

/// Takes a turn on the calling async thread, if it is short and needs nothing of RocksDB. That
/// spares a lightly loaded member two thread switches. Whatever is left goes to a driver thread.
pub(super) fn attend(shared: &Shared) {
    if let Some(mut guard) = shared.driver.try_lock()
        && let Some(driver) = guard.as_mut()
    {
        driver.take_light_turn(shared);
    }
    shared.inbox.wake_driver();
}

struct Turn {
    write: Option<Write>,
    is_last: bool,
}

fn commit(shared: &Shared, write: Write) -> Result<Synced, EngineError> {
    let began = Instant::now();
    let synced = write.commit(|batch| {
        shared.metrics.storage_written.inc_by(shared.store.write(batch)? as u64);
        Ok::<_, StorageError>(())
    });
    shared.metrics.storage_sync.observe(began.elapsed().as_secs_f64());
    synced.map_err(|cause| shared.config.storage_error(cause))
}

impl Driver {
    pub fn load(
        shared: &Shared,
        algorithm: &Description,
        stepper: Stepper,
    ) -> Result<Self, EngineError> {
        let settings = &shared.config;
        let seed = shared.incarnation;
        let defaults =
            Config::new(settings.id, settings.member_count(), algorithm.max_faulty, seed);
        // The core's defaults are for 10 ms ticks. Shorter ticks must not shorten these times.
        let scaled = |ticks: u64| {
            ticks.max(ticks * 10_000 / settings.tick_interval.as_micros().max(1) as u64)
        };
        let config = Config {
            pacing: settings.pacing,
            capacity: settings.capacity,
            suspect_after_ticks: settings.suspect_after_ticks.into(),
            resend_after_ticks: scaled(defaults.resend_after_ticks),
            store_after_ticks: scaled(defaults.store_after_ticks),
            startup_grace_ticks: scaled(defaults.startup_grace_ticks),
            patience_ticks: scaled(defaults.patience_ticks),
            ..defaults
        };
        let storage_error = |cause| settings.storage_error(cause);
        let algorithm_change =
            AlgorithmChange::begin(&shared.store, algorithm, &config).map_err(storage_error)?;
        let load =
            if algorithm_change.is_some() { Member::with_new_algorithm } else { Member::new };
        let member = load(config, shared.store.recover().map_err(storage_error)?)
            .map_err(|error| storage_error(StorageError::Corrupt(error.to_string())))?;
        shared.is_behind.send_replace(member.standing() == Standing::Starting);
        Ok(Self {
            member,
            algorithm_change,
            stepper,
            calls: Calls::new(shared.shown_through.clone()),
            links: vec![None; settings.addresses.len()],
            events: Vec::new(),
            started: Instant::now(),
            readiness: None,
            latencies: shared.metrics.decision_latency.local(),
            rounds: shared.metrics.decision_rounds.local(),
            failures: LogThrottle::new(FAILURE_LOGS_PER_SECOND, Duration::from_secs(1)),
            has_last_tick: false,
        })
    }

    /// Takes in all that has arrived, and carries out every effect but the write.
    fn take_turn(&mut self, shared: &Shared, synced: Option<Synced>) -> Result<Turn, EngineError> {
        self.member.set_time(self.started.elapsed().as_micros() as u64);
        if let Some(synced) = synced {
            self.handle_synced(shared, synced);
            // What the sync has set free need not wait for the next step.
            self.send(shared);
        }
        let mut events = std::mem::take(&mut self.events);
        let taken = shared.inbox.take(&mut events);
        for event in events.drain(..) {
            self.handle_event(shared, event);
            self.stepper.run_local(&mut self.member, &shared.metrics);
        }
        self.events = events;
        // The tick comes last, so that frames which waited here are not taken for silence. One
        // more at the end lets a lockstep member write too.
        if taken.tick || (taken.closed && !std::mem::replace(&mut self.has_last_tick, true)) {
            self.tick(shared);
        }
        if let Some(change) = self.algorithm_change.take() {
            let advanced = change.advance(&shared.store, &mut self.member);
            self.algorithm_change = advanced.map_err(|cause| shared.config.storage_error(cause))?;
        }
        self.stepper.run(&mut self.member, &shared.metrics);
        if taken.closed {
            self.member.flush();
        }
        let write = self.member.poll_write();
        self.send(shared);
        self.report(shared);
        report::leave_snapshot_if_wanted(shared, &self.member);
        if let Some(halt) = self.member.halted() {
            if halt.condemns_directory() {
                shared
                    .store
                    .condemn(&halt.to_string())
                    .map_err(|cause| shared.config.storage_error(cause))?;
            }
            return Err(EngineError::Halted(halt.clone()));
        }
        if taken.closed {
            self.calls.clear();
        }
        Ok(Turn { write, is_last: taken.closed })
    }

    fn take_light_turn(&mut self, shared: &Shared) {
        let is_linked =
            |peer: MemberId| self.links[peer.index()].as_ref().is_some_and(FrameSender::is_open);
        let needs_log = |peer| is_linked(peer) && !self.member.remembers_log_for(peer);
        let is_eager = shared.config.pacing == Pacing::Eager;
        if !is_eager
            || self.algorithm_change.is_some()
            || self.member.open_count() > LIGHT_COUNT
            || shared.config.peers().any(needs_log)
        {
            return;
        }
        let is_at_hand = |name: &Name| self.member.remembers(name) || shared.reader.rules_out(name);
        let is_light = |events: &[Event]| {
            events.len() <= LIGHT_COUNT && events.iter().all(|event| event.is_light(is_at_hand))
        };
        let Some((events, tick)) = shared.inbox.take_if(is_light) else { return };
        self.member.set_time(self.started.elapsed().as_micros() as u64);
        events.into_iter().for_each(|event| self.handle_event(shared, event));
        if tick {
            self.tick(shared);
        }
        self.stepper.run(&mut self.member, &shared.metrics);
        self.send(shared);
        self.report(shared);
        if !tick && (self.member.may_write() || self.member.open_count() > 0) {
            shared.vigil.note_turn(Instant::now());
        }
        if self.member.may_write() || self.member.halted().is_some() {
            shared.inbox.call_driver();
        }
    }

    fn tick(&mut self, shared: &Shared) {
        for peer in shared.config.peers() {
            if shared.peers.get(peer).take_partial_frame() {
                self.member.handle_partial_frame(peer);
            }
        }
        self.member.handle_tick();
    }

    fn handle_event(&mut self, shared: &Shared, event: Event) {
        let member = &mut self.member;
        match event {
            Event::Call(id, requests, responder) => {
                self.calls.begin(id, requests, responder, member, &shared.reader)
            }
            Event::Cancel(id) => self.calls.end(id, Some(CallError::STOPPING), member),
            Event::Frame(peer, frame, _permit) => {
                member.handle_extended_frame(peer, *frame, &shared.reader)
            }
            Event::Connected { peer, hello, frames } => {
                self.links[peer.index()] = Some(frames);
                member.handle_hello(peer, hello);
            }
            Event::Disconnected(peer) => member.handle_disconnected(peer),
            Event::Steps(results) => member.handle_steps(results),
            Event::AlgorithmAvailable(available) => member.set_algorithm_available(available),
            Event::StorageFull(full) => member.set_storage_full(full),
        }
    }

    fn handle_synced(&mut self, shared: &Shared, synced: Synced) {
        let mut decisions = 0;
        let mut retired = Vec::new();
        for entry in &synced.batch().log {
            match &entry.fact {
                Fact::Decision { .. } => decisions += 1,
                Fact::Retirement(prefix) => retired.push(prefix.clone()),
            }
        }
        self.member.handle_synced(synced);
        shared.metrics.decisions.inc_by(decisions);
        shared.joined.store(self.member.standing() != Standing::Joining, Relaxed);
        let head = self.member.log_head();
        shared.log_head.send_if_modified(|published| std::mem::replace(published, head) != head);
        // Only now does the member know that its log may have holes.
        shared.chores.sweep(retired);
    }

    fn send(&mut self, shared: &Shared) {
        for peer in shared.config.peers() {
            let Some(link) = &self.links[peer.index()] else { continue };
            // A link without room is asked again on the next turn, a tick away at most.
            while self.member.has_frame(peer)
                && let Some(size_bytes) =
                    link.send(|| self.member.poll_extended_frame(peer, &shared.reader))
            {
                shared.peers.get(peer).sent.count(size_bytes);
            }
        }
        self.calls.deliver(&mut self.member);
    }

    fn report(&mut self, shared: &Shared) {
        while let Some(notice) = self.member.poll_notice() {
            self.report_notice(shared, notice);
        }
        self.latencies.flush();
        self.rounds.flush();
        shared.clock.set_stride(self.member.tick_stride());
        let (readiness, is_catching_up) = (self.member.readiness(), self.member.is_catching_up());
        let state = Some((readiness, is_catching_up));
        if std::mem::replace(&mut self.readiness, state) == state || shared.stopping.is_cancelled()
        {
            return;
        }
        let reason = readiness.map_err(|reason| match (reason, &self.algorithm_change) {
            (NotReady::Starting, Some(change)) => change.to_string(),
            (NotReady::Starting, None) if is_catching_up => {
                "catching up: copying what the other members decided while this one was away".into()
            }
            _ => reason.to_string(),
        });
        let text = reason.as_ref().err().map_or("", String::as_str);
        match readiness {
            Ok(()) => tracing::info!("ready"),
            // Only its own write is left to wait for.
            Err(NotReady::Joining(awaited)) if awaited.is_empty() => {}
            Err(NotReady::TooManyLost(_)) => tracing::error!("not ready: {text}"),
            Err(NotReady::Joining(_) | NotReady::Starting) => tracing::info!("not ready: {text}"),
            Err(_) => tracing::warn!("not ready: {text}"),
        }
        shared.is_behind.send_replace(readiness == Err(NotReady::Starting));
        shared.readiness.send_modify(|published| *published = reason);
    }

    fn report_notice(&mut self, shared: &Shared, notice: Notice) {
        match notice {
            Notice::Decided { rounds, latency_us } => {
                self.rounds.observe(rounds as f64);
                self.latencies.observe(latency_us as f64 / 1e6);
            }
            Notice::StepFailed { name, failure } => {
                let kind = if matches!(failure, StepFailure::Malformed(_)) {
                    "malformed"
                } else {
                    "failed"
                };
                shared.metrics.algorithm_failures.with_label_values(&[kind]).inc();
                if self.failures.allows() {
                    tracing::error!(instance = ?name, "{failure}; nothing was stored, and the step will be tried again");
                }
            }
            Notice::Joined => tracing::info!(identity = %shared.identity, "joined the cluster"),
            Notice::PeerReplaced { peer } => {
                tracing::warn!(
                    "member {peer} is back with an empty data directory; its old one is refused from now on"
                );
            }
            Notice::Refused { peer, refusal } => {
                tracing::error!("refusing member {peer}: {refusal}")
            }
        }
    }
}
