//! Reading heads, their changes, and the entries of logs.

use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use yolmt_core::{
    LogEntry, Name,
    chain::{Chain, Expiring, Kind, Version},
};

use super::{FIRST_KEY, Table, VersionRecord, chain_from_key, decode, decode_version, version_key};
use crate::storage::{LOG, Page, Reader, StorageError};

/// What a version counts for in a page, beyond its name and its value.
const OVERHEAD_BYTES: usize = 32;

/// A version of a key, a lock or a log, and its place in this member's log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StoredVersion {
    /// Its position in the log.
    pub position: u64,
    /// Whose version it is.
    pub chain: Chain,
    /// Its number.
    pub number: u64,
    /// Its value.
    pub version: Version,
}

/// What a member holds of a log at an offset.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum LogRead {
    /// Entries from that offset on. There are none if the offset is at or past the end, or if
    /// this member has yet to copy them.
    Entries(Vec<Bytes>),
    /// The log begins at this later offset.
    Trimmed(u64),
}

/// The heads that a range of the log brought.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NewHeads {
    /// In the order of the log.
    pub heads: Vec<StoredVersion>,
    /// The last position of the range.
    pub through: u64,
}

impl StoredVersion {
    fn of(entry: &LogEntry) -> Result<Self, StorageError> {
        let not_one = || StorageError::corrupt("index entry", "it does not lead to a version");
        let (chain, number, value) = entry.fact.version().ok_or_else(not_one)?;
        let (position, chain) = (entry.position, chain.clone());
        Ok(Self { position, chain, number, version: decode_version(value)? })
    }
}

impl Reader {
    /// The newest stored version, unless the chain has none or is retired.
    pub fn head(&self, chain: &Chain) -> Result<Option<StoredVersion>, StorageError> {
        let head = self.head_entry(chain)?.filter(|_| !self.is_retired(chain));
        head.as_ref().map(StoredVersion::of).transpose()
    }

    /// The heads of the chains under `prefix` whose names come after `after`, until they number
    /// `max_count` or pass `max_bytes`. Deleted keys and free locks are among them.
    pub fn heads(
        &self,
        kind: Kind,
        prefix: &str,
        after: Option<&str>,
        max_count: usize,
        max_bytes: usize,
    ) -> Result<Page<StoredVersion>, StorageError> {
        let key_after = |name: &str, byte| [Table::Heads.under(kind, name), vec![byte]].concat();
        let following = after.map(|after| key_after(after, 0)).unwrap_or_default();
        let first = following.max(Table::Heads.under(kind, prefix));
        let mut cursor = self.0.records(&first, key_after(prefix, 0xff));
        let (mut page, mut size_bytes) = (Page { items: Vec::new(), more: false }, 0);
        while let Some(key) = cursor.key() {
            let chain = chain_from_key(key)?;
            let entry = self.head_entry(&chain)?;
            if let Some(retired) = self.retired_prefix_of(chain.name()) {
                cursor.seek(key_after(&retired, 0xff));
                continue;
            }
            if page.items.len() >= max_count || size_bytes >= max_bytes {
                page.more = true;
                break;
            }
            if let Some(entry) = entry {
                size_bytes += entry.fact.version().map_or(0, |(.., value)| value.len());
                size_bytes += chain.name().len() + OVERHEAD_BYTES;
                page.items.push(StoredVersion::of(&entry)?);
            }
            cursor.next();
        }
        cursor.status()?;
        Ok(page)
    }

    /// The wanted versions in `after + 1 ..= upto` that became their chain's head, so that each
    /// chain's numbers rise. The range ends once it passes `max_bytes`.
    pub fn new_heads(
        &self,
        is_wanted: impl Fn(&Chain) -> bool,
        after: u64,
        upto: u64,
        max_bytes: usize,
    ) -> Result<NewHeads, StorageError> {
        let (page, mut heads) = (self.whole_log(after, upto, max_bytes)?, Vec::new());
        for entry in &page.entries {
            if let Some((chain, number, _)) = entry.fact.version()
                && is_wanted(chain)
                && !self.is_retired(chain)
                && let Some(VersionRecord { was_head: true, .. }) =
                    self.0.version_record(chain, number)?
            {
                heads.push(StoredVersion::of(entry)?);
            }
        }
        Ok(NewHeads { heads, through: page.through })
    }

    /// A version that [`new_heads`](Self::new_heads) has missed, because it was swept, has a later
    /// one at or before this position.
    pub fn sweep_position(&self) -> u64 {
        self.0.chains.sweep_position.load(SeqCst)
    }

