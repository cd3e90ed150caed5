//! The threads that run the member.
//!
//! Two threads share one lock. The one that gets a write commits it itself, with the lock released,
//! and the other goes on stepping meanwhile. So a decision costs no hand-off to a writer thread.

mod algorithm_change;
mod calls;
mod chain_calls;
mod publisher;
mod state;
mod stepper;
mod trace_log;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

pub(super) use calls::Calls;
pub(super) use chain_calls::ChainCalls;
use parking_lot::Mutex;
pub(super) use publisher::Publisher;
pub(super) use state::{DriverState, Outputs};
pub(super) use stepper::Stepper;
use yolmt_core::{Member, Status, Synced, Write};

use self::state::{Iteration, Thread};
use super::{EngineError, busy_poller::BusyPoller};
use crate::{
    inbox::{CallError, Inbox},
    metrics::Metrics,
    storage::{StorageError, Store},
};

/// How long a report waits for the lock before it makes do with the last status, and asks the
/// driver to leave a new one.
const STATUS_TIMEOUT: Duration = Duration::from_millis(20);

/// How long an inspection waits for the lock.
const LOOK_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) struct Driver {
    /// Empty until the algorithm has described itself, and after a failure.
    state: Mutex<Option<DriverState>>,
    inbox: Arc<Inbox>,
    store: Arc<Store>,
    metrics: Arc<Metrics>,
    busy_poller: BusyPoller,
    /// Served while the lock is taken.
    last_status: Mutex<Option<Status>>,
    wants_status: AtomicBool,
}

impl Driver {
    pub fn new(
        inbox: Arc<Inbox>,
        store: Arc<Store>,
        metrics: Arc<Metrics>,
        busy_poll: Duration,
    ) -> Self {
        Self {
            state: Mutex::new(None),
            inbox,
            store,
            metrics,
            busy_poller: BusyPoller::new(busy_poll),
            last_status: Mutex::new(None),
            wants_status: AtomicBool::new(false),
        }
    }

    /// Gives it the member to run. Call it before the threads start.
    pub fn install(&self, state: DriverState) {
        *self.state.lock() = Some(state);
    }

    /// One of the two driver threads.
    pub fn run_thread(&self) -> Result<(), EngineError> {
        // Dropping the state ends its calls and its links, and stops the other thread.
        self.iterate_until_closed().inspect_err(|_| drop(self.state.lock().take()))
    }

    /// The task that has each batch of events handled.
    pub async fn run_task(&self) {
        loop {
            self.inbox.batch_arrived().await;
            self.iterate_or_wake();
        }
    }

    /// The task that keeps the runtime awake between the steps of a lone decision.
    pub async fn run_busy_poller(&self) {
        self.busy_poller.run().await;
    }

    pub fn tick(&self) {
        self.inbox.tick();
        self.iterate_or_wake();
    }

    /// The member's status, which is an earlier one if the driver is busy. It blocks for a moment.
    pub fn status(&self) -> Option<Status> {
        let fresh = self
            .state
            .try_lock_for(STATUS_TIMEOUT)
            .and_then(|state| Some(state.as_ref()?.member().status()));
        self.wants_status.store(fresh.is_none(), Relaxed);
        let mut last = self.last_status.lock();
        *last = fresh.or(last.take());
        last.clone()
    }

    /// Shows `look` the member. It blocks until the driver is between two iterations.
    pub fn look<T>(&self, look: impl FnOnce(&Member) -> T) -> Result<T, CallError> {
        let busy = CallError::Unavailable("this member is too busy to be inspected; try again");
        let state = self.state.try_lock_for(LOOK_TIMEOUT).ok_or(busy)?;
        Ok(look(state.as_ref().ok_or(CallError::STOPPING)?.member()))
    }

    fn iterate_until_closed(&self) -> Result<(), EngineError> {
        let mut synced = None;
        loop {
            if synced.is_none() {
                self.inbox.wait();
            }
            let mut guard = self.state.lock();
            let Some(state) = guard.as_mut() else { return Ok(()) };
            if let Some(synced) = synced.take() {
                state.handle_synced(synced);
            }
            state.advance_algorithm_change(&self.store)?;
            let iteration = state.iterate(&self.inbox, Thread::Driver);
            let Iteration { taken, write } = iteration.expect("a driver thread takes any events");
            // An overloaded driver never leaves the lock for long, and reports would stay stale.
            if self.wants_status.swap(false, Relaxed) {
                let status = state.member().status();
                *self.last_status.lock() = Some(status);
            }
            state.check_halted(&self.store)?;
            self.inbox.leave(write.is_some());
            drop(guard);
            match write {
                Some(write) => synced = Some(self.commit(write)?),
                None if taken.closed => return Ok(()),
                None => {}
            }
        }
    }

    /// Iterates on the calling async thread if it may, which saves a lightly loaded member two
    /// thread switches. Whatever is left goes to a driver thread.
    fn iterate_or_wake(&self) {
        if let Some(mut guard) = self.state.try_lock()
            && let Some(state) = guard.as_mut()
            && let Some(Iteration { taken, .. }) = state.iterate(&self.inbox, Thread::Async)
        {
            let member = state.member();
            if !taken.tick && (member.may_write() || member.open_count() > 0) {
                self.busy_poller.note_iteration(Instant::now());
            }
            if member.may_write() || member.has_due_chains() || member.halted().is_some() {
                self.inbox.request_driver();
            }
        }
        self.inbox.wake_driver();
    }

    fn commit(&self, write: Write) -> Result<Synced, EngineError> {
        let (began, cluster_id) = (Instant::now(), write.cluster_id());
        let synced = write.commit(|batch| {
            self.metrics.storage_written.inc_by(self.store.write_with(batch, cluster_id)? as u64);
            Ok::<_, StorageError>(())
        });
        self.metrics.storage_sync.observe(began.elapsed().as_secs_f64());
        synced.map_err(EngineError::storage(self.store.path()))
    }
}
