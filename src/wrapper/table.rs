//! The open instances, and queues of them.

use std::collections::VecDeque;

use slotmap::SlotMap;

use super::Instance;
use crate::{Name, name::NameMap};

slotmap::new_key_type! {
    /// Names an open instance, and nothing once that is closed.
    pub(crate) struct InstanceKey;
}

#[derive(Debug)]
pub(crate) struct Instances {
    slots: SlotMap<InstanceKey, Box<Instance>>,
    keys: NameMap<InstanceKey>,
    size_bytes: usize,
    opened: u64,
}

impl Instances {
    pub fn new(seed: u64) -> Self {
        Self { slots: SlotMap::with_key(), keys: Name::map(seed), size_bytes: 0, opened: 0 }
    }

    pub fn insert(&mut self, mut instance: Instance) -> InstanceKey {
        instance.ordinal = self.opened;
        self.opened += 1;
        self.size_bytes += instance.size_bytes();
        let name = instance.name.clone();
        let key = self.slots.insert(Box::new(instance));
        assert!(self.keys.insert(name, key).is_none(), "an instance is open at most once");
        key
    }

    pub fn remove(&mut self, key: InstanceKey) -> Option<Box<Instance>> {
        let instance = self.slots.remove(key)?;
        self.keys.swap_remove(&instance.name);
        self.size_bytes -= instance.size_bytes();
        Some(instance)
    }

    pub fn find(&self, name: &Name) -> Option<InstanceKey> {
        self.keys.get(name).copied()
    }

    pub fn get_mut(&mut self, key: InstanceKey) -> Option<&mut Instance> {
        self.slots.get_mut(key).map(Box::as_mut)
    }

    pub fn keys(&self) -> Vec<InstanceKey> {
        self.keys.values().copied().collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (InstanceKey, &Instance)> {
        self.keys.values().map(|key| (*key, &self[*key]))
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// The ordinal that the next instance gets.
    pub fn next_ordinal(&self) -> u64 {
        self.opened
    }
}

impl std::ops::Index<InstanceKey> for Instances {
    type Output = Instance;

    fn index(&self, key: InstanceKey) -> &Instance {
        &self.slots[key]
    }
}

impl std::ops::IndexMut<InstanceKey> for Instances {
    fn index_mut(&mut self, key: InstanceKey) -> &mut Instance {
        &mut self.slots[key]
    }
}

/// Instances in the order in which they came, each with the tick at which it did.
///
/// Users add an open instance at most once. Closed ones are shed as the queue grows, so its
/// length follows the number of open instances even if nobody reads it.
#[derive(Debug, Default)]
pub(crate) struct Queue(VecDeque<(InstanceKey, u64)>);

impl Queue {
    pub fn push(&mut self, key: InstanceKey, now: u64, instances: &Instances) {
        if self.0.len() > 2 * instances.len() + 64 {
            self.0.retain(|(key, _)| instances.slots.contains_key(*key));
        }
        self.0.push_back((key, now));
    }

    /// The first instance that is still open.
    pub fn pop(&mut self, instances: &Instances) -> Option<InstanceKey> {
        self.pop_before(u64::MAX, instances)
    }

    /// The first instance that is still open, if it came before the tick `before`.
    pub fn pop_before(&mut self, before: u64, instances: &Instances) -> Option<InstanceKey> {
        while self.0.front()?.1 < before {
            let (key, _) = self.0.pop_front()?;
            if instances.slots.contains_key(key) {
                return Some(key);
            }
        }
        None
    }

    /// Takes out the open instances that are in the queue now.
    pub fn take(&mut self, instances: &Instances) -> Vec<InstanceKey> {
        std::iter::from_fn(|| self.pop(instances)).collect()
    }

    /// Counts closed instances too.
    pub fn len(&self) -> usize {
        self.0.len()
    }
}
