//! The value of an entry of the index.

use yolmt_core::codec;

use super::StorageError;

/// Where a decision is: its position, and how far on its chunk's key lies.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub(super) struct Location {
    pub position: u64,
    to_chunk: u64,
}

impl Location {
    pub fn new(position: u64, chunk_key: u64) -> Self {
        Self { position, to_chunk: chunk_key.wrapping_sub(position) }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, StorageError> {
        codec::decode(bytes).map_err(|error| StorageError::corrupt("index entry", error))
    }

    pub fn chunk_key(self) -> [u8; 8] {
        self.position.wrapping_add(self.to_chunk).to_be_bytes()
    }
}
