//! What reads and listings of keys return.

use bytes::Bytes;
use yolmt_proto::v1;

/// A key that exists, and its value.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyEntry {
    /// The key's name.
    pub key: String,
    /// Its value.
    pub value: Bytes,
    /// Counts the key's changes from 1, deletions included, so it never repeats.
    pub revision: u64,
}

impl KeyEntry {
    pub(crate) fn from_wire(wire: v1::KeyEntry) -> Self {
        Self { key: wire.key, value: wire.value, revision: wire.revision }
    }
}
