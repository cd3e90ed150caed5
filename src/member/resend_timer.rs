//! When to take what was sent to a peer for lost.
//!
//! On a slow link a frame may be under way for many seconds, and a copy would only slow the link
//! further. So frames carry the sender's tick, and the peer echoes the newest that it has heard.
//! The wait for an acknowledgement begins when the echo shows that a later frame has arrived.

use std::collections::VecDeque;

use crate::Extension;

#[derive(Debug, Default)]
pub(super) struct ResendTimer {
    /// The tick of the peer's newest frame.
    peer_tick: Option<u64>,
    /// The frames made before this tick are no longer under way. A peer that sends no extension
    /// cannot say, and is taken to hear everything at once.
    arrived_before: Option<u64>,
    /// What `arrived_before` was on each of the latest ticks, oldest first.
    history: VecDeque<u64>,
    overdue_before: u64,
}

impl ResendTimer {
    pub fn heard(&mut self, extension: Option<&Extension>, now: u64) {
        self.peer_tick = extension.map(|extension| extension.tick);
        // An echo of this member's previous run may lie in the future.
        self.arrived_before = extension.map(|extension| {
            extension.echo.map(|echo| echo.min(now)).or(self.arrived_before).unwrap_or(0)
        });
    }

    pub fn tick(&mut self, now: u64, resend_after_ticks: u64) {
        self.history.push_back(self.arrived_before.unwrap_or(now + 1));
        if self.history.len() as u64 > resend_after_ticks {
            self.overdue_before = self.history.pop_front().unwrap_or_default();
        }
    }

    /// What to echo to the peer.
    pub fn peer_tick(&self) -> Option<u64> {
        self.peer_tick
    }

    /// What was sent before this tick should have been acknowledged by now.
    pub fn overdue_before(&self) -> u64 {
        self.overdue_before
    }
}
