//! A Bloom filter of fixed size, which spares RocksDB the look-ups of new names.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use xxhash_rust::xxh3::xxh3_64;

/// 8 MiB. It passes 1 new name in 300 when it holds 3 million, and more as it fills.
const WORDS: usize = 1 << 20;

/// A name sets four bits of one word, so a look-up costs one cache miss.
///
/// Its users order an insertion before the look-ups that rely on it, with the index's lock.
pub(super) struct Filter(Box<[AtomicU64]>);

impl Filter {
    pub fn new() -> Self {
        Self(std::iter::repeat_with(AtomicU64::default).take(WORDS).collect())
    }

    fn bits(&self, name: &[u8]) -> (&AtomicU64, u64) {
        let hash = xxh3_64(name);
        let bits = [40, 46, 52, 58].iter().fold(0, |bits, shift| bits | 1 << (hash >> shift & 63));
        (&self.0[(hash >> 20) as usize % WORDS], bits)
    }

    pub fn insert(&self, name: &[u8]) {
        let (word, bits) = self.bits(name);
        word.fetch_or(bits, Relaxed);
    }

    pub fn may_hold(&self, name: &[u8]) -> bool {
        let (word, bits) = self.bits(name);
        word.load(Relaxed) & bits == bits
    }
}
