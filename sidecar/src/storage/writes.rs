//! Every write to RocksDB, and every flush that we ask of it.

use std::{
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, RwLock};
use rocksdb::{WriteBatch, WriteOptions};

use super::{Database, FAMILIES, StorageError};

/// No record has this key. Deleting it puts something into the memtable of the `default` family.
const FLUSH_MARKER_KEY: &[u8] = b"flush";

const MEMTABLE_ENTRIES: &str = "rocksdb.num-entries-active-mem-table";

/// How often a flush is asked whether it has begun.
const FLUSH_POLL: Duration = Duration::from_micros(200);

const LEVEL_0_FILES: &str = "rocksdb.num-files-at-level0";

/// A flush is put off from 19 sorted runs, of which the six lower levels may be one each.
const MAX_LEVEL_0_FILES: u64 = 12;

const COMPACTION_POLL: Duration = Duration::from_millis(20);
const MAX_COMPACTION_WAIT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct WriteLocks {
    /// Writes share it. A flush has it alone until it has begun.
    flush: RwLock<()>,
    /// Keeps other unsynced writes from coming between a completion record and its sync.
    unsynced: Mutex<()>,
}

impl Database {
    pub(super) fn write_synced(&self, batch: WriteBatch) -> Result<(), StorageError> {
        let mut options = WriteOptions::default();
        options.set_sync(true);
        let size_bytes = batch.size_in_bytes();
        let write = || self.db.write_opt(batch, &options).map_err(StorageError::write_failed);
        let _no_flush = self.write_locks.flush.read();
        self.directory().check_write(size_bytes, write)
    }

    /// For what a restart can work out again.
    pub(super) fn write_unsynced(&self, batch: WriteBatch) -> Result<(), StorageError> {
        let _alone = self.write_locks.unsynced.lock();
        let _no_flush = self.write_locks.flush.read();
        self.db.write(batch).map_err(StorageError::write_failed)
    }

    /// Stores a record that says that the unsynced writes before it are done. They are synced
    /// first, since a power cut can keep the start of one log file and lose the end of the one
    /// before.
    pub(super) fn write_completion(&self, record: WriteBatch) -> Result<(), StorageError> {
        let _alone = self.write_locks.unsynced.lock();
        let _no_flush = self.write_locks.flush.read();
        self.db
            .flush_wal(true)
            .and_then(|()| self.db.write(record))
            .map_err(StorageError::write_failed)
    }

    /// Runs a call that begins by flushing all memtables, as a compaction without bounds does. A
    /// failure shows in the next write.
    ///
    /// RocksDB 7.8 picks the families to flush before it stops writes. A write in between can make
    /// the flush leave one out, which `write_numbers` cannot allow, and on which a build with
    /// assertions aborts. So writes wait here until the memtables have been switched.
    pub(super) fn flush_with(&self, call: impl FnOnce() + Send) {
        self.wait_for_compactions();
        let no_writes = (self.write_locks.unsynced.lock(), self.write_locks.flush.write());
        if self.db.delete(FLUSH_MARKER_KEY).is_err() {
            return;
        }
        let has_switched = || matches!(self.db.property_int_value(MEMTABLE_ENTRIES), Ok(Some(0)));
        thread::scope(|scope| {
            let Ok(flushing) = thread::Builder::new().spawn_scoped(scope, call) else { return };
            while !flushing.is_finished() && !has_switched() {
                thread::sleep(FLUSH_POLL);
            }
            drop(no_writes);
        });
    }

    /// RocksDB puts a flush off while its compactions are far behind. Writes must not wait for that.
    fn wait_for_compactions(&self) {
        let is_behind = |family| {
            let files = self.db.property_int_value_cf(self.family(family), LEVEL_0_FILES);
            matches!(files, Ok(Some(files)) if files > MAX_LEVEL_0_FILES)
        };
        let began = Instant::now();
        while FAMILIES.into_iter().any(is_behind) && began.elapsed() < MAX_COMPACTION_WAIT {
            thread::sleep(COMPACTION_POLL);
        }
    }
}
