//! The records of the newest versions, which wait in memory.
//!
//! To insert two records at random places for every version would take much of a busy member's
//! time. So they are stored together now and then, in order. Until then [`STALE_FROM_KEY`] says
//! from where the log has versions that the stored records lack, and a restart finds them there.
//!
//! Three things do not wait, since cursors must find them: a chain's first head, for listings; the
//! versions of a log, for its readers; and all that a sweep may delete.

use parking_lot::RwLockWriteGuard;
use rocksdb::WriteBatch;
use yolmt_core::{
    Batch, LogEntry,
    chain::{Chain, Kind},
    codec,
};

use super::{HeadRecord, Table, VersionRecord, decode, decode_version, version_key};
use crate::storage::{Database, LOG, NAMES, StorageError, encoded, options};

/// The position from which the log may hold versions that the stored records lack.
const STALE_FROM_KEY: &[u8] = b"heads";

/// The records are stored once they take this much memory, or a restart would read this much log.
const MAX_MEMORY_BYTES: usize = 1 << 20;
const MAX_LOG_BYTES: usize = 16 << 20;

/// What a chain takes in memory beyond its name and its versions' records.
const OVERHEAD_BYTES: usize = 160;

type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

/// A version that has been logged since the records were last stored.
#[derive(Clone, Copy)]
struct Logged {
    number: u64,
    record: VersionRecord,
}

struct Records {
    /// The head before the first of `versions`.
    before: HeadRecord,
    /// The head after the last of them.
    after: HeadRecord,
    /// In the order of the log. The last may be in a write that is not synced yet.
    versions: Vec<Logged>,
}

#[derive(Default)]
pub(super) struct Recent {
    chains: HashMap<Chain, Records>,
    /// Readers are shown no version beyond this position.
    synced_position: u64,
    /// The `last_retirement` of this run's latest write. Every record up to there is stored.
    sweep_position: u64,
    memory_bytes: usize,
    /// The size of the log from [`STALE_FROM_KEY`] on, if that is stored.
    log_bytes: Option<usize>,
}

impl Recent {
    /// The synced versions of `chain`, newest first.
    fn versions(&self, chain: &Chain) -> impl Iterator<Item = &Logged> {
        let all = self.chains.get(chain).into_iter().flat_map(|records| &records.versions);
        all.rev().filter(|it| it.record.position <= self.synced_position)
    }
}

impl Database {
    /// The number and the position of the newest head that is on disk.
    pub(super) fn find_head(&self, chain: &Chain) -> Result<Option<(u64, u64)>, StorageError> {
        // Memory comes first, since a record leaves it only once it is stored.
        let recent = self.chains.recent.read();
        if let Some(head) = recent.versions(chain).find(|it| it.record.was_head) {
            return Ok(Some((head.number, head.record.position)));
        }
        drop(recent);
        let stored = self.record::<HeadRecord>(&Table::Heads.key(chain))?;
        Ok(stored.map(|head| (head.number, head.position)))
    }

    /// The number of the head of `chain`, or 0.
    pub(in crate::storage) fn head_number(&self, chain: &Chain) -> Result<u64, StorageError> {
        Ok(self.find_head(chain)?.map_or(0, |(number, _)| number))
    }

    pub(super) fn version_record(
        &self,
        chain: &Chain,
        number: u64,
    ) -> Result<Option<VersionRecord>, StorageError> {
        let is_it = |it: &&Logged| it.number == number;
        let recent = self.chains.recent.read().versions(chain).find(is_it).map(|it| it.record);
        recent.map_or_else(|| self.record(&version_key(chain, number)), |it| Ok(Some(it)))
    }

