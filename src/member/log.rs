//! The newest part of the log: all that is not on disk yet, and a little that is.

use std::collections::VecDeque;

use crate::{Fact, LogEntry, MemberSet, Name, name::NameMap};

#[derive(Debug)]
pub(super) struct Log {
    /// The position before the first of `entries`.
    base: u64,
    entries: VecDeque<LogEntry>,
    positions: NameMap<u64>,
    size_bytes: usize,
}

impl Log {
    pub fn new(head: u64, seed: u64) -> Self {
        Self { base: head, entries: VecDeque::new(), positions: Name::map(seed), size_bytes: 0 }
    }

    /// The last position.
    pub fn tip(&self) -> u64 {
        self.base + self.entries.len() as u64
    }

    /// Returns the fact's position.
    pub fn append(&mut self, fact: Fact, holders: MemberSet) -> u64 {
        let position = self.tip() + 1;
        if let Fact::Decision { name, .. } = &fact {
            self.positions.insert(name.clone(), position);
        }
        self.size_bytes += fact.size_bytes();
        self.entries.push_back(LogEntry { position, holders, fact });
        position
    }

    pub fn holds(&self, name: &Name) -> bool {
        self.positions.contains_key(name)
    }

    pub fn decision_mut(&mut self, name: &Name) -> Option<&mut LogEntry> {
        let position = *self.positions.get(name)?;
        self.entries.get_mut((position - self.base - 1) as usize)
    }

    /// The entries after `position`, if all of them are in memory.
    pub fn after(&self, position: u64) -> Option<impl Iterator<Item = &LogEntry>> {
        let start = position.checked_sub(self.base)?.min(self.entries.len() as u64);
        Some(self.entries.range(start as usize..))
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// Forgets the oldest entries, but none after `durable`, until `max_bytes` are left.
    pub fn trim(&mut self, durable: u64, max_bytes: usize) {
        while self.size_bytes > max_bytes && self.base < durable {
            let Some(entry) = self.entries.pop_front() else { break };
            self.base = entry.position;
            self.size_bytes -= entry.fact.size_bytes();
            if let Fact::Decision { name, .. } = &entry.fact {
                self.positions.swap_remove(name);
            }
        }
    }
}
