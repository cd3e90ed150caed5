//! The requests that wait for something to happen to an instance.

use std::collections::BTreeMap;

use crate::{Name, RequestId, name::NameMap};

/// What ends a wait, besides the decision.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    Decision,
    /// The instance reaching the disk.
    Stored,
    /// The replies to this read probe.
    Read(u64),
}

/// Most names have one waiter, which needs no allocation; some have many thousands.
#[derive(Debug, Default)]
pub(super) struct Waiting {
    first: Option<(RequestId, Wait)>,
    others: BTreeMap<RequestId, Wait>,
}

impl Waiting {
    fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.others.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (RequestId, Wait)> {
        self.first.into_iter().chain(self.others.iter().map(|(id, wait)| (*id, *wait)))
    }
}

#[derive(Debug)]
pub(super) struct Waiters {
    by_name: NameMap<Waiting>,
    count: usize,
}

impl Waiters {
    pub fn new(seed: u64) -> Self {
        Self { by_name: Name::map(seed), count: 0 }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn get(&self, name: &Name) -> Option<&Waiting> {
        self.by_name.get(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.by_name.keys()
    }

    pub fn insert(&mut self, name: Name, id: RequestId, wait: Wait) {
        let waiting = self.by_name.entry(name).or_default();
        self.count -= waiting.len();
        if waiting.first.is_none() {
            waiting.first = Some((id, wait));
        } else {
            waiting.others.insert(id, wait);
        }
        self.count += waiting.len();
    }

    pub fn remove(&mut self, name: &Name, id: RequestId) -> Option<Wait> {
        let waiting = self.by_name.get_mut(name)?;
        let first = waiting.first.take_if(|(first, _)| *first == id);
        let wait = first.map(|(_, wait)| wait).or_else(|| waiting.others.remove(&id))?;
        self.count -= 1;
        if waiting.len() == 0 {
            self.by_name.swap_remove(name);
        }
        Some(wait)
    }

    pub fn remove_all(&mut self, name: &Name) -> Option<Waiting> {
        let waiting = self.by_name.swap_remove(name)?;
        self.count -= waiting.len();
        Some(waiting)
    }
}
