//! The member under the driver's lock, and the one path by which events reach it and effects
//! leave it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use prometheus::IntCounter;
use yolmt_core::{
    Config, Member, MemberId, Name, Pacing, Synced, Write, algorithm::Description,
    chain::ChainConfig,
};

use super::{
    algorithm_change::AlgorithmChange, calls::Calls, chain_calls::ChainCalls, publisher::Publisher,
    stepper::Stepper, trace_log,
};
use crate::{
    engine::EngineError,
    inbox::{CallError, Event, FrameSender, Inbox, LIGHT_COUNT, Taken},
    peer::Peers,
    storage::{Reader, StorageError, Store},
};

/// For at most this long after the start, a member without a majority may just be slow to find its
/// peers. It is time enough to get past two dead nameservers.
const MAX_LINKING: Duration = Duration::from_secs(15);

/// Where an iteration runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Thread {
    /// One of the driver's own, which may wait for RocksDB.
    Driver,
    /// One of the runtime's, which must not.
    Async,
}

/// What an iteration took in, and the write that it leaves to its thread.
pub(super) struct Iteration {
    pub taken: Taken,
    pub write: Option<Write>,
}

pub(in crate::engine) struct DriverState {
    member: Member,
    pacing: Pacing,
    reader: Reader,
    stepper: Stepper,
    steps: IntCounter,
    calls: Calls,
    chain_calls: ChainCalls,
    publisher: Publisher,
    peers: Arc<Peers>,
    /// The current connection to each member.
    links: Vec<Option<FrameSender>>,
    /// Empty between iterations, and kept for its capacity.
    events: Vec<Event>,
    started: Instant,
    algorithm_change: Option<AlgorithmChange>,
    has_last_tick: bool,
}

/// Where the member's effects go, apart from its writes.
pub(in crate::engine) struct Outputs {
    pub stepper: Stepper,
    /// Counts the stepper's steps.
    pub steps: IntCounter,
    pub calls: Calls,
    pub chain_calls: ChainCalls,
    pub publisher: Publisher,
    pub peers: Arc<Peers>,
}

impl DriverState {
    pub fn load(
        store: &Store,
        (config, chains): (Config, ChainConfig),
        algorithm: &Description,
        outputs: Outputs,
    ) -> Result<Self, StorageError> {
        let Outputs { stepper, steps, calls, chain_calls, publisher, peers } = outputs;
        let (pacing, links) = (config.pacing, vec![None; config.member_count as usize]);
        let algorithm_change = AlgorithmChange::begin(store, algorithm, &config)?;
        let load =
            if algorithm_change.is_some() { Member::with_new_algorithm } else { Member::new };
        let mut member = load(config, store.recover()?)
            .map_err(|error| StorageError::Corrupt(error.to_string()))?;
        member.load_cluster_id(store.cluster_id()?);
        member.start_chains(chains, &store.reader());
        trace_log::start_if_wanted(&mut member);
        publisher.publish_loaded(&member);
        Ok(Self {
            member,
            pacing,
            reader: store.reader(),
            stepper,
            steps,
            calls,
            chain_calls,
            publisher,
            peers,
            links,
            events: Vec::new(),
            started: Instant::now(),
            algorithm_change,
            has_last_tick: false,
        })
    }

    pub(super) fn member(&self) -> &Member {
        &self.member
    }

    /// Takes in all that has arrived, and carries out every effect but the write. On an async
    /// thread it does nothing unless that is short and needs nothing of RocksDB.
    pub(super) fn iterate(&mut self, inbox: &Inbox, thread: Thread) -> Option<Iteration> {
        let taken = match thread {
            Thread::Driver => inbox.take(&mut self.events),
            Thread::Async => self.take_if_light(inbox)?,
        };
        self.set_time();
        let mut events = std::mem::take(&mut self.events);
        events.drain(..).for_each(|event| self.handle_event(event));
        self.events = events;
        // The tick comes last, so that frames which waited here are not taken for silence. One
        // more at the end lets a lockstep member write too.
        if taken.tick || (taken.closed && !std::mem::replace(&mut self.has_last_tick, true)) {
            self.tick();
        }
        self.stepper.run(&mut self.member, &self.steps);
        while thread == Thread::Driver && self.member.has_due_chains() {
            self.member.advance_chains(&self.reader);
            self.stepper.run(&mut self.member, &self.steps);
        }
        if taken.closed {
            self.member.flush();
        }
        let write = if thread == Thread::Driver { self.member.poll_write() } else { None };
        self.send();
        trace_log::write(&mut self.member);
        let is_linking = || self.started.elapsed() < MAX_LINKING && self.peers.may_find_majority();
        self.publisher.publish(&mut self.member, self.algorithm_change.as_ref(), is_linking);
        if taken.closed {
            self.calls.clear();
            self.chain_calls.clear();
        }
        Some(Iteration { taken, write })
    }

