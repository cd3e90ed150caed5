//! Detects a hole in RocksDB's write-ahead logs.
//!
//! Recovery forgives a cut-off end in every log file, not only in the newest. Writes lost from an
//! older file would leave a current hard state over missing votes, which no peer could notice. So
//! each write leaves its number in a ring of keys, and the numbers must have no gap. All families
//! are flushed together, so what the ring has lost, they all have.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rocksdb::{DB, Direction, IteratorMode, WriteBatch};

use super::{StorageError, number_from_key, options};

const PREFIX: &str = "write/";

/// More writes than two memtables of the `default` family hold, and so than the logs do.
const RING_WRITES: u64 = 1 << 15;

/// The number of the latest write.
pub(super) struct WriteNumbers(AtomicU64);

impl WriteNumbers {
    pub fn check(db: &DB) -> Result<Self, StorageError> {
        let from = IteratorMode::From(PREFIX.as_bytes(), Direction::Forward);
        let ring = db.iterator_opt(from, options::scan_under(PREFIX));
        let numbers: Vec<u64> =
            ring.map(|item| number_from_key(&item?.1)).collect::<Result<_, _>>()?;
        let latest = numbers.iter().copied().max().unwrap_or(0);
        let recent = numbers.iter().filter(|number| latest - **number < RING_WRITES).count();
        if recent as u64 != latest.min(RING_WRITES) {
            return Err(StorageError::corrupt(
                "write-ahead log",
                "writes are missing from its middle",
            ));
        }
        Ok(Self(AtomicU64::new(latest)))
    }

    pub fn latest(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Numbers a write. Writes must be made one at a time, and none after one has failed.
    pub fn extend(&self, batch: &mut WriteBatch) {
        let number = self.0.fetch_add(1, Relaxed) + 1;
        let slot = (number % RING_WRITES) as u16;
        batch.put([PREFIX.as_bytes(), &slot.to_be_bytes()].concat(), number.to_be_bytes());
    }
}

/// The write that a key and value of the `default` family stand for, if they are the ring's.
pub(super) fn number(key: &[u8], value: &[u8]) -> Option<u64> {
    key.strip_prefix(PREFIX.as_bytes()).and_then(|_| number_from_key(value).ok())
}
