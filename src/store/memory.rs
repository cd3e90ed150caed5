//! A disk in memory, for the simulator and as the model that the real store is tested against.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{
    Batch, EntryPayload, HardState, InstanceRecord, LogEntry, LogPage, LogReadError, Recovered,
    StoredLog,
};
use crate::{
    Identity, Name, Retired,
    chain::{Chain, Expiring, Version},
};

/// A member's data directory. A clone is a copy of the directory.
#[derive(Debug, Clone)]
pub struct MemoryStore {
    hard_state: HardState,
    cluster_id: Option<Identity>,
    open: BTreeMap<Name, InstanceRecord>,
    decisions: BTreeMap<Name, Bytes>,
    log: BTreeMap<u64, LogEntry>,
    retired: Retired,
    /// The position of every version, by chain and number. It is set once one has been stored.
    versions: Option<BTreeMap<Chain, BTreeMap<u64, u64>>>,
}

impl MemoryStore {
    /// An empty directory.
    pub fn new(identity: Identity, member_count: u32) -> Self {
        Self {
            hard_state: HardState::new(identity, member_count),
            cluster_id: None,
            open: BTreeMap::new(),
            decisions: BTreeMap::new(),
            log: BTreeMap::new(),
            retired: Retired::default(),
            versions: None,
        }
    }

    /// Applies a batch.
    pub fn apply(&mut self, batch: &Batch) {
        self.hard_state.clone_from(&batch.ledger);
        self.open.extend(batch.open.iter().cloned());
        for name in &batch.closed {
            self.open.remove(name);
        }
        if batch.open.iter().any(|(name, _)| name.version().is_some()) {
            self.versions.get_or_insert_default();
        }
        for entry in &batch.log {
            if let Some((chain, number, _)) = entry.fact.version() {
                let versions = self.versions.get_or_insert_default();
                versions.entry(chain.clone()).or_default().insert(number, entry.position);
            }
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

    /// Drops retired decisions and superseded versions. See [`StoredLog`] for when that is allowed.
    pub fn sweep(&mut self) {
        self.sweep_versions(self.hard_state.last_retirement);
        let is_kept = |name: &Name| self.retired.covering(name).is_none();
        self.versions.iter_mut().for_each(|all| all.retain(|chain, _| is_kept(chain.name())));
        self.decisions.retain(|name, _| is_kept(name));
        self.log.retain(|_, entry| match &entry.fact {
            EntryPayload::Decision { name, .. } => is_kept(name),
            EntryPayload::Retirement(_) => true,
        });
    }

    /// Drops the versions that the heads up to `position` supersede.
    pub(crate) fn sweep_versions(&mut self, position: u64) {
        for (chain, versions) in self.versions.iter_mut().flatten() {
            let head = versions.values().rev().find(|at| **at <= position);
            let Some(head) = head.map(|at| decoded(&self.log[at])) else { continue };
            versions.retain(|number, at| {
                let is_kept = !head.supersedes(*number, decoded(&self.log[at]).next_offset);
                if !is_kept {
                    self.log.remove(at);
                    self.decisions.remove(&chain.version(*number));
                }
                is_kept
            });
        }
    }

    fn head_entry(&self, chain: &Chain) -> Option<&LogEntry> {
        Some(&self.log[self.versions.as_ref()?.get(chain)?.values().next_back()?])
    }

    /// The number of the highest stored version of `chain`, or 0.
    pub(crate) fn head_number(&self, chain: &Chain) -> u64 {
        self.head_entry(chain).and_then(|entry| entry.fact.version()).map_or(0, |it| it.1)
    }

    /// Whether the store has the decision of `name`, or an entry that makes it needless.
    pub(crate) fn holds(&self, name: &Name, value: &Bytes) -> bool {
        let is_superseded = |(chain, number)| {
            let next_offset = Version::from_value(value).map_or(0, |it| it.next_offset);
            self.head_entry(chain).is_some_and(|head| decoded(head).supersedes(number, next_offset))
        };
        self.decisions.contains_key(name)
            || self.retired.covering(name).is_some()
            || name.version().is_some_and(is_superseded)
    }

    /// Whether the store has an entry that ends the instance `name`.
    pub(crate) fn closes(&self, name: &Name) -> bool {
        self.decisions.contains_key(name)
            || self.retired.covering(name).is_some()
            || name.version().is_some_and(|(chain, number)| number <= self.head_number(chain))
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

    /// The cluster's identity, if it is stored.
    pub fn cluster_id(&self) -> Option<Identity> {
        self.cluster_id
    }

    /// Stores the cluster's identity.
    pub fn set_cluster_id(&mut self, id: Identity) {
        self.cluster_id = Some(id);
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

    fn head(&self, chain: &Chain) -> Result<Option<LogEntry>, LogReadError> {
        Ok(self.head_entry(chain).cloned())
    }

    fn chains(&self) -> Result<Option<Vec<Expiring>>, LogReadError> {
        let expiring = |chain: &Chain| Expiring::of(chain, &decoded(self.head_entry(chain)?));
        Ok(self.versions.as_ref().map(|all| all.keys().filter_map(expiring).collect()))
    }
}

fn decoded(entry: &LogEntry) -> Version {
    let (.., value) = entry.fact.version().expect("the entry is a version");
    Version::from_value(value).expect("a member logs no version that it cannot read")
}
