//! The value of a version. It is protobuf, and part of format 2: a tag is never used again for
//! anything else.

use bytes::Bytes;
use prost::Message;

use super::{Chain, Kind};
use crate::{
    codec::{DecodeError, require},
    limits::{MAX_HOLDER_BYTES, MAX_INPUT_BYTES, MAX_LOCK_VALUE_BYTES, MAX_VALUE_BYTES},
};

/// No counter gets this far, and below it none can overflow.
const MAX_COUNTER: u64 = u64::MAX / 2;

/// A chain's whole state after one version, with that version's changes and receipts.
///
/// Only the fields of the chain's kind are set. The default is the state before version 1.
#[derive(Clone, PartialEq, Eq, Message)]
#[non_exhaustive]
pub struct Version {
    /// A key's state.
    #[prost(message, optional, tag = "1")]
    pub key: Option<KeyState>,
    /// The states that a key passed through in this version before it came to `key`.
    #[prost(message, repeated, tag = "2")]
    pub earlier: Vec<KeyState>,
    /// A lock's grant, unless it is free.
    #[prost(message, optional, tag = "3")]
    pub grant: Option<Grant>,
    /// Every later grant of a lock has a token above this one. A key or a log refuses a token
    /// below it.
    #[prost(uint64, tag = "4")]
    pub token: u64,
    /// A log's first offset that has not been trimmed.
    #[prost(uint64, tag = "5")]
    pub first_offset: u64,
    /// The offset that a log's next entry will get.
    #[prost(uint64, tag = "6")]
    pub next_offset: u64,
    /// The entries that this version added to a log. They end at `next_offset`.
    #[prost(bytes = "bytes", repeated, tag = "7")]
    pub entries: Vec<Bytes>,
    /// The version that last started the TTL.
    #[prost(uint64, tag = "8")]
    pub(crate) renewed_in: u64,
    /// At least this much time has passed since version 1. It only says when receipts may go.
    #[prost(uint64, tag = "9")]
    pub(crate) clock_us: u64,
    /// The receipts of this version's commands, after any that it took over from older versions.
    #[prost(message, repeated, tag = "10")]
    pub(crate) receipts: Vec<Receipt>,
    /// The oldest version that holds a receipt which still counts.
    #[prost(uint64, tag = "11")]
    pub(crate) receipts_from: u64,
    /// The newest version whose receipts have been dropped.
    #[prost(uint64, tag = "12")]
    pub(crate) dropped_through: u64,
    /// The clock of the newest receipt that was dropped for its age.
    #[prost(uint64, optional, tag = "13")]
    pub(crate) dropped_clock_us: Option<u64>,
}

/// A key at one revision.
#[derive(Clone, PartialEq, Eq, Message)]
#[non_exhaustive]
pub struct KeyState {
    /// Counts the key's changes from 1.
    #[prost(uint64, tag = "1")]
    pub revision: u64,
    /// Unset if this revision deleted the key.
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub value: Option<Bytes>,
    /// 0 if it does not expire.
    #[prost(uint32, tag = "3")]
    pub ttl_ms: u32,
}

/// Who holds a lock.
#[derive(Clone, PartialEq, Eq, Message)]
#[non_exhaustive]
pub struct Grant {
    /// The contender that got it.
    #[prost(string, tag = "1")]
    pub holder: String,
    /// The fencing token.
    #[prost(uint64, tag = "2")]
    pub token: u64,
    /// For others to read.
    #[prost(bytes = "bytes", tag = "3")]
    pub value: Bytes,
    /// How long it lasts without a renewal.
    #[prost(uint32, tag = "4")]
    pub ttl_ms: u32,
}

/// What became of a command. A read is always `Applied`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
#[repr(i32)]
pub enum WriteOutcome {
    /// It took effect.
    Applied = 0,
    /// The revision, offset, holder or token was not the one that it needs. Nothing changed.
    Mismatch = 1,
    /// A write with a higher fencing token came first. Nothing changed.
    Fenced = 2,
}

/// A key that exists.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeyEntry {
    /// Counts the key's changes from 1, deletions included.
    pub revision: u64,
    /// Its value.
    pub value: Bytes,
}

/// Tells a command from all others of its chain: a digest of the request id, or a random number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct CommandId(pub u64, pub u64);

/// What became of one command.
#[derive(Clone, PartialEq, Eq, Message)]
pub(crate) struct Receipt {
    #[prost(fixed64, tag = "1")]
    pub id_high: u64,
    #[prost(fixed64, tag = "2")]
    pub id_low: u64,
    #[prost(fixed32, tag = "3")]
    pub checksum: u32,
    #[prost(enumeration = "WriteOutcome", tag = "4")]
    pub outcome: i32,
    /// The key's revision or the grant's token after the command, or 0 if there was none. For a
    /// log, the offset in the answer.
    #[prost(uint64, tag = "5")]
    pub number: u64,
    /// The value that stood in the way of a write to a key, if it is short.
    #[prost(bytes = "bytes", optional, tag = "6")]
    pub value: Option<Bytes>,
    /// Whether it only carries an answer to the command's origin, and is not kept.
    #[prost(bool, tag = "7")]
    pub is_transient: bool,
    /// The version that applied the command, or 0 for the one that holds the receipt.
    #[prost(uint64, tag = "8")]
    pub version: u64,
    /// That version's clock, if `version` is set.
    #[prost(uint64, tag = "9")]
    pub clock_us: u64,
}

