//! What the sweeping thread waits for: retired prefixes, superseded versions, and a directory that
//! is full.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::{Condvar, Mutex};
use yolmt_core::{Name, Retired};

#[derive(Default)]
pub(super) struct SweepQueue {
    /// The prefixes to sweep, if there is a reason to wake.
    due: Mutex<Option<Retired>>,
    changed: Condvar,
    is_full: AtomicBool,
    /// The heads up to here may have their superseded versions dropped.
    position: AtomicU64,
}

impl SweepQueue {
    pub fn push(&self, prefixes: Vec<Name>) {
        for prefix in prefixes {
            self.due.lock().get_or_insert_default().insert(prefix, 0);
            self.changed.notify_one();
        }
    }

    pub fn wake(&self) {
        self.due.lock().get_or_insert_default();
        self.changed.notify_one();
    }

    pub fn position(&self) -> u64 {
        self.position.load(Relaxed)
    }

    pub fn set_position(&self, position: u64) {
        if self.position.swap(position, Relaxed) != position {
            self.wake();
        }
    }

    pub fn is_full(&self) -> bool {
        self.is_full.load(Relaxed)
    }

    pub fn set_full(&self, is_full: bool) {
        self.is_full.store(is_full, Relaxed);
        if is_full {
            self.wake();
        }
    }

    /// Waits for a reason to wake, though for no more than `pause` while the directory is full.
    pub fn take(&self, pause: Duration) -> Retired {
        let mut due = self.due.lock();
        if self.is_full.load(Relaxed) {
            self.changed.wait_while_for(&mut due, |due| due.is_none(), pause);
        } else {
            self.changed.wait_while(&mut due, |due| due.is_none());
        }
        due.take().unwrap_or_default()
    }
}
