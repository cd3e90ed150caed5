//! A disk in memory, for the simulator and as the model that the real store is tested against.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{
    Batch, EntryPayload, HardState, InstanceRecord, LogEntry, LogPage, LogReadError, Recovered,
    StoredLog,
};
use crate::{Identity, Name, Retired};

/// A member's data directory. A clone is a copy of the directory.
#[derive(Debug, Clone)]
pub struct MemoryStore {
    hard_state: HardState,
    open: BTreeMap<Name, InstanceRecord>,
    decisions: BTreeMap<Name, Bytes>,
    log: BTreeMap<u64, LogEntry>,
    retired: Retired,
}

impl MemoryStore {
    /// An empty directory.
    pub fn new(identity: Identity, member_count: u32) -> Self {
        Self {
            hard_state: HardState::new(identity, member_count),
            open: BTreeMap::new(),
            decisions: BTreeMap::new(),
            log: BTreeMap::new(),
            retired: Retired::default(),
        }
    }

    /// Applies a batch.
    pub fn apply(&mut self, batch: &Batch) {
        self.hard_state.clone_from(&batch.ledger);
        self.open.extend(batch.open.iter().cloned());
        for name in &batch.closed {
            self.open.remove(name);
        }
        for entry in &batch.log {
            match &entry.fact {
                EntryPayload::Decision { name, value } => {
                    drop(self.decisions.insert(name.clone(), value.clone()))
                }
                EntryPayload::Retirement(prefix) => {
                    drop(self.retired.insert(prefix.clone(), entry.position))
                }
            }
            self.log.insert(entry.position, entry.clone());
        }
    }

    /// Drops retired decisions. See [`StoredLog`] for when that is allowed.
    pub fn sweep(&mut self) {
        let is_kept = |name: &Name| self.retired.covering(name).is_none();
        self.decisions.retain(|name, _| is_kept(name));
        self.log.retain(|_, entry| match &entry.fact {
            EntryPayload::Decision { name, .. } => is_kept(name),
            EntryPayload::Retirement(_) => true,
        });
    }

    /// What a member would load.
    pub fn recover(&self) -> Recovered {
        Recovered {
            ledger: self.hard_state.clone(),
            instances: self.open.clone().into_iter().collect(),
            retired: self.retired.prefixes().cloned().collect(),
        }
    }

    /// The stored hard state.
    pub fn hard_state(&self) -> &HardState {
        &self.hard_state
    }

    /// The open instances.
    pub fn open(&self) -> &BTreeMap<Name, InstanceRecord> {
        &self.open
    }

    /// The decisions that have not been swept.
    pub fn decisions(&self) -> &BTreeMap<Name, Bytes> {
        &self.decisions
    }

    /// The retired prefixes.
    pub fn retired(&self) -> &Retired {
        &self.retired
    }
}

impl StoredLog for MemoryStore {
    fn decision(&self, name: &Name) -> Result<Option<Bytes>, LogReadError> {
        Ok(self.decisions.get(name).cloned())
    }

    fn log(&self, after: u64, upto: u64, max_bytes: usize) -> Result<LogPage, LogReadError> {
        let entries = self.log.range(after.saturating_add(1)..).map(|(_, entry)| entry.clone());
        Ok(LogPage::collect(entries, upto, max_bytes))
    }
}