    /// The entries of `log` from `offset` on, until they pass `max_bytes`.
    pub fn log_entries(
        &self,
        log: &Name,
        offset: u64,
        max_bytes: usize,
    ) -> Result<LogRead, StorageError> {
        let chain = Chain::new(Kind::Log, log.clone());
        let (mut entries, mut size_bytes) = (Vec::new(), 0);
        let Some(head) = self.head(&chain)? else { return Ok(LogRead::Entries(entries)) };
        if offset < head.version.first_offset {
            return Ok(LogRead::Trimmed(head.version.first_offset));
        }
        // A follower mostly wants no more than the head has.
        let first = match offset >= head.version.entries_offset() {
            true => head.number,
            false => self.first_version_past(&chain, offset, head.number)?,
        };
        let end = version_key(&chain, head.number + 1);
        let mut cursor = self.0.records(&version_key(&chain, first), end);
        while let Some(record) = cursor.value().filter(|_| size_bytes < max_bytes.max(1)) {
            let VersionRecord { position, next_offset, .. } = decode(record)?;
            let wanted = offset + entries.len() as u64;
            if next_offset > wanted {
                let Some(entry) = self.entry_at(position)? else { break };
                let version = StoredVersion::of(&entry)?.version;
                let Some(skipped) = wanted.checked_sub(version.entries_offset()) else { break };
                for entry in version.entries.into_iter().skip(skipped as usize) {
                    size_bytes += entry.len() + OVERHEAD_BYTES;
                    entries.push(entry);
                }
            }
            cursor.next();
        }
        cursor.status()?;
        Ok(LogRead::Entries(entries))
    }

    /// A number from which the first stored version is the first that ends past `offset`.
    fn first_version_past(&self, log: &Chain, offset: u64, head: u64) -> Result<u64, StorageError> {
        let (mut low, mut high) = (1, head);
        let mut cursor = self.0.records(&version_key(log, head), version_key(log, head + 1));
        while low < high {
            let middle = low + (high - low) / 2;
            cursor.seek(version_key(log, middle));
            match cursor.value().map(decode::<VersionRecord>).transpose()? {
                Some(record) if record.next_offset <= offset => low = middle + 1,
                _ => high = middle,
            }
            cursor.status()?;
        }
        Ok(low)
    }

    fn is_retired(&self, chain: &Chain) -> bool {
        self.0.retired.read().covering(chain.name()).is_some()
    }

    fn entry_at(&self, position: u64) -> Result<Option<LogEntry>, StorageError> {
        let (log, key) = (self.0.family(LOG), position.to_be_bytes());
        let Some(chunk) = self.0.db.get_pinned_cf_opt(log, key, &self.0.read_options)? else {
            return Ok(None);
        };
        let entries = LogEntry::decode_all(&chunk);
        Ok(entries.map_err(|error| StorageError::corrupt("log chunk", error))?.pop())
    }

    /// The entry of the head, or of a later head if that one is swept meanwhile.
    pub(in crate::storage) fn head_entry(
        &self,
        chain: &Chain,
    ) -> Result<Option<LogEntry>, StorageError> {
        let mut head = self.0.find_head(chain)?;
        while let Some((_, position)) = head {
            if let Some(entry) = self.entry_at(position)? {
                return Ok(Some(entry));
            }
            let newest = self.0.find_head(chain)?;
            if self.is_retired(chain) {
                break;
            } else if std::mem::replace(&mut head, newest) == newest {
                return Err(StorageError::corrupt("index entry", "its head is not in the log"));
            }
        }
        Ok(None)
    }

    /// The value of a version, unless it has been swept or has yet to be copied.
    pub(in crate::storage) fn version_value(
        &self,
        chain: &Chain,
        number: u64,
    ) -> Result<Option<Bytes>, StorageError> {
        let Some(VersionRecord { position, .. }) = self.0.version_record(chain, number)? else {
            return Ok(None);
        };
        Ok(self.entry_at(position)?.and_then(|entry| Some(entry.fact.version()?.2.clone())))
    }

    pub(in crate::storage) fn expiring(&self) -> Result<Vec<Expiring>, StorageError> {
        let start = |table: u8| vec![FIRST_KEY[0], table];
        let mut cursor =
            self.0.records(&start(Table::Timers as u8), start(Table::Timers as u8 + 1));
        let mut all = Vec::new();
        while let Some((key, record)) = cursor.item() {
            let (renewed_in, ttl_ms) = decode(record)?;
            all.push(Expiring { chain: chain_from_key(key)?, renewed_in, ttl_ms });
            cursor.next();
        }
        cursor.status()?;
        Ok(all)
    }
}
