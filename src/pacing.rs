//! All that differs between eager pacing and the paper's lockstep.
//!
//! No other file asks which [`Pacing`] is in force. The parts read their line of the [`Policy`],
//! and the [`Pacer`] says when steps, writes and frames are due.

use crate::{MemberId, MemberSet, Membership};

/// When steps happen and what frames carry.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Pacing {
    /// Steps happen as soon as there is work, and a frame carries all that is unsent.
    #[default]
    Eager,
    /// The paper's: steps happen on ticks only, and a frame carries the top of each buffer.
    Lockstep,
}

impl Pacing {
    /// The word for it on the command line.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Eager => "eager",
            Self::Lockstep => "lockstep",
        }
    }

    /// Whether an event can lead to a step at once. Otherwise nothing happens before the next tick.
    pub fn steps_between_ticks(self) -> bool {
        self.policy().steps_between_ticks
    }

    pub(crate) fn policy(self) -> Policy {
        match self {
            Self::Eager => Policy {
                steps_between_ticks: true,
                postpones_writes: true,
                resend: Resend::AfterTimeout,
                has_adaptive_detector: true,
                is_thrifty: true,
                quiesces: true,
            },
            Self::Lockstep => Policy {
                steps_between_ticks: false,
                postpones_writes: false,
                resend: Resend::EveryTick,
                has_adaptive_detector: false,
                is_thrifty: false,
                quiesces: false,
            },
        }
    }
}

/// What a pacing asks of each part.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Policy {
    /// Whether an instance steps as soon as it has cause to. Otherwise it waits for the next tick.
    pub steps_between_ticks: bool,
    /// Whether a write that nobody waits for may be put off, in the hope of saving its sync.
    pub postpones_writes: bool,
    pub resend: Resend,
    /// Whether a peer's window of silence adapts, and frames count as soon as they arrive.
    /// Otherwise the suspects are those that were silent in the last tick.
    pub has_adaptive_detector: bool,
    /// Whether an instance may begin between two of three members.
    pub is_thrifty: bool,
    /// Whether an idle member's ticks may grow longer.
    pub quiesces: bool,
}

/// When what a peer has not acknowledged is sent again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Resend {
    AfterTimeout,
    /// The top of each buffer goes out on every tick, and hides the rest until it is acknowledged.
    EveryTick,
}

/// Where a member is in the paper's crash-recovery step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Eager pacing has no phases: it unfolds, writes and sends at any time.
    Any,
    AwaitingTick,
    Unfolding,
    Writing,
}

/// Says when a member may step, write and send.
#[derive(Debug)]
pub(crate) struct Pacer {
    phase: Phase,
    peers: MemberSet,
    /// The peers that are due a frame, even if it is only a heartbeat.
    owed: MemberSet,
}

impl Pacer {
    pub fn new(pacing: Pacing, membership: Membership) -> Self {
        let phase = if pacing == Pacing::Eager { Phase::Any } else { Phase::AwaitingTick };
        let peers = membership.peers().collect();
        Self { phase, peers, owed: peers }
    }

    /// Returns whether the tick counts. It does not while the last step is still under way: in the
    /// paper, slow is crashed.
    pub fn tick(&mut self) -> bool {
        match self.phase {
            Phase::Any => self.owed = self.peers,
            Phase::AwaitingTick => self.phase = Phase::Unfolding,
            Phase::Unfolding | Phase::Writing => return false,
        }
        true
    }

    pub fn may_step(&self) -> bool {
        matches!(self.phase, Phase::Any | Phase::Unfolding)
    }

    /// Returns whether a write may begin. If so, call [`end_write`](Self::end_write) once it is
    /// synced, or at once if there is nothing to write.
    pub fn begin_write(&mut self, has_steps_left: bool) -> bool {
        match self.phase {
            Phase::Any => true,
            Phase::Unfolding if !has_steps_left => {
                self.phase = Phase::Writing;
                true
            }
            _ => false,
        }
    }

    pub fn end_write(&mut self) {
        if self.phase != Phase::Any {
            assert_eq!(self.phase, Phase::Writing, "a step ends with its write");
            (self.phase, self.owed) = (Phase::AwaitingTick, self.peers);
        }
    }

    /// Notes a new connection to `peer`.
    pub fn connected(&mut self, peer: MemberId) {
        if self.phase == Phase::Any {
            self.owe_frame(peer);
        }
    }

    pub fn owe_frame(&mut self, peer: MemberId) {
        self.owed.insert(peer);
    }

    /// Whether a frame should go to `peer` now. `is_urgent` says whether something for it should
    /// not wait for a tick.
    pub fn is_frame_due(&self, peer: MemberId, is_urgent: impl FnOnce() -> bool) -> bool {
        self.owed.contains(peer) || (self.phase == Phase::Any && is_urgent())
    }

    pub fn frame_sent(&mut self, peer: MemberId) {
        self.owed.remove(peer);
    }
}
