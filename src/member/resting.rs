//! A member with nothing to do may let its ticks grow longer, since waking is all that it costs.

use super::{Member, Urgency};
use crate::{Pacing, Standing};

/// A member rests after this many ticks with nothing to do.
const REST_AFTER_TICKS: u64 = 50;

/// The most ticks that one tick of a resting member stands for.
const MAX_STRIDE_TICKS: u64 = 3;

impl Member {
    /// How many tick intervals may pass before the next tick: more than 1 while the member rests.
    /// Any event can end the rest. A peer that does not rest still hears it well within its window.
    pub fn tick_stride(&self) -> u32 {
        if self.now - self.busy_at >= REST_AFTER_TICKS && self.is_idle() {
            self.config.suspect_after_ticks.div_ceil(2).clamp(1, MAX_STRIDE_TICKS) as u32
        } else {
            1
        }
    }

    pub(super) fn tick_resting(&mut self) {
        if !self.is_idle() {
            self.busy_at = self.now;
        }
    }

    /// Whether nothing waits for a tick. Each peer is well and up to date, or has been gone for long.
    fn is_idle(&self) -> bool {
        let is_settled = |peer| {
            !self.detector.present().contains(peer)
                || (!self.detector.suspects().contains(peer)
                    && self.links[peer.index()].stream.is_confirmed(self.durable.log_head))
        };
        self.instances.len() == 0
            && self.urgency == Urgency::Never
            && self.writing.is_none()
            && self.stepping.is_none()
            && self.reads.len() == 0
            && self.retiring.is_empty()
            && self.config.pacing == Pacing::Eager
            && self.standing() == Standing::Voting
            && self.config.peers().all(is_settled)
    }
}
