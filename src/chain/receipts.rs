//! The receipts of one chain that still count.
//!
//! A version holds only the receipts of its own commands, and names the oldest version whose
//! receipts count. Members keep the versions from there on, and a proposer gathers them here. When
//! the receipts are few, or far smaller than the versions that hold them, a new version takes them
//! over, and the older ones can go.

use std::collections::VecDeque;

use foldhash::fast::FixedState;
use hashbrown::HashMap;
use prost::Message;

use super::{ChainConfig, CommandId, Receipt, Version};
use crate::limits::MAX_INPUT_BYTES;

/// A version always takes over receipts of up to this size.
const FEW_BYTES: usize = 256;

/// It takes over more if that frees this many times their size.
const TAKE_OVER_FACTOR: usize = 8;

#[derive(Debug)]
struct Kept {
    /// With its version and clock filled in.
    receipt: Receipt,
    /// The version that holds it.
    held_in: u64,
    /// What `version_bytes` was before that version.
    bytes_before: usize,
}

#[derive(Debug)]
pub(crate) struct Receipts {
    /// The newest version that has been added.
    through: u64,
    kept: VecDeque<Kept>,
    /// Each one's place in `kept`, counting the `dropped_count` that have left it. Nothing walks it.
    places: HashMap<CommandId, usize, FixedState>,
    dropped_count: usize,
    /// The encoded size of `kept`.
    size_bytes: usize,
    /// The size of all versions that have been added.
    version_bytes: usize,
}

/// Its size as a field of a version.
fn size_bytes(receipt: &Receipt) -> usize {
    receipt.encoded_len() + 3
}

impl Receipts {
    pub fn new(seed: u64) -> Self {
        Self {
            through: 0,
            kept: VecDeque::new(),
            places: HashMap::with_hasher(FixedState::with_seed(seed)),
            dropped_count: 0,
            size_bytes: 0,
            version_bytes: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.kept.len()
    }

    pub fn get(&self, id: CommandId) -> Option<&Receipt> {
        self.places.get(&id).map(|place| &self.kept[place - self.dropped_count].receipt)
    }

    /// The version to add next on the way to the `head` of this number, if any.
    pub fn next_needed(&mut self, number: u64, head: &Version) -> Option<u64> {
        if self.through + 1 < head.receipts_from {
            self.drop_oldest(self.kept.len());
            self.through = head.receipts_from - 1;
        }
        (self.through < number).then_some(self.through + 1)
    }

    /// Adds the version that [`next_needed`](Self::next_needed) named, of `value_bytes`.
    pub fn add(&mut self, version: &Version, value_bytes: usize) {
        self.through += 1;
        let is_dropped = |kept: &Kept| {
            kept.receipt.version <= version.dropped_through || kept.held_in < version.receipts_from
        };
        self.drop_oldest(self.kept.partition_point(is_dropped));
        for receipt in version.receipts.iter().filter(|receipt| !receipt.is_transient) {
            let mut receipt = receipt.clone();
            if receipt.version == 0 {
                (receipt.version, receipt.clock_us) = (self.through, version.clock_us);
            }
            // A slice would keep the whole version alive.
            receipt.value = receipt.value.map(|value| value.to_vec().into());
            self.size_bytes += size_bytes(&receipt);
            self.places.insert(receipt.id(), self.dropped_count + self.kept.len());
            let (held_in, bytes_before) = (self.through, self.version_bytes);
            self.kept.push_back(Kept { receipt, held_in, bytes_before });
        }
        self.version_bytes += value_bytes;
    }

    fn drop_oldest(&mut self, count: usize) {
        for Kept { receipt, .. } in self.kept.drain(..count) {
            self.places.remove(&receipt.id());
            self.size_bytes -= size_bytes(&receipt);
        }
        self.dropped_count += count;
    }

    /// The size of the versions that are kept for these receipts.
    pub fn held_bytes(&self) -> usize {
        self.held_bytes_from(0)
    }

    fn held_bytes_from(&self, place: usize) -> usize {
        self.kept.get(place).map_or(0, |kept| self.version_bytes - kept.bytes_before)
    }

    /// Says in the `next` version which receipts go on counting, and where they are. Unless it
    /// `may_free` the older versions, it takes over nothing.
    pub fn pass_on(&self, next: &mut Version, may_free: bool, config: &ChainConfig) {
        let is_old = |kept: &Kept| kept.receipt.clock_us + config.retention_us() < next.clock_us;
        let old_count = self.kept.partition_point(is_old);
        if let Some(newest) = old_count.checked_sub(1) {
            next.dropped_clock_us = Some(self.kept[newest].receipt.clock_us);
        }
        let excess_count = self.kept.len().saturating_sub(config.max_receipts);
        if let Some(newest) = old_count.max(excess_count).checked_sub(1) {
            next.dropped_through = self.kept[newest].receipt.version;
        }
        let first = self.kept.partition_point(|kept| kept.receipt.version <= next.dropped_through);
        let dropped_bytes: usize = self.kept.range(..first).map(|it| size_bytes(&it.receipt)).sum();
        let left_bytes = self.size_bytes - dropped_bytes;
        let is_worthwhile =
            left_bytes <= FEW_BYTES || TAKE_OVER_FACTOR * left_bytes <= self.held_bytes_from(first);
        next.receipts_from = self.through + 1;
        if may_free && is_worthwhile && next.encoded_len() + left_bytes <= MAX_INPUT_BYTES {
            next.receipts.splice(..0, self.kept.range(first..).map(|kept| kept.receipt.clone()));
        } else if let Some(oldest) = self.kept.get(first) {
            next.receipts_from = oldest.held_in;
        }
    }
}
