//! The members' monotonic clocks. Each runs at its own rate, and begins anew with its process.

use crate::{MemberId, PerMember};

#[derive(Debug, Clone)]
pub(super) struct Clocks {
    /// How many microseconds each clock counts in a true millisecond.
    rates: PerMember<u64>,
    started_at_us: PerMember<u64>,
    now_us: u64,
}

impl Clocks {
    pub fn new(rates: PerMember<u64>) -> Self {
        let mut started_at_us = rates.clone();
        started_at_us.values_mut().for_each(|at_us| *at_us = 0);
        Self { rates, started_at_us, now_us: 0 }
    }

    /// Sets the true time.
    pub fn set(&mut self, now_us: u64) {
        self.now_us = now_us;
    }

    pub fn restart(&mut self, id: MemberId) {
        self.started_at_us[id] = self.now_us;
    }

    pub fn read(&self, id: MemberId) -> u64 {
        (self.now_us - self.started_at_us[id]) * self.rates[id] / 1000
    }

    /// By how many thousandths the fastest clock is too fast.
    pub fn max_error(&self) -> u64 {
        self.rates.values().map(|rate| rate.saturating_sub(1000)).max().unwrap_or(0)
    }
}
