//! Frees the space of retired decisions, a bounded piece at a time.
//!
//! A prefix is marked as swept after its last piece, so what a crash undoes is done again.

use std::{collections::BTreeSet, sync::Arc};

use rocksdb::WriteBatch;
use yolmt_core::{EntryPayload, LogEntry, Name, codec};

use super::{
    Database, LOG, NAMES, RETIRED, SWEPT, StorageError, UNSWEPT,
    chains::VersionSweeper,
    compaction::{Compactor, Garbage},
    location::Location,
    name_from_key, options,
};

/// The most names that one piece deletes.
const PIECE_NAMES: usize = 4096;

/// The most chunks that one piece rewrites or deletes.
const PIECE_CHUNKS: usize = 128;

/// Rewritten chunks go out whenever they pass this size, so no synced write waits long behind them.
const WRITE_BYTES: usize = 1 << 20;

/// Deletes retired decisions and superseded versions. Its calls block.
pub struct Sweeper {
    database: Arc<Database>,
    versions: VersionSweeper,
    compactor: Compactor,
}

impl Sweeper {
    pub(super) fn new(database: Arc<Database>) -> Self {
        let versions = VersionSweeper::new(Arc::clone(&database));
        Self { versions, compactor: Compactor::new(Arc::clone(&database)), database }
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
        if !self.versions.sweep_retired(prefix, &mut self.compactor, keep_going)? {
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
        self.compactor.note_garbage(key, Garbage::Freed, chunk.len() as u64);
        Ok(())
    }

    /// Drops the versions that the heads up to `position` supersede. The member must know that
    /// position to be on disk as its `last_retirement`. Gives up, with `Ok`, once `keep_going`
    /// says no.
    pub fn sweep_versions(
        &mut self,
        position: u64,
        keep_going: impl Fn() -> bool,
    ) -> Result<(), StorageError> {
        self.versions.sweep_superseded(position, &mut self.compactor, keep_going)
    }

    /// Hands the space of what was swept back to the file system, if there is enough of it to be
    /// worth the work. If space is `scarce`, it frees every family's garbage.
    pub fn compact(&mut self, scarce: bool) {
        self.compactor.compact(scarce);
    }
}
