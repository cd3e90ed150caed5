//! A Bloom filter of fixed size, which saves RocksDB the look-ups of new names.

/// 8 MiB. It passes 1 new name in 300 when it holds 3 million, and more as it fills.
const WORDS: usize = 1 << 20;

/// A name's hash sets four bits of one word, so a look-up costs one cache miss.
pub(super) struct Filter(Box<[u64; WORDS]>);

impl Filter {
    pub fn new() -> Self {
        Self(vec![0; WORDS].try_into().expect("it has that length"))
    }

    fn bits(hash: u64) -> (usize, u64) {
        let bits = [40, 46, 52, 58].iter().fold(0, |bits, shift| bits | 1 << (hash >> shift & 63));
        ((hash >> 20) as usize % WORDS, bits)
    }

    /// Takes many at once, so that their cache misses overlap.
    pub fn insert(&mut self, hashes: impl IntoIterator<Item = u64>) {
        for (word, bits) in hashes.into_iter().map(Self::bits) {
            self.0[word] |= bits;
        }
    }

    pub fn may_hold(&self, hash: u64) -> bool {
        let (word, bits) = Self::bits(hash);
        self.0[word] & bits == bits
    }
}
