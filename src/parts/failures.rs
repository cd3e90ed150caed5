//! The last failed step of each open instance. It is kept only to be shown.

use std::collections::BTreeMap;

use crate::{algorithm::StepFailure, inspection::LastFailure, wrapper::InstanceKey};

#[derive(Debug)]
struct Failed {
    failure: StepFailure,
    at_us: u64,
    count: u64,
}

/// It holds at most one entry for each open instance.
#[derive(Debug, Default)]
pub(crate) struct Failures(BTreeMap<InstanceKey, Failed>);

impl Failures {
    pub fn failed(&mut self, key: InstanceKey, failure: StepFailure, time_us: u64) {
        let count = self.0.get(&key).map_or(0, |earlier| earlier.count) + 1;
        self.0.insert(key, Failed { failure, at_us: time_us, count });
    }

    pub fn closed(&mut self, key: InstanceKey) {
        self.0.remove(&key);
    }

    pub fn last(&self, key: InstanceKey, persists: bool, time_us: u64) -> Option<LastFailure> {
        let Failed { failure, at_us, count } = self.0.get(&key)?;
        let age_us = time_us.saturating_sub(*at_us);
        Some(LastFailure { failure: failure.clone(), age_us, count: *count, persists })
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }
}
