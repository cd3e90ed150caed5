//! Background work on the data directory: checking, indexing, sweeping and the quota.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use yolmt_core::{Name, Retired};

use super::{EngineError, Event, Shared};
use crate::storage;

/// A directory up to this size is checked before the member starts, a larger one while it runs.
const SMALL_BYTES: u64 = 64 << 20;

/// How often the directory is checked and measured, and the index is asked whether it has work.
const INTERVAL: Duration = Duration::from_millis(200);

/// While the directory is full, compactions come at least this far apart,
const MIN_COMPACTION_PAUSE: Duration = Duration::from_secs(1);

/// and each is followed by a pause of this many times its length.
const COMPACTION_PAUSE_FACTOR: u32 = 4;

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

    /// Waits for a reason to wake, though for no more than `pause` while the directory is full.
    fn take(&self, pause: Duration) -> Retired {
        let mut due = self.due.lock();
        if self.is_full.load(Relaxed) {
            self.changed.wait_while_for(&mut due, |due| due.is_none(), pause);
        } else {
            self.changed.wait_while(&mut due, |due| due.is_none());
        }
        due.take().unwrap_or_default()
    }
}

/// Checks the directory's tables once: now if they are small, else on a thread. From then on it
/// checks that the files stay in place.
pub(super) fn begin_scrub(shared: &Arc<Shared>) -> Result<(), EngineError> {
    if shared.store.size_bytes() <= SMALL_BYTES {
        scrub(shared)?;
    } else {
        shared.spawn("yolmt-scrub", scrub)?;
    }
    shared.spawn("yolmt-files", check_files)
}

/// It has a thread of its own, since the others can wait long for a flush or a sync.
fn check_files(shared: &Shared) -> Result<(), EngineError> {
    while !shared.stopping.is_cancelled() {
        shared.store.check_files().map_err(|cause| shared.config.storage_error(cause))?;
        std::thread::sleep(INTERVAL);
    }
    Ok(())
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
        if !shared.store.maintain_index().map_err(|cause| shared.config.storage_error(cause))? {
            std::thread::sleep(INTERVAL);
        }
    }
    Ok(())
}

/// The thread that frees the space of retired decisions, and of all garbage once space is scarce.
pub(super) fn sweep(shared: &Shared) -> Result<(), EngineError> {
    let (mut sweeper, keep_going) = (shared.store.sweeper(), || !shared.stopping.is_cancelled());
    let mut pause = MIN_COMPACTION_PAUSE;
    while keep_going() {
        for prefix in shared.chores.take(pause).prefixes() {
            sweeper
                .sweep(prefix, keep_going)
                .map_err(|cause| shared.config.storage_error(cause))?;
        }
        if keep_going() {
            let began = Instant::now();
            sweeper.compact(shared.chores.is_full.load(Relaxed));
            pause = MIN_COMPACTION_PAUSE.max(began.elapsed() * COMPACTION_PAUSE_FACTOR);
        }
    }
    Ok(())
}

fn check_quota(shared: &Shared) {
    let quota_bytes = shared.config.quota_bytes;
    let measure = || {
        let size_bytes = shared.store.size_bytes();
        shared.metrics.database_size.set(size_bytes as i64);
        storage::is_full(size_bytes, quota_bytes)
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
