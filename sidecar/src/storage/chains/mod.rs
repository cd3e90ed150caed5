//! Keys, locks and logs on disk. This is what format 2 adds.
//!
//! A version is an entry of the log like any decision, but is a chunk by itself, so that dropping it
//! rewrites nothing. Its index is in `names`, behind the byte 0xff that no name holds. The newest
//! records [wait in memory](recent).
//!
//! | key | value |
//! | --- | --- |
//! | 0xff, `h`, kind, name | [`HeadRecord`] |
//! | 0xff, `t`, kind, name | the version that started the head's TTL, and the TTL |
//! | 0xff, `v`, kind, name, 0xff, the number big-endian | [`VersionRecord`] |

mod reading;
mod recent;
mod sweep_starts;
mod sweeping;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::RwLock;
pub use reading::{LogRead, NewHeads, StoredVersion};
use rocksdb::{DBRawIterator, WriteBatch};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
pub(super) use sweeping::VersionSweeper;
use yolmt_core::{
    Batch,
    chain::{Chain, Kind, Version},
    codec::{self, CHAINS_FORMAT_VERSION},
};

use self::recent::Recent;
use super::{Database, FORMAT_KEY, NAMES, StorageError, options};

/// Every key of the chains' index is at or after this one, and every name before it.
const FIRST_KEY: [u8; 1] = [0xff];

/// The position of the log up to which heads have had their superseded versions dropped.
const SWEPT_KEY: &[u8] = b"swept";

#[derive(Clone, Copy)]
#[repr(u8)]
enum Table {
    Heads = b'h',
    Timers = b't',
    Versions = b'v',
}

impl Table {
    /// The start of the keys of the chains whose names begin with `prefix`.
    fn under(self, kind: Kind, prefix: &str) -> Vec<u8> {
        [&[FIRST_KEY[0], self as u8, kind as u8], prefix.as_bytes()].concat()
    }

    fn key(self, chain: &Chain) -> Vec<u8> {
        self.under(chain.kind(), chain.name())
    }
}

fn version_key(chain: &Chain, number: u64) -> Vec<u8> {
    [&Table::Versions.key(chain)[..], &[0xff], &number.to_be_bytes()].concat()
}

fn number_from_version_key(key: &[u8]) -> Result<u64, StorageError> {
    let number = key.last_chunk().map(|number| u64::from_be_bytes(*number));
    number.ok_or_else(|| StorageError::corrupt("index key", "it is too short"))
}

/// The chain of a key of the heads or the timers.
fn chain_from_key(key: &[u8]) -> Result<Chain, StorageError> {
    Chain::decode(&key[2..]).map_err(|error| StorageError::corrupt("index key", error))
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct HeadRecord {
    number: u64,
    position: u64,
    has_timer: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct VersionRecord {
    position: u64,
    /// Whether it was the highest when it was logged.
    was_head: bool,
    /// Where a log ends after it.
    next_offset: u64,
    size_bytes: u64,
}

/// The chain and the number of a version, if this record of `names` tells of one.
pub(super) fn indexed_version(key: &[u8], record: &[u8]) -> Option<(Chain, u64)> {
    if let Some(chain) = key.strip_prefix(&[FIRST_KEY[0], Table::Heads as u8]) {
        return Some((Chain::decode(chain).ok()?, decode::<HeadRecord>(record).ok()?.number));
    }
    let (chain, number) =
        key.strip_prefix(&[FIRST_KEY[0], Table::Versions as u8])?.split_last_chunk()?;
    Some((Chain::decode(chain.strip_suffix(&[0xff])?).ok()?, u64::from_be_bytes(*number)))
}

fn decode<T: DeserializeOwned>(record: &[u8]) -> Result<T, StorageError> {
    codec::decode(record).map_err(|error| StorageError::corrupt("index entry", error))
}

fn decode_version(value: &bytes::Bytes) -> Result<Version, StorageError> {
    Version::from_value(value).map_err(|error| StorageError::corrupt("version", error))
}

/// What is known of the chains without a read.
#[derive(Default)]
pub(super) struct ChainState {
    /// Whether the directory has format 2.
    is_in_use: AtomicBool,
    /// No version has been dropped for a head beyond this position.
    sweep_position: AtomicU64,
    recent: RwLock<Recent>,
}

impl ChainState {
    pub fn is_in_use(&self) -> bool {
        self.is_in_use.load(SeqCst)
    }

    pub fn set_in_use(&self) {
        self.is_in_use.store(true, SeqCst);
    }

    pub fn raise_sweep_position(&self, position: u64) {
        self.sweep_position.fetch_max(position, SeqCst);
    }
}

impl Database {
    fn record<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, StorageError> {
        let found = self.db.get_pinned_cf_opt(self.family(NAMES), key, &self.read_options)?;
        found.map(|record| decode(&record)).transpose()
    }

    /// A cursor at `first`, which stops before `end`.
    fn records(&self, first: &[u8], end: Vec<u8>) -> DBRawIterator<'_> {
        let mut options = options::scan();
        options.set_iterate_upper_bound(end);
        let mut cursor = self.db.raw_iterator_cf_opt(self.family(NAMES), options);
        cursor.seek(first);
        cursor
    }

    pub(super) fn has_version(&self, chain: &Chain, number: u64) -> Result<bool, StorageError> {
        Ok(self.version_record(chain, number)?.is_some())
    }

    /// Adds the index of the versions in `batch` to `out`. The first of all, open or decided, also
    /// moves the directory to format 2. Returns whether the waiting records are in `out` too.
    pub(super) fn index_versions(
        &self,
        batch: &Batch,
        out: &mut WriteBatch,
    ) -> Result<bool, StorageError> {
        for entry in &batch.log {
            self.index_version(entry, out)?;
        }
        let logs_one = || batch.log.iter().any(|entry| entry.fact.version().is_some());
        let opens_one = || batch.open.iter().any(|(name, _)| name.version().is_some());
        if !self.chains.is_in_use() && (logs_one() || opens_one()) {
            out.put(FORMAT_KEY, CHAINS_FORMAT_VERSION.to_be_bytes());
            out.put(SWEPT_KEY, codec::encode(&(batch.ledger.log_head - batch.log.len() as u64)));
            // If the write fails, the member stops.
            self.chains.set_in_use();
        }
        Ok(self.store_records_if_due(batch, out))
    }
}
