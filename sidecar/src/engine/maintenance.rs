//! Background work on the data directory: checking, indexing, sweeping and the quota.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use prometheus::IntGauge;
use tokio_util::sync::CancellationToken;

use super::{EngineError, supervisor::Supervisor, sweep_queue::SweepQueue};
use crate::{
    inbox::{Event, EventSender},
    storage::{self, StorageError, Store},
};

/// A directory up to this size is checked before the member starts, a larger one while it runs.
const SMALL_BYTES: u64 = 64 << 20;

/// How often the directory is checked and measured, and the index is asked whether it has work.
const INTERVAL: Duration = Duration::from_millis(200);

/// While the directory is full, compactions come at least this far apart,
const MIN_COMPACTION_PAUSE: Duration = Duration::from_secs(1);

/// and each is followed by a pause of this many times its length.
const COMPACTION_PAUSE_FACTOR: u32 = 4;

#[derive(Clone)]
pub(super) struct Maintenance {
    store: Arc<Store>,
    sweeps: Arc<SweepQueue>,
    events: EventSender,
    quota_bytes: u64,
    database_size: IntGauge,
    stopping: CancellationToken,
}

impl Maintenance {
    pub fn new(
        store: Arc<Store>,
        sweeps: Arc<SweepQueue>,
        events: EventSender,
        quota_bytes: u64,
        database_size: IntGauge,
        stopping: CancellationToken,
    ) -> Self {
        database_size.set(store.size_bytes() as i64);
        Self { store, sweeps, events, quota_bytes, database_size, stopping }
    }

    /// Checks the directory's tables once: now if they are small, else on a thread. From then on
    /// it checks that the files stay in place.
    pub fn start_checks(&self, supervisor: &Arc<Supervisor>) -> Result<(), EngineError> {
        if self.store.size_bytes() <= SMALL_BYTES {
            self.scrub().map_err(EngineError::storage(self.store.path()))?;
        } else {
            self.spawn(supervisor, "yolmt-scrub", Self::scrub)?;
        }
        self.spawn(supervisor, "yolmt-files", Self::check_files)
    }

    /// Starts the work that writes to the directory.
    pub fn start_upkeep(&self, supervisor: &Arc<Supervisor>) -> Result<(), EngineError> {
        self.spawn(supervisor, "yolmt-sweep", Self::sweep)?;
        self.spawn(supervisor, "yolmt-index", Self::maintain_index_and_quota)
    }

    fn spawn(
        &self,
        supervisor: &Arc<Supervisor>,
        name: &str,
        work: fn(&Self) -> Result<(), StorageError>,
    ) -> Result<(), EngineError> {
        let this = self.clone();
        supervisor.spawn_thread(name, move || {
            work(&this).map_err(EngineError::storage(this.store.path()))
        })
    }

    fn keep_going(&self) -> bool {
        !self.stopping.is_cancelled()
    }

    /// It has a thread of its own, since the others can wait long for a flush or a sync.
    fn check_files(&self) -> Result<(), StorageError> {
        while self.keep_going() {
            self.store.check_files()?;
            std::thread::sleep(INTERVAL);
        }
        Ok(())
    }

    fn scrub(&self) -> Result<(), StorageError> {
        self.store.scrub(|| self.keep_going())
    }

    /// Neither can wait for a sweep, which can take minutes.
    fn maintain_index_and_quota(&self) -> Result<(), StorageError> {
        while self.keep_going() {
            self.check_quota();
            if !self.store.maintain_index()? {
                std::thread::sleep(INTERVAL);
            }
        }
        Ok(())
    }

    /// Frees the space of retired decisions and superseded versions, and of all garbage once space
    /// is scarce.
    fn sweep(&self) -> Result<(), StorageError> {
        let (mut sweeper, mut pause) = (self.store.sweeper(), MIN_COMPACTION_PAUSE);
        while self.keep_going() {
            for prefix in self.sweeps.take(pause).prefixes() {
                sweeper.sweep(prefix, || self.keep_going())?;
            }
            sweeper.sweep_versions(self.sweeps.position(), || self.keep_going())?;
            if self.keep_going() {
                let began = Instant::now();
                sweeper.compact(self.sweeps.is_full());
                pause = MIN_COMPACTION_PAUSE.max(began.elapsed() * COMPACTION_PAUSE_FACTOR);
            }
        }
        Ok(())
    }

    fn check_quota(&self) {
        let quota_bytes = self.quota_bytes;
        let measure = || {
            let size_bytes = self.store.size_bytes();
            self.database_size.set(size_bytes as i64);
            storage::is_full(size_bytes, quota_bytes)
        };
        let (was_full, mut is_full) = (self.sweeps.is_full(), measure());
        if is_full && !was_full {
            // Much of it may be write-ahead log.
            self.store.flush();
            is_full = measure();
        }
        if is_full == was_full {
            return;
        }
        self.events.push(Event::StorageFull(is_full));
        self.sweeps.set_full(is_full);
        if is_full {
            tracing::warn!(quota_bytes, "the database is near its quota; refusing new proposals");
        } else {
            tracing::info!("the database is under its quota again");
        }
    }
}
