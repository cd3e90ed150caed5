//! The revisions that a watch has last sent of some keys.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    mem,
};

/// It knows of at least this many keys, the most recent ones, and at most twice as many.
const GENERATION_KEYS: usize = 1024;

/// Keys are held as keyed hashes, so that long names cost no more than short ones.
#[derive(Default)]
pub struct SentRevisions {
    hasher: RandomState,
    newer: HashMap<u64, u64>,
    older: HashMap<u64, u64>,
}

impl SentRevisions {
    pub fn digest(&self, key: &str) -> u64 {
        self.hasher.hash_one(key)
    }

    /// 0 if the key is unknown.
    pub fn revision(&self, digest: u64) -> u64 {
        self.newer.get(&digest).or_else(|| self.older.get(&digest)).copied().unwrap_or(0)
    }

    pub fn note(&mut self, digest: u64, revision: u64) {
        self.newer.insert(digest, revision);
        if self.newer.len() >= GENERATION_KEYS {
            self.older = mem::take(&mut self.newer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recent_keys_are_known_and_old_ones_are_forgotten() {
        let (mut sent, count) = (SentRevisions::default(), 5 * GENERATION_KEYS as u64 / 2);
        (1..=count).for_each(|key| sent.note(key, key));
        assert!((0..GENERATION_KEYS as u64).all(|age| sent.revision(count - age) == count - age));
        assert_eq!(sent.revision(1), 0);
    }
}
