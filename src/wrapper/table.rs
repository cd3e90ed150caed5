//! The open instances, and queues of them.

use std::collections::VecDeque;

use slotmap::{SecondaryMap, SlotMap};

use super::instance::Instance;
use crate::{Name, name::NameMap};

slotmap::new_key_type! {
    /// Names an open instance, and nothing once that is closed.
    pub(crate) struct InstanceKey;
}

/// What one part knows of each open instance. The entry of a closed instance need not be removed,
/// since the next instance to open takes its place. Keep `T` small: every decision touches it, and
/// cache misses are much of what a decision costs.
pub(crate) type PerInstance<T> = SecondaryMap<InstanceKey, T>;

#[derive(Debug)]
pub(crate) struct Instances {
    slots: SlotMap<InstanceKey, Box<Instance>>,
    keys: NameMap<InstanceKey>,
    size_bytes: usize,
}

impl Instances {
    pub fn new(seed: u64) -> Self {
        Self { slots: SlotMap::with_key(), keys: Name::map(seed), size_bytes: 0 }
    }

    pub fn insert(&mut self, instance: Instance) -> InstanceKey {
        self.size_bytes += instance.size_bytes();
        let name = instance.name().clone();
        let key = self.slots.insert(Box::new(instance));
        assert!(self.keys.insert(name, key).is_none(), "an instance is open at most once");
        key
    }

    pub fn remove(&mut self, key: InstanceKey) -> Box<Instance> {
        let instance = self.slots.remove(key).expect("only an open instance is closed");
        self.keys.swap_remove(instance.name());
        self.size_bytes -= instance.size_bytes();
        instance
    }

    pub fn find(&self, name: &Name) -> Option<InstanceKey> {
        self.keys.get(name).copied()
    }

    pub fn is_open(&self, key: InstanceKey) -> bool {
        self.slots.contains_key(key)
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

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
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

/// Instances in the order in which they came. A `Queue<u64>` also has the tick at which each did.
///
/// Users add an open instance at most once. Closed ones are shed as the queue grows, so its
/// length follows the number of open instances even if nobody reads it.
#[derive(Debug, Default)]
pub(crate) struct Queue<Tick = ()>(VecDeque<(InstanceKey, Tick)>);

impl<Tick> Queue<Tick> {
    pub fn push_at(&mut self, key: InstanceKey, now: Tick, instances: &Instances) {
        if self.0.len() > 2 * instances.len() + 64 {
            self.0.retain(|(key, _)| instances.is_open(*key));
        }
        self.0.push_back((key, now));
    }

    /// Counts closed instances too.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Queue {
    pub fn push(&mut self, key: InstanceKey, instances: &Instances) {
        self.push_at(key, (), instances);
    }

    /// The first instance that is still open.
    pub fn pop(&mut self, instances: &Instances) -> Option<InstanceKey> {
        std::iter::from_fn(|| self.0.pop_front().map(|(key, ())| key))
            .find(|key| instances.is_open(*key))
    }

    /// Takes out the open instances that are in the queue now.
    pub fn take(&mut self, instances: &Instances) -> Vec<InstanceKey> {
        std::iter::from_fn(|| self.pop(instances)).collect()
    }
}

impl Queue<u64> {
    /// The first instance that is still open, if it came before the tick `before`.
    pub fn pop_before(&mut self, before: u64, instances: &Instances) -> Option<InstanceKey> {
        while self.0.front()?.1 < before {
            let (key, _) = self.0.pop_front()?;
            if instances.is_open(key) {
                return Some(key);
            }
        }
        None
    }
}
