//! The commands that change a chain. They travel between members as protobuf, and are not stored.

use bytes::Bytes;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use super::Kind;
use crate::limits::{
    MAX_APPEND_ENTRIES, MAX_HOLDER_BYTES, MAX_LOCK_VALUE_BYTES, MAX_REQUEST_ID_BYTES,
    MAX_RESTORED_NUMBER, MAX_VALUE_BYTES, MIN_LOCK_TTL_MS,
};

/// An operation, and the options that every write takes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Command {
    /// What to do.
    pub operation: Operation,
    /// Makes a repeat within the retry window harmless, unless it is empty.
    pub request_id: Bytes,
    /// A key or log refuses a token below the highest that it has accepted. 0 skips the check.
    pub fencing_token: u64,
}

impl From<Operation> for Command {
    fn from(operation: Operation) -> Self {
        Self { operation, request_id: Bytes::new(), fencing_token: 0 }
    }
}

/// What a command does.
#[derive(Clone, PartialEq, Eq, prost::Oneof)]
#[non_exhaustive]
pub enum Operation {
    /// Sets a key.
    #[prost(message, tag = "16")]
    Put(Put),
    /// Deletes a key.
    #[prost(message, tag = "17")]
    Delete(Delete),
    /// Takes a lock, or renews the holder's own grant.
    #[prost(message, tag = "18")]
    Acquire(Acquire),
    /// Renews the grant with this token.
    #[prost(uint64, tag = "19")]
    Renew(u64),
    /// Ends the grant with this token.
    #[prost(uint64, tag = "20")]
    Release(u64),
    /// Adds entries to a log.
    #[prost(message, tag = "21")]
    Append(Append),
    /// Frees a log's entries before this offset. An offset past the end is a mismatch.
    #[prost(uint64, tag = "22")]
    Trim(u64),
    /// Gives a key that was never written its state from a backup. Otherwise it is a mismatch,
    /// unless the key has that very revision and value.
    #[prost(message, tag = "23")]
    RestoreKey(RestoreKey),
    /// Sees to it that every later grant of a lock has a token above this one.
    #[prost(uint64, tag = "24")]
    RaiseToken(u64),
    /// Makes a log that never had an entry begin at this offset. Otherwise it is a mismatch,
    /// unless the log begins there.
    #[prost(uint64, tag = "25")]
    StartLog(u64),
}

/// See [`Operation::Put`].
#[derive(Clone, PartialEq, Eq, Message)]
pub struct Put {
    /// The new value.
    #[prost(bytes = "bytes", tag = "1")]
    pub value: Bytes,
    /// Compare-and-swap. 0 means that the key must not exist.
    #[prost(uint64, optional, tag = "2")]
    pub expected_revision: Option<u64>,
    /// The key is deleted if it is not written again for this long. 0 means never.
    #[prost(uint32, tag = "3")]
    pub ttl_ms: u32,
}

/// See [`Operation::Delete`].
#[derive(Clone, PartialEq, Eq, Message)]
pub struct Delete {
    /// As in [`Put`].
    #[prost(uint64, optional, tag = "1")]
    pub expected_revision: Option<u64>,
}

/// See [`Operation::Acquire`].
#[derive(Clone, PartialEq, Eq, Message)]
pub struct Acquire {
    /// Unique to the contender.
    #[prost(string, tag = "1")]
    pub holder: String,
    /// How long the grant lasts without a renewal.
    #[prost(uint32, tag = "2")]
    pub ttl_ms: u32,
    /// For others to read.
    #[prost(bytes = "bytes", tag = "3")]
    pub value: Bytes,
    /// Whether to wait while another holds the lock.
    #[prost(bool, tag = "4")]
    pub wait: bool,
}

/// See [`Operation::Append`].
#[derive(Clone, PartialEq, Eq, Message)]
pub struct Append {
    /// All are added, or none.
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub entries: Vec<Bytes>,
    /// The offset that the first entry must get.
    #[prost(uint64, optional, tag = "2")]
    pub expected_offset: Option<u64>,
}

/// See [`Operation::RestoreKey`].
#[derive(Clone, PartialEq, Eq, Message)]
pub struct RestoreKey {
    /// From 1.
    #[prost(uint64, tag = "1")]
    pub revision: u64,
    /// Unset for a key that was deleted.
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub value: Option<Bytes>,
    /// As in [`Put`].
    #[prost(uint32, tag = "3")]
    pub ttl_ms: u32,
}

