//! Drops the versions that a later head supersedes, and the chains under a retired prefix.

use std::{collections::BTreeMap, sync::Arc};

use rocksdb::{DBRawIterator, WriteBatch};
use yolmt_core::{
    chain::{Chain, Kind, Version},
    codec,
};

use super::{SWEPT_KEY, Table, VersionRecord, decode, decode_version, version_key};
use crate::storage::{LOG, NAMES, Reader, StorageError, Sweeper};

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
            let mut newest = BTreeMap::new();
            for (chain, number, value) in page.entries.iter().filter_map(|it| it.fact.version()) {
                let held = newest.entry(chain).or_insert((number, value));
                *held = std::cmp::max_by_key(*held, (number, value), |(number, _)| *number);
            }
            for (chain, (number, value)) in newest.into_iter().filter(|(_, (it, _))| *it > 1) {
                self.drop_superseded((chain, number), &decode_version(value)?, &mut batch)?;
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

    fn drop_superseded(
        &mut self,
        (chain, number): (&Chain, u64),
        head: &Version,
        batch: &mut WriteBatch,
    ) -> Result<(), StorageError> {
        let (database, needed) = (Arc::clone(self.database()), head.first_needed().min(number));
        if needed <= 1 {
            return Ok(());
        }
        let cursor = database.records(&version_key(chain, 1), version_key(chain, needed));
        let is_superseded =
            |record: &VersionRecord| head.supersedes(needed - 1, record.next_offset);
        // Compaction gets to the versions of keys and locks by itself, as new ones keep coming.
        self.drop_versions(cursor, is_superseded, chain.kind() == Kind::Log, batch)
    }

    /// Deletes versions from `cursor` on, while they are `unwanted`.
    fn drop_versions(
        &mut self,
        mut cursor: DBRawIterator<'_>,
        is_unwanted: impl Fn(&VersionRecord) -> bool,
        wants_compaction: bool,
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
            self.note_garbage(chunk_key, if wants_compaction { record.size_bytes } else { 0 });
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
            self.drop_versions(under(Table::Versions), |_| keep_going(), true, &mut batch)?;
        }
        if !batch.is_empty() {
            database.write_unsynced(batch)?;
        }
        Ok(keep_going())
    }
}
