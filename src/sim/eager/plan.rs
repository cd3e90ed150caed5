//! What one run of the eager model is like.
//!
//! Each run turns on only some kinds of fault, at rates of its own. With all of them at once,
//! every run would look alike and nothing would get far enough to go wrong.

use fastrand::Rng;

use super::TICK;
use crate::{Capacity, Config, MemberId, MemberSet, Pacing};

/// Something that can go wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum FaultKind {
    Crash,
    PowerCut,
    /// A crash for ever, while the algorithm tolerates one more.
    Death,
    CutOneWay,
    CutBothWays,
    Partition,
    Reconnect,
    DiskHangs,
    AlgorithmHangs,
    AlgorithmDies,
    Quota,
    Sweep,
    Wipe,
    Rollback,
    /// A copy of the directory is started elsewhere.
    Copy,
}

impl FaultKind {
    /// All that a run can heal from.
    pub const ALL: [Self; 14] = [
        Self::Crash,
        Self::PowerCut,
        Self::CutOneWay,
        Self::CutBothWays,
        Self::Partition,
        Self::Reconnect,
        Self::DiskHangs,
        Self::AlgorithmHangs,
        Self::AlgorithmDies,
        Self::Quota,
        Self::Sweep,
        Self::Wipe,
        Self::Rollback,
        Self::Copy,
    ];
}

#[derive(Debug)]
pub(super) struct Plan {
    /// Whether the members begin with empty directories.
    pub first_start: bool,
    /// Whether this is the crash-stop model: one instance, reliable links, and no restart.
    pub crash_stop: bool,
    /// When faults end.
    pub heal_at: u64,
    pub faults: Vec<FaultKind>,
    /// The mean time between faults.
    pub fault_gap: u64,
    /// The mean time between requests.
    pub request_gap: u64,
    pub chain_request_gap: u64,
    pub name_count: usize,
    pub retires: bool,
    pub max_padding_bytes: usize,
    pub loss: f32,
    pub duplication: f32,
    /// The chance that a frame, a write or an algorithm call takes very long.
    pub straggling: f32,
    pub step_failure: f32,
    /// The chance of a crash while a write is in flight.
    pub crash_in_write: f32,
    /// The chance that the driver takes another event before it asks for effects.
    pub batching: f32,
    pub max_delay: u64,
    pub max_write_time: u64,
    pub max_step_time: u64,
    /// Whether more disks may be lost than the algorithm tolerates.
    pub loses_too_many: bool,
    /// Whether all but a quorum stays broken when the faults end.
    pub lasting: bool,
    /// The members whose links are those of the first release.
    pub released: MemberSet,
}

/// One of `choices`.
pub(super) fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Plan {
    pub fn hostile(random: &mut Rng) -> Self {
        let faults: Vec<_> = FaultKind::ALL.into_iter().filter(|_| random.u8(..5) < 2).collect();
        let heal_at = random.u64(10..90) * TICK;
        Self {
            first_start: random.u8(..4) == 0,
            crash_stop: false,
            heal_at,
            fault_gap: pick(random, &[1, 3, 3, 8]) * TICK,
            request_gap: heal_at / pick(random, &[6, 15, 40]),
            chain_request_gap: 0,
            name_count: pick(random, &[2, 5, 12]),
            retires: random.u8(..3) == 0,
            max_padding_bytes: pick(random, &[0, 0, 400]),
            loss: pick(random, &[0.0, 0.0, 0.05, 0.3]),
            duplication: pick(random, &[0.0, 0.05, 0.3]),
            straggling: pick(random, &[0.0, 0.01, 0.05]),
            step_failure: pick(random, &[0.0, 0.0, 0.0, 0.02]),
            crash_in_write: pick(random, &[0.0, 0.0, 0.03, 0.1]),
            batching: pick(random, &[0.0, 0.3]),
            max_delay: pick(random, &[TICK / 10, TICK, 3 * TICK]),
            max_write_time: pick(random, &[TICK / 10, TICK, 3 * TICK]),
            max_step_time: pick(random, &[0, 0, TICK / 4, TICK]),
            loses_too_many: random.u8(..6) == 0,
            lasting: false,
            released: match random.u8(..6) {
                0 => MemberId::all(9).filter(|_| random.bool()).collect(),
                _ => MemberSet::EMPTY,
            },
            faults,
        }
    }

    /// Progress under lasting faults needs the extensions, and a quorum that has its disks.
    pub fn lasting(random: &mut Rng) -> Self {
        Self {
            lasting: true,
            released: MemberSet::EMPTY,
            loses_too_many: false,
            ..Self::hostile(random)
        }
    }

    /// Makes the run long enough for TTLs and sweeps, and every member new enough for chains.
    pub fn fit_to_chains(&mut self, random: &mut Rng) {
        let is_long = random.u8(..4) == 0;
        self.heal_at = random.u64(if is_long { 40..120 } else { 12..40 }) * TICK;
        self.request_gap = self.heal_at / 3;
        self.chain_request_gap =
            self.heal_at / pick(random, if is_long { &[20, 60] } else { &[8, 16] });
        self.released = MemberSet::EMPTY;
        // A chain would then lack versions, and the other runs show that nothing is served.
        self.loses_too_many = false;
    }

    /// Any delay, and so any order and any suspicion, but no loss. Crashes are for ever.
    pub fn crash_stop(random: &mut Rng) -> Self {
        Self {
            first_start: false,
            crash_stop: true,
            heal_at: random.u64(1..12) * TICK,
            faults: vec![FaultKind::Death],
            name_count: 1,
            loss: 0.0,
            duplication: 0.0,
            step_failure: 0.0,
            crash_in_write: 0.0,
            ..Self::hostile(random)
        }
    }
}

/// Shrinks time-outs and limits, so that a short run meets them.
pub(super) fn vary(config: &mut Config, random: &mut Rng) {
    config.suspect_after_ticks = pick(random, &[1, 2, 5]);
    config.resend_after_ticks = pick(random, &[2, 5, 12]);
    config.store_after_ticks = pick(random, &[1, 4, 10]);
    config.startup_grace_ticks = pick(random, &[0, 3, 12]);
    config.patience_ticks = pick(random, &[6, 20]);
}

/// Varies what the crash-stop model has no use for.
pub(super) fn vary_limits(config: &mut Config, random: &mut Rng) {
    config.pacing = pick(random, &[Pacing::Eager, Pacing::Eager, Pacing::Eager, Pacing::Lockstep]);
    config.frame_bytes = pick(random, &[1, 300, config.frame_bytes]);
    config.window_bytes = pick(random, &[1, 2000, config.window_bytes]);
    config.recent_bytes = pick(random, &[0, 500, config.recent_bytes]);
    if random.u8(..4) == 0 {
        config.capacity = Capacity {
            open_instances: random.usize(1..4),
            open_bytes: pick(random, &[500, 1 << 20]),
            waiters: random.usize(1..8),
            retired_prefixes: random.usize(1..3),
        };
    }
}
