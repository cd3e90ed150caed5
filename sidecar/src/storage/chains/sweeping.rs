//! Drops the versions that a later head supersedes, and the chains under a retired prefix.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use rocksdb::{DBRawIterator, WriteBatch};
use yolmt_core::{
    chain::{Chain, Kind, Version},
    codec,
};

use super::{
    SWEPT_KEY, Table, VersionRecord, decode, decode_version, number_from_version_key, version_key,
};
use crate::storage::{LOG, NAMES, Reader, StorageError, Sweeper, sweep::Garbage};

/// One piece reads this much of the log, and looks once at each chain in it.
const PIECE_BYTES: usize = 4 << 20;

/// Deletions go out whenever they are this many, so that no synced write waits long behind them.
const WRITE_KEYS: usize = 1024;

impl Sweeper {
    /// Drops the versions that the heads up to `position` supersede. The member must know that
    /// position to be on disk as its `last_retirement`. Gives up, with `Ok`, once `keep_going`
    /// says no.
    pub fn sweep_versions(
        &mut self,
        position: u64,
        keep_going: impl Fn() -> bool,
    ) -> Result<(), StorageError> {
        let reader = Reader(Arc::clone(self.database()));
        let database = &*reader.0;
        let Some(swept) = database.db.get(SWEPT_KEY)? else { return Ok(()) };
        let (began, mut batch) = (decode::<u64>(&swept)?, WriteBatch::default());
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
                let start = self.drop_superseded(chain, start..number, &head, &mut batch)?;
                self.starts.set(chain, start);
            }
            // The next piece would find them again.
            database.write_unsynced(std::mem::take(&mut batch))?;
            swept = page.through;
        }
        if swept > began {
            batch.put(SWEPT_KEY, codec::encode(&swept));
            database.write_completion(batch)?;
        }
        Ok(())
    }

    /// Deletes those of the `older` versions that `head` supersedes. Returns where they end.
    fn drop_superseded(
        &mut self,
        chain: &Chain,
        older: Range<u64>,
        head: &Version,
        batch: &mut WriteBatch,
    ) -> Result<u64, StorageError> {
        let (database, needed) = (Arc::clone(self.database()), head.first_needed().min(older.end));
        if needed <= older.start {
            return Ok(older.start);
        }
        let mut cursor =
            database.records(&version_key(chain, older.start), version_key(chain, needed));
        let is_superseded =
            |record: &VersionRecord| head.supersedes(needed - 1, record.next_offset);
        let garbage = if chain.kind() == Kind::Log { Garbage::Freed } else { Garbage::Replaced };
        self.drop_versions(&mut cursor, is_superseded, garbage, batch)?;
        cursor.key().map_or(Ok(needed), number_from_version_key)
    }

    /// Deletes versions from `cursor` on, while they are `unwanted`.
    fn drop_versions(
        &mut self,
        cursor: &mut DBRawIterator<'_>,
        is_unwanted: impl Fn(&VersionRecord) -> bool,
        garbage: Garbage,
        batch: &mut WriteBatch,
    ) -> Result<(), StorageError> {
        let database = Arc::clone(self.database());
        while let Some((key, record)) = cursor.item() {
            let record = decode(record)?;
            if !is_unwanted(&record) {
                break;
            }
            let chunk_key = record.position.to_be_bytes();
            batch.delete_cf(database.family(LOG), chunk_key);
            batch.delete_cf(database.family(NAMES), key);
            self.note_garbage(chunk_key, garbage, record.size_bytes);
            if batch.len() >= WRITE_KEYS {
                database.write_unsynced(std::mem::take(batch))?;
            }
            cursor.next();
        }
        Ok(cursor.status()?)
    }

    /// Deletes the keys, locks and logs under a retired `prefix`. Returns whether it got to the end.
    pub(in crate::storage) fn sweep_chains(
        &mut self,
        prefix: &str,
        keep_going: impl Fn() -> bool,
    ) -> Result<bool, StorageError> {
        let (database, mut batch) = (Arc::clone(self.database()), WriteBatch::default());
        for kind in Kind::ALL.into_iter().filter(|_| database.chains.is_in_use()) {
            let under = |table: Table| {
                let first = table.under(kind, prefix);
                // The key of a version of the prefix itself goes on with 0xff, and then its number.
                database.records(&first, [&first[..], &[0xff, 0xff]].concat())
            };
            for mut cursor in [under(Table::Timers), under(Table::Heads)] {
                while let Some(key) = cursor.key().filter(|_| keep_going()) {
                    batch.delete_cf(database.family(NAMES), key);
                    if batch.len() >= WRITE_KEYS {
                        database.write_unsynced(std::mem::take(&mut batch))?;
                    }
                    cursor.next();
                }
                cursor.status()?;
            }
            let mut versions = under(Table::Versions);
            self.drop_versions(&mut versions, |_| keep_going(), Garbage::Freed, &mut batch)?;
        }
        if !batch.is_empty() {
            database.write_unsynced(batch)?;
        }
        Ok(keep_going())
    }
}
