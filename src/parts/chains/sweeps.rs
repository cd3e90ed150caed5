//! Says when the store may drop superseded versions.
//!
//! That leaves gaps in the log, and a member that copies it needs the heads which explain them.
//! So the position up to which heads count is moved only now and then, and a peer that is catching
//! up gets the time to reach it.

use crate::Config;

#[derive(Debug)]
pub(crate) struct Sweeps {
    interval_ticks: u64,
    /// Whether a version has been logged since the position last moved.
    has_garbage: bool,
    moved_at: u64,
}

impl Sweeps {
    /// A peer that is behind holds the position back for at most this many intervals.
    const MAX_WAIT_INTERVALS: u64 = 30;

    pub fn new(config: &Config) -> Self {
        Self { interval_ticks: 2 * config.patience_ticks, has_garbage: false, moved_at: 0 }
    }

    pub fn version_logged(&mut self) {
        self.has_garbage = true;
    }

    /// Returns whether the position should move to the end of the log now.
    pub fn tick(&mut self, now: u64, have_peers_reached_it: impl FnOnce() -> bool) -> bool {
        let intervals = (now - self.moved_at) / self.interval_ticks.max(1);
        let is_due = self.has_garbage
            && intervals > 0
            && (intervals >= Self::MAX_WAIT_INTERVALS || have_peers_reached_it());
        if is_due {
            (self.has_garbage, self.moved_at) = (false, now);
        }
        is_due
    }

    pub fn is_idle(&self) -> bool {
        !self.has_garbage
    }
}