    /// Notes `entry` if it is a version, and adds to `out` what does not wait.
    pub(super) fn index_version(
        &self,
        entry: &LogEntry,
        out: &mut WriteBatch,
    ) -> Result<(), StorageError> {
        let Some((chain, number, value)) = entry.fact.version() else { return Ok(()) };
        let (version, position) = (decode_version(value)?, entry.position);
        let mut recent = self.chains.recent.write();
        recent.memory_bytes += size_of::<Logged>();
        let records = match recent.chains.get_mut(chain) {
            Some(records) => records,
            None => {
                let read = || self.record(&Table::Heads.key(chain));
                let before = RwLockWriteGuard::unlocked(&mut recent, read)?.unwrap_or_default();
                let records = Records { before, after: before, versions: Vec::with_capacity(1) };
                recent.memory_bytes += chain.name().len() + OVERHEAD_BYTES;
                recent.chains.entry(chain.clone()).or_insert(records)
            }
        };
        let (head, names) = (records.after, self.family(NAMES));
        // A restart finds a first head in the log again.
        let was_head = number > head.number || position == head.position;
        let (next_offset, size_bytes) = (version.next_offset, value.len() as u64);
        let record = VersionRecord { position, was_head, next_offset, size_bytes };
        records.versions.push(Logged { number, record });
        if chain.kind() == Kind::Log {
            out.put_cf(names, version_key(chain, number), codec::encode(&record));
        }
        if !was_head {
            return Ok(());
        }
        match version.ttl_ms() {
            Some(ttl_ms) => {
                let timer = codec::encode(&(version.renewed_in(), ttl_ms));
                out.put_cf(names, Table::Timers.key(chain), timer);
            }
            None if head.has_timer => out.delete_cf(names, Table::Timers.key(chain)),
            None => {}
        }
        records.after = HeadRecord { number, position, has_timer: version.ttl_ms().is_some() };
        if head.number == 0 {
            out.put_cf(names, Table::Heads.key(chain), codec::encode(&records.after));
            records.before = records.after;
        }
        Ok(())
    }

    /// Adds every record to `out` if it is time to, those of `batch` too. Returns whether it did.
    pub(super) fn store_records_if_due(&self, batch: &Batch, out: &mut WriteBatch) -> bool {
        let mut recent = self.chains.recent.write();
        if recent.chains.is_empty() {
            return false;
        }
        let sizes = batch.log.iter().map(|entry| entry.fact.size_bytes());
        let log_bytes = recent.log_bytes.unwrap_or(0) + sizes.sum::<usize>();
        let was_complete = recent.log_bytes.replace(log_bytes).is_none();
        let is_due = batch.ledger.last_retirement > recent.sweep_position
            || recent.memory_bytes >= MAX_MEMORY_BYTES
            || log_bytes >= MAX_LOG_BYTES;
        if is_due {
            self.put_records(&RwLockWriteGuard::downgrade(recent), out);
            out.delete(STALE_FROM_KEY);
        } else if was_complete {
            out.put(STALE_FROM_KEY, codec::encode(&batch.log[0].position));
        }
        is_due
    }

    /// Keys that rise cost RocksDB a fraction of random ones.
    fn put_records(&self, recent: &Recent, out: &mut WriteBatch) {
        let mut all = Vec::from_iter(&recent.chains);
        all.sort_unstable_by_key(|(chain, _)| *chain);
        let (names, mut buffer) = (self.family(NAMES), Vec::new());
        for (chain, records) in all.iter().filter(|(_, it)| it.after != it.before) {
            out.put_cf(names, Table::Heads.key(chain), encoded(&records.after, &mut buffer));
        }
        for (chain, records) in all.iter().filter(|(chain, _)| chain.kind() != Kind::Log) {
            let mut key = version_key(chain, 0);
            for Logged { number, record } in &records.versions {
                *key.last_chunk_mut().expect("it ends in a number") = number.to_be_bytes();
                out.put_cf(names, &key, encoded(record, &mut buffer));
            }
        }
    }

    /// Follows the sync of `batch`, which `has_stored` the records or not.
    pub(in crate::storage) fn note_synced(&self, batch: &Batch, has_stored: bool) {
        let mut recent = self.chains.recent.write();
        if has_stored {
            *recent = Recent::default();
        }
        recent.synced_position = batch.ledger.log_head;
        recent.sweep_position = batch.ledger.last_retirement;
    }

    /// Finds the records that were only in memory when the directory was last used.
    pub(in crate::storage) fn recover_records(&self) -> Result<(), StorageError> {
        let Some(first) = self.db.get(STALE_FROM_KEY)? else { return Ok(()) };
        let mut cursor = self.db.raw_iterator_cf_opt(self.family(LOG), options::scan());
        cursor.seek(decode::<u64>(&first)?.to_be_bytes());
        let (mut log_bytes, mut last_position) = (0, 0);
        while let Some(chunk) = cursor.value() {
            let entries = LogEntry::decode_all(chunk)
                .map_err(|error| StorageError::corrupt("log chunk", error))?;
            let mut already_stored = WriteBatch::default();
            for entry in &entries {
                self.index_version(entry, &mut already_stored)?;
                last_position = entry.position;
            }
            log_bytes += chunk.len();
            cursor.next();
        }
        let mut recent = self.chains.recent.write();
        (recent.log_bytes, recent.synced_position) = (Some(log_bytes), last_position);
        Ok(cursor.status()?)
    }
}
