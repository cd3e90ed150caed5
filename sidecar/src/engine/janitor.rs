//! Background work on the data directory: scrubbing, indexing, sweeping and the quota.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use yolmt_core::{Name, Retired};

use super::{EngineError, Event, Shared};

/// A directory up to this size is checked before the member starts, a larger one while it runs.
const SMALL_BYTES: u64 = 64 << 20;

/// How often the directory is measured, and the index is asked whether it has work.
const INTERVAL: Duration = Duration::from_millis(200);

/// New proposals are refused from this share of the quota, which leaves room for the instances
/// that are open and for the sweep that frees space.
const FULL_PERCENT: u64 = 90;

/// The sweeper's queue.
#[derive(Default)]
pub(super) struct Chores {
    /// The prefixes to sweep, if there is a reason to wake.
    due: Mutex<Option<Retired>>,
    changed: Condvar,
    is_full: AtomicBool,
}

impl Chores {
    pub fn sweep(&self, prefixes: Vec<Name>) {
        for prefix in prefixes {
            self.due.lock().get_or_insert_default().insert(prefix, 0);
            self.changed.notify_one();
        }
    }

    pub fn wake(&self) {
        self.due.lock().get_or_insert_default();
        self.changed.notify_one();
    }

    fn take(&self) -> Retired {
        let mut due = self.due.lock();
        self.changed.wait_while(&mut due, |due| due.is_none());
        due.take().unwrap_or_default()
    }
}

/// Checks the directory's tables once: now if they are small, else on a thread.
pub(super) fn begin_scrub(shared: &Arc<Shared>) -> Result<(), EngineError> {
    if shared.store.size_bytes() <= SMALL_BYTES {
        scrub(shared)
    } else {
        shared.spawn("yolmt-scrub", scrub)
    }
}

fn scrub(shared: &Shared) -> Result<(), EngineError> {
    let keep_going = || !shared.stopping.is_cancelled();
    shared.store.scrub(keep_going).map_err(|cause| shared.config.storage_error(cause))
}

/// The thread that tends the index and watches the quota. Neither can wait for a sweep, which can
/// take minutes.
pub(super) fn tend(shared: &Shared) -> Result<(), EngineError> {
    while !shared.stopping.is_cancelled() {
        check_quota(shared);
        if !shared.store.tend_index().map_err(|cause| shared.config.storage_error(cause))? {
            std::thread::sleep(INTERVAL);
        }
    }
    Ok(())
}

/// The thread that frees the space of retired decisions.
pub(super) fn sweep(shared: &Shared) -> Result<(), EngineError> {
    let (mut sweeper, keep_going) = (shared.store.sweeper(), || !shared.stopping.is_cancelled());
    while keep_going() {
        for prefix in shared.chores.take().prefixes() {
            sweeper
                .sweep(prefix, keep_going)
                .map_err(|cause| shared.config.storage_error(cause))?;
        }
        if keep_going() {
            sweeper.compact(shared.chores.is_full.load(Relaxed));
        }
    }
    Ok(())
}

fn check_quota(shared: &Shared) {
    let quota_bytes = shared.config.quota_bytes;
    let measure = || {
        let size_bytes = shared.store.size_bytes();
        shared.metrics.database_size.set(size_bytes as i64);
        size_bytes >= quota_bytes / 100 * FULL_PERCENT
    };
    let (was_full, mut is_full) = (shared.chores.is_full.load(Relaxed), measure());
    if is_full && !was_full {
        // Much of it may be write-ahead log.
        shared.store.flush();
        is_full = measure();
    }
    if is_full == was_full {
        return;
    }
    shared.chores.is_full.store(is_full, Relaxed);
    shared.inbox.push(Event::StorageFull(is_full));
    if is_full {
        shared.chores.wake();
        tracing::warn!(quota_bytes, "the database is near its quota; refusing new proposals");
    } else {
        tracing::info!("the database is under its quota again");
    }
}
