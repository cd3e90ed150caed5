//! What a member remembers of one peer while it runs.

use std::collections::VecDeque;

use super::{Refusal, Traffic, catch_up::Stream, resend_timer::ResendTimer};
use crate::{Config, Identity, MemberSet, Name, Standing, frame::Finding, wrapper::Queue};

#[derive(Debug, Default)]
pub(super) struct Link {
    /// The directory that last answered at the peer's address.
    pub located: Option<Identity>,
    /// The run of the process that answered there, if it said.
    pub incarnation: Option<u64>,
    pub refusal: Option<Refusal>,
    /// What its last frame said.
    pub standing: Option<Standing>,
    pub suspects: MemberSet,
    pub open_instances: u64,
    /// The epoch of this member that it last showed to have seen.
    pub seen_epoch: Option<u64>,
    /// Whether it has had the chance to object to this member's directory.
    pub has_checked_us: bool,
    /// Whether this member, while joining, has all that it needs from the peer.
    pub has_welcomed_us: bool,
    /// Whom it says to have lost their disks, if they are too many.
    pub too_many_lost: Option<MemberSet>,

    /// Until this tick it may have a client that waits for an instance that it has not started.
    pub expects_until: u64,
    /// Such an instance of this member, to tell it of.
    pub expected: Option<Name>,

    /// Whether a tick's frame is owed.
    pub frame_owed: bool,
    /// Whether something should not wait for the next tick.
    pub prompt: bool,
    /// Instances with something to send, in turn, so that none starves.
    pub parcels: Queue,
    /// Instances that await an acknowledgement.
    pub resends: Queue,
    pub resend_timer: ResendTimer,
    pub stream: Stream,
    pub questions: VecDeque<u64>,
    pub findings: Vec<Finding>,
    pub traffic: Traffic,
}

impl Link {
    pub fn new(config: &Config) -> Self {
        Self {
            frame_owed: true,
            resend_timer: ResendTimer::new(config.resend_after_ticks),
            ..Self::default()
        }
    }

    pub fn owe_frame(&mut self) {
        self.frame_owed = true;
    }

    /// Whether the peer is known to take part in instances.
    pub fn has_joined(&self) -> bool {
        self.standing != Some(Standing::Joining)
    }
}
