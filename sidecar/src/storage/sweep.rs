//! Frees the space of retired decisions, a bounded piece at a time.
//!
//! A prefix is marked as swept after its last piece, so what a crash undoes is done again.

use std::{collections::BTreeSet, sync::Arc};

use rocksdb::{BottommostLevelCompaction, CompactOptions, WriteBatch};
use yolmt_core::{EntryPayload, LogEntry, Name, codec};

use super::{
    Database, FAMILIES, LOG, NAMES, OPEN, RETIRED, SWEPT, StorageError, UNSWEPT,
    chains::SweepStarts, location::Location, name_from_key, options,
};

/// The most names that one piece deletes.
const PIECE_NAMES: usize = 4096;

/// The most chunks that one piece rewrites or deletes.
const PIECE_CHUNKS: usize = 128;

/// Rewritten chunks go out whenever they pass this size, so no synced write waits long behind them.
const WRITE_BYTES: usize = 1 << 20;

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

/// Deletes retired decisions and superseded versions. Its calls block.
pub struct Sweeper {
    database: Arc<Database>,
    pub(super) starts: SweepStarts,
    freed_bytes: u64,
    replaced_bytes: u64,
    /// The first and last chunk that hold garbage.
    garbage_chunks: Option<([u8; 8], [u8; 8])>,
    /// Whether an earlier run may have swept without compacting.
    may_inherit_garbage: bool,
    /// The open instances' count of deleted bytes when this run last freed their space.
    freed_open_bytes: Option<u64>,
}

impl Sweeper {
    pub(super) fn new(database: Arc<Database>) -> Self {
        let may_inherit_garbage =
            database.retired.read().prefixes().len() > 0 || database.chains.is_in_use();
        Self {
            database,
            starts: SweepStarts::default(),
            freed_bytes: 0,
            replaced_bytes: 0,
            garbage_chunks: None,
            may_inherit_garbage,
            freed_open_bytes: None,
        }
    }

    /// The retired prefixes whose decisions may still be there.
    pub fn unswept(&self) -> Result<Vec<Name>, StorageError> {
        let flags = self
            .database
            .scan(RETIRED)
            .filter(|item| item.as_ref().map_or(true, |(_, flag)| **flag == *UNSWEPT));
        flags.map(|item| name_from_key(&item?.0)).collect()
    }

    /// Deletes the decisions under `prefix`, which the member must know to be retired on disk.
    /// Gives up, with `Ok`, once `keep_going` says no.
    pub fn sweep(
        &mut self,
        prefix: &Name,
        keep_going: impl Fn() -> bool,
    ) -> Result<(), StorageError> {
        let database = Arc::clone(&self.database);
        database.write_run()?;
        let mut cursor =
            database.db.raw_iterator_cf_opt(database.family(NAMES), options::scan_under(prefix));
        cursor.seek(prefix.as_bytes());
        while cursor.valid() {
            if !keep_going() {
                return Ok(());
            }
            let (mut batch, mut chunks) = (WriteBatch::default(), BTreeSet::new());
            while let Some((name, location)) =
                cursor.item().filter(|_| batch.len() < PIECE_NAMES && chunks.len() < PIECE_CHUNKS)
            {
                chunks.insert(Location::decode(location)?.chunk_key());
                batch.delete_cf(database.family(NAMES), name);
                cursor.next();
            }
            // The names go last, since they are how a later sweep would find these chunks.
            let mut rewritten = WriteBatch::default();
            for key in chunks {
                self.sweep_chunk(key, prefix, &mut rewritten)?;
                if rewritten.size_in_bytes() >= WRITE_BYTES {
                    database.write_unsynced(std::mem::take(&mut rewritten))?;
                }
            }
            database.write_unsynced(rewritten)?;
            database.write_unsynced(batch)?;
        }
        cursor.status()?;
        if !self.sweep_chains(prefix, keep_going)? {
            return Ok(());
        }
        // A shorter prefix may have taken this one's place. Its flag would then come back, and be
        // passed over as covered whenever the flags are loaded.
        if database.retired.read().covering(prefix).is_some_and(|(covering, _)| covering == prefix)
        {
            let mut batch = WriteBatch::default();
            batch.put_cf(database.family(RETIRED), prefix.as_bytes(), SWEPT);
            database.write_completion(batch)?;
        }
        Ok(())
    }

    fn sweep_chunk(
        &mut self,
        key: [u8; 8],
        prefix: &str,
        batch: &mut WriteBatch,
    ) -> Result<(), StorageError> {
        let database = Arc::clone(&self.database);
        let family = database.family(LOG);
        let Some(chunk) = database.db.get_pinned_cf_opt(family, key, &options::scan())? else {
            return Ok(());
        };
        let mut entries = LogEntry::decode_all(&chunk)
            .map_err(|error| StorageError::corrupt("log chunk", error))?;
        let count = entries.len();
        entries.retain(
            |entry| !matches!(&entry.fact, EntryPayload::Decision { name, .. } if name.starts_with(prefix)),
        );
        if entries.len() == count {
            return Ok(());
        }
        if entries.is_empty() {
            batch.delete_cf(family, key);
        } else {
            batch.put_cf(family, key, codec::encode(&entries));
        }
        self.note_garbage(key, Garbage::Freed, chunk.len() as u64);
        Ok(())
    }

    pub(super) fn database(&self) -> &Arc<Database> {
        &self.database
    }

    /// Notes `size_bytes` of garbage at the chunk `key`.
    pub(super) fn note_garbage(&mut self, key: [u8; 8], garbage: Garbage, size_bytes: u64) {
        match garbage {
            Garbage::Freed => self.freed_bytes += size_bytes,
            Garbage::Replaced => self.replaced_bytes += size_bytes,
        }
        let (first, last) = self.garbage_chunks.unwrap_or((key, key));
        self.garbage_chunks = Some((first.min(key), last.max(key)));
    }

    /// Hands the space of what was swept back to the file system, if there is enough of it to be
    /// worth the work. If space is `scarce`, it frees every family's garbage.
    pub fn compact(&mut self, scarce: bool) {
        if scarce && std::mem::take(&mut self.may_inherit_garbage) {
            self.garbage_chunks = Some(([0; 8], [0xff; 8]));
        }
        let Database { db, .. } = &*self.database;
        let deleted_bytes = self.database.open_instances.lock().deleted_bytes;
        let is_due = if scarce {
            // An outage can fill the directory with the records of instances that have since closed.
            let is_much = |freed_bytes| deleted_bytes - freed_bytes >= MIN_GARBAGE_BYTES;
            self.garbage_chunks.is_some() || self.freed_open_bytes.is_none_or(is_much)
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
        let mut options = CompactOptions::default();
        options.set_exclusive_manual_compaction(false);
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        let compact = |family, first: Option<[u8; 8]>, last: Option<[u8; 8]>| {
            db.compact_range_cf_opt(self.database.family(family), first, last, &options);
        };
        // Only sweeps leave garbage in the two large families.
        if let Some((first, last)) = self.garbage_chunks.take() {
            compact(LOG, Some(first), Some(last));
            compact(NAMES, None, None);
        }
        if scarce {
            for family in [OPEN, RETIRED, FAMILIES[0]] {
                compact(family, None, None);
            }
            self.freed_open_bytes = Some(deleted_bytes);
        }
        (self.freed_bytes, self.replaced_bytes) = (0, 0);
    }
}
