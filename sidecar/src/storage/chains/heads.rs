//! Where each chain's head is in the log.
//!
//! To read and rewrite a chain's record for every version would take much of a busy member's
//! time. So the records of the chains that were written lately are kept in memory, and stored
//! together now and then. Until then [`STALE_FROM_KEY`] says from where the log has later heads
//! than the records, and a restart finds them there. A chain's first record is stored at once, so
//! that a listing finds every chain.

use std::collections::HashMap;

use rocksdb::WriteBatch;
use serde::{Deserialize, Serialize};
use yolmt_core::{Batch, LogEntry, chain::Chain, codec};

use super::{Table, decode, decode_version};
use crate::storage::{Database, LOG, NAMES, StorageError};

/// The position from which the log may hold heads that their records do not name yet.
const STALE_FROM_KEY: &[u8] = b"heads";

/// The records are stored once they take this much memory, or a restart would read this much log.
const MAX_MEMORY_BYTES: usize = 512 << 10;
const MAX_LOG_BYTES: usize = 16 << 20;

/// What a record takes in memory beyond its name.
const OVERHEAD_BYTES: usize = 96;

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct HeadRecord {
    pub number: u64,
    pub position: u64,
    pub has_timer: bool,
}

pub(super) type HeadRecords = HashMap<Chain, HeadRecord>;

/// The records that are later than the stored ones. Their versions are on disk.
#[derive(Default)]
pub(super) struct RecentHeads {
    records: HeadRecords,
    memory_bytes: usize,
    /// The size of the log from [`STALE_FROM_KEY`] on, if that is stored.
    log_bytes: Option<usize>,
}

impl RecentHeads {
    fn insert(&mut self, chain: Chain, head: HeadRecord) {
        let size_bytes = chain.name().len() + OVERHEAD_BYTES;
        if self.records.insert(chain, head).is_none() {
            self.memory_bytes += size_bytes;
        }
    }
}

/// What a write changes in memory, once it is synced.
#[must_use]
pub(in crate::storage) struct HeadChanges {
    /// Whether the write stores the records that were in memory before it.
    stores_records: bool,
    records: HeadRecords,
    log_bytes: Option<usize>,
}

impl Database {
    /// The record of the newest head that is on disk.
    pub(super) fn head_record(&self, chain: &Chain) -> Result<Option<HeadRecord>, StorageError> {
        // Memory comes first, since a record leaves it only once it is stored.
        let recent = self.chains.recent_heads.read().records.get(chain).copied();
        recent.map_or_else(|| self.record(&Table::Heads.key(chain)), |head| Ok(Some(head)))
    }

    /// The number of the head of `chain`, or 0.
    pub(in crate::storage) fn head_number(&self, chain: &Chain) -> Result<u64, StorageError> {
        Ok(self.head_record(chain)?.map_or(0, |head| head.number))
    }

    /// Adds to `out` what must be stored of the `records` that `batch` has changed.
    pub(super) fn defer_heads(
        &self,
        batch: &Batch,
        records: HeadRecords,
        out: &mut WriteBatch,
    ) -> HeadChanges {
        let recent = self.chains.recent_heads.read();
        let stores_records =
            recent.memory_bytes >= MAX_MEMORY_BYTES || recent.log_bytes >= Some(MAX_LOG_BYTES);
        if stores_records {
            // A sweep may have deleted the record of a retired chain.
            let retired = self.retired.read();
            let kept =
                recent.records.iter().filter(|(it, _)| retired.covering(it.name()).is_none());
            for (chain, head) in kept {
                out.put_cf(self.family(NAMES), Table::Heads.key(chain), codec::encode(head));
            }
            out.delete(STALE_FROM_KEY);
        }
        let mut log_bytes = recent.log_bytes.filter(|_| !stores_records);
        if log_bytes.is_none() && !records.is_empty() {
            log_bytes = Some(0);
            out.put(STALE_FROM_KEY, codec::encode(&batch.log[0].position));
        }
        let sizes = batch.log.iter().map(|entry| entry.fact.size_bytes());
        let log_bytes = log_bytes.map(|before| before + sizes.sum::<usize>());
        HeadChanges { stores_records, records, log_bytes }
    }

    pub(in crate::storage) fn note_heads(&self, changes: HeadChanges) {
        let mut recent = self.chains.recent_heads.write();
        if changes.stores_records {
            *recent = RecentHeads::default();
        }
        changes.records.into_iter().for_each(|(chain, head)| recent.insert(chain, head));
        recent.log_bytes = changes.log_bytes;
    }

    /// Finds the heads that were only in memory when the directory was last used.
    pub(in crate::storage) fn recover_heads(&self) -> Result<(), StorageError> {
        let Some(first) = self.db.get(STALE_FROM_KEY)? else { return Ok(()) };
        let options = crate::storage::options::scan();
        let mut cursor = self.db.raw_iterator_cf_opt(self.family(LOG), options);
        cursor.seek(decode::<u64>(&first)?.to_be_bytes());
        let mut log_bytes = 0;
        while let Some(chunk) = cursor.value() {
            let entries = LogEntry::decode_all(chunk)
                .map_err(|error| StorageError::corrupt("log chunk", error))?;
            for LogEntry { position, fact: payload, .. } in entries {
                if let Some((chain, number, value)) = payload.version()
                    && number > self.head_number(chain)?
                {
                    let has_timer = decode_version(value)?.ttl_ms().is_some();
                    let head = HeadRecord { number, position, has_timer };
                    self.chains.recent_heads.write().insert(chain.clone(), head);
                }
            }
            log_bytes += chunk.len();
            cursor.next();
        }
        self.chains.recent_heads.write().log_bytes = Some(log_bytes);
        Ok(cursor.status()?)
    }
}
