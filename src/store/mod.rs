//! What a member keeps on disk, and how it asks for reads and writes.

mod entry;
mod memory;
mod numbers;
mod record;
mod write;

pub use entry::{EntryPayload, LogEntry};
pub use memory::MemoryStore;
pub use numbers::Numbers;
pub use record::{ChannelRecord, HardState, InstanceRecord, PeerRecord};
pub use write::{Batch, Synced, Write};
pub(crate) use write::{Held, Urgency};

use std::borrow::Borrow;

use bytes::Bytes;

use crate::{
    Name,
    chain::{Chain, Expiring},
};

/// The stored decisions, which are too many for memory.
///
/// Reads must see every [`Write`] that has been reported [`Synced`]. A store may drop retired
/// decisions, but only after the member has been told that the retirement is synced: until then
/// the member would not know that what it reads for a newcomer has holes. Likewise it may drop the
/// versions that a head [supersedes](crate::chain::Version::supersedes), but only if that head is
/// at or before [`HardState::last_retirement`].
pub trait StoredLog {
    /// The decision of instance `name`.
    fn decision(&self, name: &Name) -> Result<Option<Bytes>, LogReadError>;

    /// The log entries in `after + 1 ..= upto`, in order, until they pass `max_bytes`.
    fn log(&self, after: u64, upto: u64, max_bytes: usize) -> Result<LogPage, LogReadError>;

    /// The entry of the highest stored version of `chain`.
    fn head(&self, chain: &Chain) -> Result<Option<LogEntry>, LogReadError> {
        Err(LogReadError(format!("this store cannot hold the {chain:?}")))
    }

    /// What a member loads of its chains when it starts, unless it has never stored a version.
    fn chains(&self) -> Result<Option<Vec<Expiring>>, LogReadError> {
        Ok(None)
    }
}

/// A read that failed. The member halts.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LogReadError(pub String);

/// A range of the log. Retired decisions leave gaps in the positions.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct LogPage {
    /// The entries, in order.
    pub entries: Vec<LogEntry>,
    /// The last position that the page covers.
    pub through: u64,
}

impl LogPage {
    /// Takes `entries`, which are in order, until they pass `upto` or `max_bytes`.
    pub fn collect(
        entries: impl IntoIterator<Item = LogEntry>,
        upto: u64,
        max_bytes: usize,
    ) -> Self {
        let mut taken = Vec::new();
        let through = Self::walk(entries, upto, max_bytes, |entry| taken.push(entry));
        Self { entries: taken, through }
    }

    /// Hands `take` the entries of such a page, and returns the last position that it covers.
    pub(crate) fn walk<Entry: Borrow<LogEntry>>(
        entries: impl IntoIterator<Item = Entry>,
        upto: u64,
        max_bytes: usize,
        mut take: impl FnMut(Entry),
    ) -> u64 {
        let mut size_bytes = 0;
        for entry in entries.into_iter().take_while(|entry| entry.borrow().position <= upto) {
            size_bytes += entry.borrow().fact.size_bytes();
            let position = entry.borrow().position;
            take(entry);
            if size_bytes >= max_bytes {
                return position;
            }
        }
        upto
    }
}

/// All that a member loads when it starts.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Recovered {
    /// From the last write, or [`HardState::new`] once that is on disk.
    pub ledger: HardState,
    /// The open instances.
    pub instances: Vec<(Name, InstanceRecord)>,
    /// The retired prefixes.
    pub retired: Vec<Name>,
}
