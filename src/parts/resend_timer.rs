//! When to take what was sent to a peer for lost.
//!
//! On a slow link a frame may be under way for many seconds, and a copy would only slow the link
//! further. So frames carry the sender's tick, and echo the newest that it has heard. The wait for
//! an acknowledgement begins when the peer has heard a later frame, and is counted in the peer's
//! ticks. Time on the link, in either direction, then does not count.

use std::collections::VecDeque;

use crate::Extension;

#[derive(Debug, Default)]
pub(crate) struct ResendTimer {
    wait_ticks: u64,
    /// The tick of the peer's newest frame, if its frames are extended.
    peer_tick: Option<u64>,
    /// The peer's latest ticks, oldest first, each with the tick of ours that it had heard by then.
    echoes: VecDeque<(u64, u64)>,
    overdue_before: u64,
    round_trip_ticks: Option<u64>,
}

impl ResendTimer {
    pub fn new(wait_ticks: u64) -> Self {
        Self { wait_ticks, ..Self::default() }
    }

    pub fn heard(&mut self, extension: Option<&Extension>, now: u64) {
        let before = std::mem::replace(&mut self.peer_tick, extension.map(|it| it.tick));
        if self.peer_tick < before {
            self.echoes.clear();
        }
        self.round_trip_ticks = extension.and_then(|it| Some(now.saturating_sub(it.echo?)));
        let Some(&Extension { tick, echo: Some(echo), .. }) = extension else { return };
        if self.echoes.back().is_none_or(|(last, _)| *last < tick) {
            // An echo of this member's previous run may lie in the future.
            self.echoes.push_back((tick, echo.min(now)));
        }
        while let Some(&(_, echo)) = self.echoes.front().filter(|it| tick - it.0 >= self.wait_ticks)
        {
            self.overdue_before = echo;
            self.echoes.pop_front();
        }
    }

    /// How long a frame took to the peer and its echo back, queues included.
    pub fn round_trip_ticks(&self) -> Option<u64> {
        self.round_trip_ticks
    }

    /// What to echo to the peer.
    pub fn peer_tick(&self) -> Option<u64> {
        self.peer_tick
    }

    /// What was sent before this tick should have been acknowledged by `now`.
    pub fn overdue_before(&self, now: u64) -> u64 {
        match self.peer_tick {
            Some(_) => self.overdue_before,
            None => (now + 1).saturating_sub(self.wait_ticks),
        }
    }
}
