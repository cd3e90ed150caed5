//! Drops the versions that a later head supersedes, and the chains under a retired prefix.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use rocksdb::{DBRawIterator, WriteBatch};
use yolmt_core::{
    chain::{Chain, Kind, Version},
    codec,
};

use super::{
    SWEPT_KEY, Table, VersionRecord, decode, decode_version, number_from_version_key,
    sweep_starts::SweepStarts, version_key,
};
use crate::storage::{
    Database, LOG, NAMES, Reader, StorageError,
    compaction::{Compactor, Garbage},
};

/// One piece reads this much of the log, and looks once at each chain in it.
const PIECE_BYTES: usize = 4 << 20;

/// Deletions are gathered until their keys in the index take this much, and then sorted. Keys that
/// rise cost RocksDB a fraction of random ones.
const GATHERED_BYTES: usize = 1 << 20;

/// They go out this many at a time, so that no synced write waits long behind them.
const WRITE_KEYS: usize = 1024;

pub(in crate::storage) struct VersionSweeper {
    database: Arc<Database>,
    starts: SweepStarts,
}

impl VersionSweeper {
    pub fn new(database: Arc<Database>) -> Self {
        Self { database, starts: SweepStarts::default() }
    }

    /// Deletes the versions that the heads up to `position` supersede.
    pub fn sweep_superseded(
        &mut self,
        position: u64,
        compactor: &mut Compactor,
        keep_going: impl Fn() -> bool,
    ) -> Result<(), StorageError> {
        let (database, reader) = (&*self.database, Reader(Arc::clone(&self.database)));
        let Some(swept) = database.db.get(SWEPT_KEY)? else { return Ok(()) };
        let (began, mut deletions) = (decode::<u64>(&swept)?, Deletions::new(database, compactor));
        let mut swept = began;
        database.chains.raise_sweep_position(position);
        while swept < position && keep_going() {
            let page = reader.whole_log(swept, position, PIECE_BYTES)?;
            let mut chains = BTreeMap::new();
            for (chain, number, value) in page.entries.iter().filter_map(|it| it.fact.version()) {
                let (oldest, newest) = chains.entry(chain).or_insert((number, (number, value)));
                *oldest = number.min(*oldest);
                *newest = std::cmp::max_by_key(*newest, (number, value), |(number, _)| *number);
            }
            for (chain, (oldest, (number, value))) in chains {
                // A version can be copied from a peer after later ones have been swept.
                let (start, head) = (self.starts.take(chain).min(oldest), decode_version(value)?);
                let start = deletions.add_superseded(chain, start..number, &head)?;
                self.starts.set(chain, start);
            }
            // The next piece would find them again.
            deletions.write()?;
            swept = page.through;
        }
        if swept > began {
            let mut batch = WriteBatch::default();
            batch.put(SWEPT_KEY, codec::encode(&swept));
            database.write_completion(batch)?;
        }
        Ok(())
    }

    /// Deletes the keys, locks and logs under a retired `prefix`. Returns whether it got to the end.
    pub fn sweep_retired(
        &self,
        prefix: &str,
        compactor: &mut Compactor,
        keep_going: impl Fn() -> bool,
    ) -> Result<bool, StorageError> {
        let (database, mut deletions) =
            (&*self.database, Deletions::new(&self.database, compactor));
        for kind in Kind::ALL.into_iter().filter(|_| database.chains.is_in_use()) {
            let under = |table: Table| {
                let first = table.under(kind, prefix);
                // The key of a version of the prefix itself goes on with 0xff, and then its number.
                database.records(&first, [&first[..], &[0xff, 0xff]].concat())
            };
            for mut cursor in [under(Table::Timers), under(Table::Heads)] {
                while let Some(key) = cursor.key().filter(|_| keep_going()) {
                    deletions.add_record(key)?;
                    cursor.next();
                }
                cursor.status()?;
            }
            deletions.add_versions(
                &mut under(Table::Versions),
                |_| keep_going(),
                Garbage::Freed,
            )?;
        }
        deletions.write()?;
        Ok(keep_going())
    }
}

/// The deletions of one sweep that have yet to be written.
struct Deletions<'a> {
    database: &'a Database,
    compactor: &'a mut Compactor,
    chunk_keys: Vec<[u8; 8]>,
    /// The deletions from the index, in pieces.
    records: Vec<WriteBatch>,
    record_bytes: usize,
}

impl<'a> Deletions<'a> {
    fn new(database: &'a Database, compactor: &'a mut Compactor) -> Self {
        Self { database, compactor, chunk_keys: Vec::new(), records: Vec::new(), record_bytes: 0 }
    }

    /// Adds those of the `older` versions that `head` supersedes. Returns where they end.
    fn add_superseded(
        &mut self,
        chain: &Chain,
        older: Range<u64>,
        head: &Version,
    ) -> Result<u64, StorageError> {
        let needed = head.first_needed().min(older.end);
        if needed <= older.start {
            return Ok(older.start);
        }
        let (first, end) = (version_key(chain, older.start), version_key(chain, needed));
        let mut cursor = self.database.records(&first, end);
        let is_superseded =
            |record: &VersionRecord| head.supersedes(needed - 1, record.next_offset);
        let garbage = if chain.kind() == Kind::Log { Garbage::Freed } else { Garbage::Replaced };
        self.add_versions(&mut cursor, is_superseded, garbage)?;
        cursor.key().map_or(Ok(needed), number_from_version_key)
    }

    /// Adds versions from `cursor` on, while they are unwanted.
    fn add_versions(
        &mut self,
        cursor: &mut DBRawIterator<'_>,
        is_unwanted: impl Fn(&VersionRecord) -> bool,
        garbage: Garbage,
    ) -> Result<(), StorageError> {
        while let Some((key, record)) = cursor.item() {
            let record = decode(record)?;
            if !is_unwanted(&record) {
                break;
            }
            let chunk_key = record.position.to_be_bytes();
            self.chunk_keys.push(chunk_key);
            self.compactor.note_garbage(chunk_key, garbage, record.size_bytes);
            self.add_record(key)?;
            cursor.next();
        }
        Ok(cursor.status()?)
    }

    /// Adds a key of the index.
    fn add_record(&mut self, key: &[u8]) -> Result<(), StorageError> {
        if self.records.last().is_none_or(|piece| piece.len() >= WRITE_KEYS) {
            self.records.push(WriteBatch::default());
        }
        let piece = self.records.last_mut().expect("there is one");
        piece.delete_cf(self.database.family(NAMES), key);
        self.record_bytes += key.len();
        if self.record_bytes >= GATHERED_BYTES { self.write() } else { Ok(()) }
    }

    /// The records go last, since they are how a later sweep would find the chunks.
    fn write(&mut self) -> Result<(), StorageError> {
        self.chunk_keys.sort_unstable();
        for keys in std::mem::take(&mut self.chunk_keys).chunks(WRITE_KEYS) {
            let mut batch = WriteBatch::default();
            keys.iter().for_each(|key| batch.delete_cf(self.database.family(LOG), key));
            self.database.write_unsynced(batch)?;
        }
        self.record_bytes = 0;
        self.records.drain(..).try_for_each(|piece| self.database.write_unsynced(piece))
    }
}