    pub(super) fn handle_synced(&mut self, synced: Synced) {
        self.set_time();
        let retired = self.publisher.count_entries(&synced.batch().log);
        let sweep_position = synced.batch().ledger.last_retirement;
        self.member.handle_synced(synced);
        self.publisher.publish_synced(&self.member, retired, sweep_position);
        // What the sync has set free need not wait for the next step.
        self.send();
    }

    /// Records a new algorithm in the directory, as soon as the member allows that.
    pub(super) fn advance_algorithm_change(&mut self, store: &Store) -> Result<(), EngineError> {
        if let Some(change) = self.algorithm_change.take() {
            let advanced = change.advance(store, &mut self.member);
            self.algorithm_change = advanced.map_err(EngineError::storage(store.path()))?;
        }
        Ok(())
    }

    /// Fails if the member has halted, after noting in the directory what must outlast a restart.
    pub(super) fn check_halted(&self, store: &Store) -> Result<(), EngineError> {
        let Some(halt) = self.member.halted() else { return Ok(()) };
        if halt.condemns_directory() {
            store.condemn(&halt.to_string()).map_err(EngineError::storage(store.path()))?;
        }
        Err(EngineError::Halted(halt.clone()))
    }

    fn take_if_light(&mut self, inbox: &Inbox) -> Option<Taken> {
        let is_linked =
            |peer: MemberId| self.links[peer.index()].as_ref().is_some_and(FrameSender::is_open);
        let needs_log = |peer| is_linked(peer) && !self.member.remembers_log_for(peer);
        if !self.pacing.steps_between_ticks()
            || self.algorithm_change.is_some()
            || self.member.open_count() > LIGHT_COUNT
            || self.peers.ids().any(needs_log)
        {
            return None;
        }
        let is_at_hand = |name: &Name| self.member.remembers(name) || self.reader.rules_out(name);
        let is_light = |events: &[Event]| {
            events.len() <= LIGHT_COUNT && events.iter().all(|event| event.is_light(is_at_hand))
        };
        inbox.take_if(&mut self.events, is_light)
    }

    fn set_time(&mut self) {
        self.member.set_time(self.started.elapsed().as_micros() as u64);
    }

    fn tick(&mut self) {
        for peer in self.peers.ids() {
            if self.peers.get(peer).take_partial_frame() {
                self.member.handle_partial_frame(peer);
            }
        }
        self.member.handle_tick();
    }

    fn handle_event(&mut self, event: Event) {
        let member = &mut self.member;
        match event {
            Event::Call(id, requests, responder) => {
                self.calls.begin(id, requests, responder, member, &self.reader)
            }
            Event::ChainCall(id, request, responder) => {
                self.chain_calls.begin(id, *request, responder, member, &self.reader)
            }
            Event::Cancel(id) => {
                self.calls.end(id, Some(CallError::STOPPING), member);
                self.chain_calls.cancel(id, member);
            }
            Event::Frame(peer, frame, _permit) => {
                member.handle_extended_frame(peer, *frame, &self.reader)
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

    fn send(&mut self) {
        for peer in self.peers.ids() {
            let Some(link) = &self.links[peer.index()] else { continue };
            // A link without room is asked again in the next iteration, a tick away at most.
            while self.member.has_frame(peer)
                && let Some(size_bytes) =
                    link.send(|| self.member.poll_extended_frame(peer, &self.reader))
            {
                self.peers.get(peer).sent.count(size_bytes);
            }
        }
        self.calls.deliver(&mut self.member);
        self.chain_calls.deliver(&mut self.member);
    }
}
