//! The entries of the log. Their encoding is part of
//! [`FORMAT_VERSION`](crate::codec::FORMAT_VERSION).

use bytes::Bytes;

use crate::{
    Name,
    chain::Chain,
    codec::{self, DecodeError, require},
};

/// Defines the entry over given types of name and value, so that the form that owns them and the
/// form that borrows them cannot drift apart.
macro_rules! define_entry {
    ($($lifetime:lifetime)?; $name:ty, $value:ty; $(#[$on_payload:meta])?) => {
        /// Something that stays true for ever, and that every member must learn.
        #[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub enum EntryPayload$(<$lifetime>)? {
            /// An instance is decided.
            Decision {
                /// The instance.
                name: $name,
                /// Its decision.
                value: $value,
            },
            /// Every name under a prefix is closed.
            Retirement($name),
        }

        /// A decision or a retirement, numbered in the order in which this member came to know it.
        #[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub struct LogEntry$(<$lifetime>)? {
            /// From 1.
            pub position: u64,
            /// The peers that are known to have it on disk, and so need not be sent it.
            pub holders: crate::MemberSet,
            /// What it says.
            $(#[$on_payload])?
            pub fact: EntryPayload$(<$lifetime>)?,
        }
    };
}

define_entry!(; Name, Bytes;);

mod borrowed {
    define_entry!('a; &'a [u8], &'a [u8]; #[serde(borrow)]);
}

impl EntryPayload {
    /// Roughly what the entry takes in memory.
    pub fn size_bytes(&self) -> usize {
        const OVERHEAD_BYTES: usize = 128;
        match self {
            Self::Decision { name, value } => OVERHEAD_BYTES + name.len() + value.len(),
            Self::Retirement(prefix) => OVERHEAD_BYTES + prefix.len(),
        }
    }

    /// The chain, the number and the value, if it is the decision of a version.
    pub fn version(&self) -> Option<(&Chain, u64, &Bytes)> {
        let Self::Decision { name, value } = self else { return None };
        name.version().map(|(chain, number)| (chain, number, value))
    }

    /// The instance or the prefix.
    pub(crate) fn name(&self) -> &Name {
        let (Self::Decision { name, .. } | Self::Retirement(name)) = self;
        name
    }

    pub(crate) fn validate(&self) -> Result<(), DecodeError> {
        match self {
            Self::Decision { name, value } => {
                require(value.len() <= name.max_value_bytes(), "a value is too long")
            }
            Self::Retirement(prefix) => require(prefix.version().is_none(), "a prefix is not text"),
        }
    }
}

impl LogEntry {
    /// Reads a list of entries, as [`codec::encode`] writes a slice of them.
    pub fn decode_all(bytes: &[u8]) -> Result<Vec<Self>, DecodeError> {
        let entries: Vec<Self> = codec::decode(bytes)?;
        require(
            entries.is_sorted_by(|a, b| a.position < b.position),
            "log entries are out of order",
        )?;
        entries.iter().try_for_each(|entry| entry.fact.validate())?;
        Ok(entries)
    }

    /// Finds the decision of `name` in such a list, without copying the others.
    pub fn find_decision<'a>(bytes: &'a [u8], name: &str) -> Result<Option<&'a [u8]>, DecodeError> {
        let (count, mut rest) = postcard::take_from_bytes::<usize>(bytes)?;
        for _ in 0..count {
            let (entry, following) = postcard::take_from_bytes::<borrowed::LogEntry<'_>>(rest)?;
            match entry.fact {
                borrowed::EntryPayload::Decision { name: found, value }
                    if found == name.as_bytes() =>
                {
                    return Ok(Some(value));
                }
                _ => rest = following,
            }
        }
        Ok(None)
    }
}
