//! A member with nothing to do may let its ticks grow longer, since waking is all that it costs.

use crate::Config;

/// A member is quiescent after this many ticks with nothing to do.
const QUIESCE_AFTER_TICKS: u64 = 50;

/// The most ticks that one tick of a quiescent member stands for.
const MAX_MULTIPLIER: u64 = 3;

#[derive(Debug)]
pub(crate) struct Quiescence {
    /// A peer that is not quiescent still hears this member well within its window.
    multiplier: u32,
    /// The last tick that found something to do.
    busy_at: u64,
}

impl Quiescence {
    pub fn new(config: &Config) -> Self {
        let limit = if config.pacing.policy().quiesces { MAX_MULTIPLIER } else { 1 };
        Self {
            multiplier: config.suspect_after_ticks.div_ceil(2).clamp(1, limit) as u32,
            busy_at: 0,
        }
    }

    pub fn tick(&mut self, now: u64, is_idle: bool) {
        if !is_idle {
            self.busy_at = now;
        }
    }

    pub fn tick_multiplier(&self, now: u64, is_idle: impl FnOnce() -> bool) -> u32 {
        if now - self.busy_at >= QUIESCE_AFTER_TICKS && is_idle() { self.multiplier } else { 1 }
    }
}
