//! Background work on the data directory: scrubbing, indexing, sweeping and the quota.

use std::{sync::Arc, time::Duration};

use parking_lot::{Condvar, Mutex};
use yolmt_core::{Name, Retired};

use super::{EngineError, Event, Shared};
use crate::storage::{StorageError, Sweeper};

/// A directory up to this size is checked before the member starts, a larger one while it runs.
const SMALL_BYTES: u64 = 64 << 20;

/// How often the directory is measured.
const MEASURE_INTERVAL: Duration = Duration::from_millis(250);

/// How often the index is asked whether it has work.
const INDEX_INTERVAL: Duration = Duration::from_millis(200);

/// New proposals are refused from this share of the quota, which leaves room for the instances
/// that are open and for the sweep that frees space.
const FULL_PERCENT: u64 = 90;

/// The janitor's queue.
#[derive(Default)]
pub(super) struct Chores {
    unswept: Mutex<Retired>,
    changed: Condvar,
}

impl Chores {
    pub fn sweep(&self, prefixes: Vec<Name>) {
        for prefix in prefixes {
            self.unswept.lock().insert(prefix, 0);
            self.wake();
        }
    }

    pub fn wake(&self) {
        self.changed.notify_one();
    }

    fn take(&self) -> Retired {
        let mut unswept = self.unswept.lock();
        if unswept.prefixes().len() == 0 {
            self.changed.wait_for(&mut unswept, MEASURE_INTERVAL);
        }
        std::mem::take(&mut unswept)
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

/// The thread that tends the index. It has its own, since a sweep can take minutes.
pub(super) fn index(shared: &Shared) -> Result<(), EngineError> {
    while !shared.stopping.is_cancelled() {
        if !shared.store.tend_index().map_err(|cause| shared.config.storage_error(cause))? {
            std::thread::sleep(INDEX_INTERVAL);
        }
    }
    Ok(())
}

/// The janitor's thread.
pub(super) fn run(shared: &Shared) -> Result<(), EngineError> {
    let mut janitor = Janitor { shared, sweeper: shared.store.sweeper(), is_full: false };
    janitor.work().map_err(|cause| shared.config.storage_error(cause))
}

struct Janitor<'a> {
    shared: &'a Shared,
    sweeper: Sweeper,
    is_full: bool,
}

impl Janitor<'_> {
    fn work(&mut self) -> Result<(), StorageError> {
        let keep_going = || !self.shared.stopping.is_cancelled();
        while keep_going() {
            self.check_quota()?;
            for prefix in self.shared.chores.take().prefixes() {
                self.sweeper.sweep(prefix, keep_going)?;
            }
            if keep_going() {
                self.sweeper.compact(self.is_full)?;
            }
        }
        Ok(())
    }

    fn check_quota(&mut self) -> Result<(), StorageError> {
        let quota_bytes = self.shared.config.quota_bytes;
        let measure = || {
            let size_bytes = self.shared.store.size_bytes();
            self.shared.metrics.database_size.set(size_bytes as i64);
            size_bytes >= quota_bytes / 100 * FULL_PERCENT
        };
        let mut is_full = measure();
        if is_full && !self.is_full {
            // Much of it may be write-ahead log.
            self.sweeper.flush()?;
            is_full = measure();
        }
        if std::mem::replace(&mut self.is_full, is_full) != is_full {
            self.shared.inbox.push(Event::StorageFull(is_full));
            if is_full {
                tracing::warn!(
                    quota_bytes,
                    "the database is near its quota; refusing new proposals"
                );
            } else {
                tracing::info!("the database is under its quota again");
            }
        }
        Ok(())
    }
}
