//! The newest part of the log: all that is not on disk yet, and a little that is.

use std::{collections::VecDeque, hash::BuildHasher};

use foldhash::fast::FixedState;
use hashbrown::HashTable;

use crate::{EntryPayload, LogEntry, MemberSet, Name};

#[derive(Debug)]
pub(super) struct Recent {
    /// The position before the first of `entries`.
    base: u64,
    /// Each with the hash of its name, so that forgetting it reads no name that has gone cold.
    entries: VecDeque<(LogEntry, u64)>,
    /// The positions of the decisions, by name. Nothing walks it.
    positions: HashTable<u64>,
    hasher: FixedState,
    size_bytes: usize,
}

impl Recent {
    pub fn new(base: u64, seed: u64) -> Self {
        Self {
            base,
            entries: VecDeque::new(),
            positions: HashTable::new(),
            hasher: FixedState::with_seed(seed),
            size_bytes: 0,
        }
    }

    pub fn last_position(&self) -> u64 {
        self.base + self.entries.len() as u64
    }

    /// Returns the entry's position. A decision must be new to the log.
    pub fn append(&mut self, payload: EntryPayload, holders: MemberSet) -> u64 {
        let (position, mut hash) = (self.last_position() + 1, 0);
        if let EntryPayload::Decision { name, .. } = &payload {
            hash = self.hasher.hash_one(name);
            let hash_at = |position: &u64| self.entries[(position - self.base - 1) as usize].1;
            self.positions.insert_unique(hash, position, hash_at);
        }
        self.size_bytes += payload.size_bytes();
        self.entries.push_back((LogEntry { position, holders, fact: payload }, hash));
        position
    }

    fn find(&self, name: &Name) -> Option<usize> {
        let index = |position: &u64| (position - self.base - 1) as usize;
        let hash = self.hasher.hash_one(name);
        let is_it = |position: &u64| match &self.entries[index(position)] {
            (LogEntry { fact: EntryPayload::Decision { name: held, .. }, .. }, held_hash) => {
                *held_hash == hash && held == name
            }
            _ => false,
        };
        self.positions.find(hash, is_it).map(index)
    }

    pub fn decision(&self, name: &Name) -> Option<&LogEntry> {
        self.find(name).map(|index| &self.entries[index].0)
    }

    pub fn last(&self) -> Option<&LogEntry> {
        self.entries.back().map(|(entry, _)| entry)
    }

    pub fn decision_mut(&mut self, name: &Name) -> Option<&mut LogEntry> {
        self.find(name).map(|index| &mut self.entries[index].0)
    }

    /// The entries after `position`, if all of them are in memory.
    pub fn after(&self, position: u64) -> Option<impl Iterator<Item = &LogEntry>> {
        let start = position.checked_sub(self.base)?.min(self.entries.len() as u64);
        Some(self.entries.range(start as usize..).map(|(entry, _)| entry))
    }

    /// Notes that `holders` have the entries after `position`, which are in memory.
    pub fn add_holders(&mut self, position: u64, holders: MemberSet) {
        for (entry, _) in self.entries.range_mut((position - self.base) as usize..) {
            entry.holders = entry.holders.union(holders);
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// Forgets the oldest entries, but none after `durable`, until `max_bytes` are left.
    pub fn trim(&mut self, durable: u64, max_bytes: usize) {
        while self.size_bytes > max_bytes && self.base < durable {
            let Some((entry, hash)) = self.entries.pop_front() else { break };
            self.base = entry.position;
            self.size_bytes -= entry.fact.size_bytes();
            if let Ok(found) = self.positions.find_entry(hash, |held| *held == entry.position) {
                found.remove();
            }
        }
    }
}
