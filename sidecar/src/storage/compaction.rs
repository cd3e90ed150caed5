//! Hands the space that sweeps have freed back to the file system.

use std::sync::Arc;

use rocksdb::{BottommostLevelCompaction, CompactOptions};

use super::{Database, FAMILIES, LOG, NAMES, OPEN, RETIRED};

/// Compaction rewrites what is left, so it waits until this share of the directory is garbage.
const GARBAGE_DIVISOR: u64 = 10;

/// And until there is this much, since it also flushes every memtable.
const MIN_GARBAGE_BYTES: u64 = 256 << 10;

/// Replaced versions count only from this share of the directory,
const REPLACED_DIVISOR: u64 = 4;

/// and from this size. While writes go on, RocksDB's own compactions drop most of them.
const MIN_REPLACED_BYTES: u64 = 32 << 20;

/// Why a part of the log has become garbage.
#[derive(Clone, Copy)]
pub(super) enum Garbage {
    /// A retirement or a trim has freed it.
    Freed,
    /// A later version of its key or lock has taken its place.
    Replaced,
}

/// Counts the garbage since the last compaction.
pub(super) struct Compactor {
    database: Arc<Database>,
    freed_bytes: u64,
    replaced_bytes: u64,
    /// The first and last chunk that hold garbage.
    garbage_chunks: Option<([u8; 8], [u8; 8])>,
    /// Whether an earlier run may have swept without compacting.
    may_inherit_garbage: bool,
    /// The open instances' count of deleted bytes when this run last freed their space.
    freed_open_bytes: Option<u64>,
}

impl Compactor {
    pub fn new(database: Arc<Database>) -> Self {
        let may_inherit_garbage =
            database.retired.read().prefixes().len() > 0 || database.chains.is_in_use();
        Self {
            database,
            freed_bytes: 0,
            replaced_bytes: 0,
            garbage_chunks: None,
            may_inherit_garbage,
            freed_open_bytes: None,
        }
    }

    /// Notes `size_bytes` of garbage at the chunk `key`.
    pub fn note_garbage(&mut self, key: [u8; 8], garbage: Garbage, size_bytes: u64) {
        match garbage {
            Garbage::Freed => self.freed_bytes += size_bytes,
            Garbage::Replaced => self.replaced_bytes += size_bytes,
        }
        let (first, last) = self.garbage_chunks.unwrap_or((key, key));
        self.garbage_chunks = Some((first.min(key), last.max(key)));
    }

    /// Compacts if that is worth the work, or if space is `scarce` and there is any garbage.
    pub fn compact(&mut self, scarce: bool) {
        let inherits_garbage = scarce && std::mem::take(&mut self.may_inherit_garbage);
        let deleted_bytes = self.database.open_instances.lock().deleted_bytes;
        let is_due = if scarce {
            // An outage can fill the directory with the records of instances that have since closed.
            let is_much = |freed_bytes| deleted_bytes - freed_bytes >= MIN_GARBAGE_BYTES;
            inherits_garbage
                || self.garbage_chunks.is_some()
                || self.freed_open_bytes.is_none_or(is_much)
        } else {
            let is_worthwhile = |bytes, min_bytes, divisor: u64| {
                bytes >= min_bytes && bytes >= self.database.size_bytes() / divisor
            };
            is_worthwhile(self.freed_bytes, MIN_GARBAGE_BYTES, GARBAGE_DIVISOR)
                || is_worthwhile(self.replaced_bytes, MIN_REPLACED_BYTES, REPLACED_DIVISOR)
        };
        if !is_due {
            return;
        }
        self.database.flush();
        // Only sweeps leave garbage in the two large families.
        let garbage_chunks = self.garbage_chunks.take();
        if inherits_garbage {
            self.database.compact(LOG);
        } else if let Some((first, last)) = garbage_chunks {
            self.database.compact_chunks(first, last);
        }
        if inherits_garbage || garbage_chunks.is_some() {
            self.database.compact(NAMES);
        }
        if scarce {
            for family in [OPEN, RETIRED] {
                self.database.compact(family);
            }
            self.freed_open_bytes = Some(deleted_bytes);
        }
        (self.freed_bytes, self.replaced_bytes) = (0, 0);
    }
}

impl Database {
    /// Moves all memtables into tables at once, which frees the write-ahead log. The bindings can
    /// only flush one family, but a compaction flushes all.
    pub(super) fn flush(&self) {
        self.compact(FAMILIES[0]);
    }

    fn compact(&self, family: &str) {
        self.flush_with(|| self.compact_range(family, None, None));
    }

    /// Compacts a part of the log that has been flushed. Only the calling thread writes there, and
    /// RocksDB flushes nothing for a range that the memtables do not touch.
    fn compact_chunks(&self, first: [u8; 8], last: [u8; 8]) {
        self.compact_range(LOG, Some(first), Some(last));
    }

    fn compact_range(&self, family: &str, first: Option<[u8; 8]>, last: Option<[u8; 8]>) {
        let mut options = CompactOptions::default();
        options.set_exclusive_manual_compaction(false);
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        self.db.compact_range_cf_opt(self.family(family), first, last, &options);
    }
}
