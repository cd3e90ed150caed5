//! Where the sweep of a chain begins.
//!
//! RocksDB steps over deleted keys one by one until a compaction drops them. So a sweep that began
//! at version 1 each time would cost more with every version that a busy chain has ever had.

use std::collections::HashMap;

use xxhash_rust::xxh3::xxh3_128;
use yolmt_core::chain::Chain;

/// At this many chains all are forgotten, which costs each one slow sweep.
const MAX_CHAINS: usize = 50_000;

/// A chain that has lost no version is not worth remembering.
const MIN_START: u64 = 2;

/// For some chains, a number below which the swept part of the log has no version of them. They go
/// by a digest of their names, which bounds the memory.
#[derive(Default)]
pub(super) struct SweepStarts(HashMap<u128, u64>);

impl SweepStarts {
    /// Returns the start, and forgets it.
    pub fn take(&mut self, chain: &Chain) -> u64 {
        self.0.remove(&xxh3_128(&chain.encode())).unwrap_or(1)
    }

    pub fn set(&mut self, chain: &Chain, start: u64) {
        if start >= MIN_START {
            if self.0.len() >= MAX_CHAINS {
                self.0.clear();
            }
            self.0.insert(xxh3_128(&chain.encode()), start);
        }
    }
}