impl Operation {
    /// The kind of chain that it is for.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Put(_) | Self::Delete(_) | Self::RestoreKey(_) => Kind::Key,
            Self::Acquire(_) | Self::Renew(_) | Self::Release(_) | Self::RaiseToken(_) => {
                Kind::Lock
            }
            Self::Append(_) | Self::Trim(_) | Self::StartLog(_) => Kind::Log,
        }
    }

    /// About what it adds to a frame or a version, and never less.
    pub fn size_bytes(&self) -> usize {
        const OVERHEAD_BYTES: usize = 128;
        OVERHEAD_BYTES + self.encoded_len()
    }

    /// Whether a second application could do harm, so that its receipt has to be kept.
    pub(crate) fn needs_receipt(&self) -> bool {
        matches!(self, Self::Put(_) | Self::Delete(_) | Self::Acquire(_) | Self::Append(_))
    }

    /// Whether it renews or releases a lock.
    pub(crate) fn is_of_holder(&self) -> bool {
        matches!(self, Self::Renew(_) | Self::Release(_))
    }

    /// Whether it starts a timer.
    pub(crate) fn has_ttl(&self) -> bool {
        match self {
            Self::Put(Put { ttl_ms, .. })
            | Self::RestoreKey(RestoreKey { ttl_ms, .. })
            | Self::Acquire(Acquire { ttl_ms, .. }) => *ttl_ms > 0,
            _ => false,
        }
    }

    /// Tells two writes apart that were given one request id by mistake.
    pub(crate) fn checksum(&self) -> u32 {
        let mut bytes = Vec::with_capacity(self.encoded_len());
        self.encode(&mut bytes);
        xxh3_64(&bytes) as u32
    }

    /// Checks the fixed limits.
    pub(crate) fn validate(&self) -> Result<(), String> {
        match self {
            Self::Put(put) => check_length("the value", put.value.len(), MAX_VALUE_BYTES),
            Self::Acquire(acquire) => acquire.validate(),
            Self::Append(append) => append.validate(),
            Self::RestoreKey(RestoreKey { revision: 0, .. }) => {
                Err("the revision is 0, but revisions count from 1".into())
            }
            Self::RestoreKey(RestoreKey { revision, value, .. }) => {
                check_restored("the revision", *revision)?;
                check_length("the value", value.as_ref().map_or(0, Bytes::len), MAX_VALUE_BYTES)
            }
            Self::RaiseToken(token) => check_restored("the token", *token),
            Self::StartLog(offset) => check_restored("the offset", *offset),
            Self::Delete(_) | Self::Renew(_) | Self::Release(_) | Self::Trim(_) => Ok(()),
        }
    }
}

impl Command {
    /// A command with its options.
    pub fn new(operation: Operation, request_id: Bytes, fencing_token: u64) -> Self {
        Self { operation, request_id, fencing_token }
    }

    /// Checks the fixed limits. The error is a sentence for the client.
    pub fn validate(&self) -> Result<(), String> {
        check_length("the request id", self.request_id.len(), MAX_REQUEST_ID_BYTES)?;
        self.operation.validate()
    }
}

impl Acquire {
    fn validate(&self) -> Result<(), String> {
        if self.holder.is_empty() {
            return Err("the holder is empty; give each contender a name of its own".into());
        }
        if self.ttl_ms < MIN_LOCK_TTL_MS {
            let ttl_ms = self.ttl_ms;
            return Err(format!(
                "the TTL is {ttl_ms} ms, but must be at least {MIN_LOCK_TTL_MS} ms"
            ));
        }
        check_length("the holder", self.holder.len(), MAX_HOLDER_BYTES)?;
        check_length("the lock's value", self.value.len(), MAX_LOCK_VALUE_BYTES)
    }
}

impl Append {
    fn validate(&self) -> Result<(), String> {
        let count = self.entries.len();
        if !(1..=MAX_APPEND_ENTRIES).contains(&count) {
            return Err(format!(
                "the append holds {count} entries, but must hold 1 to {MAX_APPEND_ENTRIES}"
            ));
        }
        check_length("the append", self.entries.iter().map(Bytes::len).sum(), MAX_VALUE_BYTES)
    }
}

fn check_length(what: &str, length: usize, limit: usize) -> Result<(), String> {
    match length <= limit {
        true => Ok(()),
        false => Err(format!("{what} is {length} bytes long, but the limit is {limit} bytes")),
    }
}

fn check_restored(what: &str, number: u64) -> Result<(), String> {
    match number <= MAX_RESTORED_NUMBER {
        true => Ok(()),
        false => Err(format!("{what} is {number}, but the limit is {MAX_RESTORED_NUMBER}")),
    }
}
