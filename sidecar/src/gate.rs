//! A limit on how much of something is in use.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// A counter with a limit. Nobody waits at it, so unlike a semaphore it needs no lock.
#[derive(Debug)]
pub struct Gate {
    limit: usize,
    used: AtomicUsize,
}

/// A share of a [`Gate`], given back when dropped.
#[derive(Debug)]
pub struct Permit {
    gate: Arc<Gate>,
    amount: usize,
}

impl Gate {
    /// A gate with nothing in use.
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0) })
    }

    /// The limit.
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Takes one, unless all are in use.
    pub fn enter(self: &Arc<Self>) -> Option<Permit> {
        self.take(1, 0)
    }

    /// Takes `amount`, if that leaves at least `headroom`.
    pub fn take(self: &Arc<Self>, amount: usize, headroom: usize) -> Option<Permit> {
        let fits = |used: usize| (used + amount + headroom <= self.limit).then_some(used + amount);
        self.used.fetch_update(Relaxed, Relaxed, fits).ok()?;
        Some(Permit { gate: self.clone(), amount })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.gate.used.fetch_sub(self.amount, Relaxed);
    }
}