impl Receipt {
    pub fn id(&self) -> CommandId {
        CommandId(self.id_high, self.id_low)
    }
}

impl KeyState {
    pub(crate) fn entry(&self) -> Option<KeyEntry> {
        Some(KeyEntry { revision: self.revision, value: self.value.clone()? })
    }
}

impl Version {
    /// Reads the value of a version. The result shares its memory with `value`.
    pub fn from_value(value: &Bytes) -> Result<Self, DecodeError> {
        require(value.len() <= MAX_INPUT_BYTES, "a version is too long")?;
        let version = Self::decode(value.clone())
            .map_err(|_| DecodeError::Invalid("a version is not protobuf"))?;
        let revision = version.key.as_ref().map_or(0, |key| key.revision);
        let counters = [revision, version.next_offset, version.clock_us];
        require(counters.iter().all(|it| *it < MAX_COUNTER), "a version's counter is impossible")?;
        require(
            version.first_offset.max(version.entries.len() as u64) <= version.next_offset,
            "a version's offsets are impossible",
        )?;
        Ok(version)
    }

    /// Like [`from_value`](Self::from_value), and checks that a proposer could have made it for a
    /// chain of this `kind`. Any command can then be applied to it.
    pub fn of_kind(kind: Kind, value: &Bytes) -> Result<Self, DecodeError> {
        let version = Self::from_value(value)?;
        let Self { key, earlier, grant, token, next_offset, receipts, .. } = &version;
        let is_short = |key: &KeyState| key.value.iter().all(|it| it.len() <= MAX_VALUE_BYTES);
        let is_small = |grant: &Grant| {
            grant.holder.len() <= MAX_HOLDER_BYTES && grant.value.len() <= MAX_LOCK_VALUE_BYTES
        };
        let has_no_key = key.is_none() && earlier.is_empty();
        let fits = match kind {
            Kind::Key => grant.is_none() && *next_offset == 0 && key.iter().all(is_short),
            Kind::Lock => {
                has_no_key
                    && *next_offset == 0
                    && *token < MAX_COUNTER
                    && grant.iter().all(is_small)
            }
            Kind::Log => has_no_key && grant.is_none(),
        };
        require(fits, "a version's state is impossible for its kind")?;
        let is_dated = |receipt: &Receipt| receipt.clock_us <= version.clock_us;
        require(receipts.iter().all(is_dated), "a receipt is later than its version")?;
        Ok(version)
    }

    /// The key's states after each of the changes that version `number`, this one, made.
    pub fn key_changes(&self, number: u64) -> impl Iterator<Item = &KeyState> {
        self.earlier.iter().chain(self.key.iter().filter(move |_| self.renewed_in == number))
    }

    /// The offset of the first of [`entries`](Self::entries).
    pub fn entries_offset(&self) -> u64 {
        self.next_offset - self.entries.len() as u64
    }

    /// The TTL of the grant or of the key, if there is one that can expire.
    pub fn ttl_ms(&self) -> Option<u32> {
        let of_key = || self.key.as_ref().map(|key| key.ttl_ms);
        self.grant.as_ref().map(|grant| grant.ttl_ms).or_else(of_key).filter(|ttl_ms| *ttl_ms > 0)
    }

    /// The version that last started the TTL. For a key, that is the one that last changed it.
    pub fn renewed_in(&self) -> u64 {
        self.renewed_in
    }

    /// This version supersedes none from this number on.
    pub fn first_needed(&self) -> u64 {
        self.receipts_from
    }

    /// Whether a member that has this version needs nothing of the older version `number`, which
    /// ended at `next_offset`: no receipt, and no entry of a log. Then it needs none before either.
    pub fn supersedes(&self, number: u64, next_offset: u64) -> bool {
        number < self.receipts_from && next_offset <= self.first_offset
    }
}

/// A head whose grant or key has a TTL.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Expiring {
    /// The lock or the key.
    pub chain: Chain,
    /// The version that last started the TTL.
    pub renewed_in: u64,
    /// The TTL.
    pub ttl_ms: u32,
}

impl Expiring {
    /// What can expire in the `head` of `chain`, if anything.
    pub fn of(chain: &Chain, head: &Version) -> Option<Self> {
        Some(Self { ttl_ms: head.ttl_ms()?, chain: chain.clone(), renewed_in: head.renewed_in })
    }
}
