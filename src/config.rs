//! What a member is told when it starts.

use crate::{MemberId, Membership, Pacing, Planted};

/// The limits on what clients can make a member hold.
///
/// Peers may open as many instances again, each: if full members refused each other's instances,
/// none of them could be decided.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Capacity {
    /// Open instances.
    pub open_instances: usize,
    /// The bytes of their names and inputs.
    pub open_bytes: usize,
    /// Requests that await their reply.
    pub waiters: usize,
    /// Retired prefixes that no other covers.
    pub retired_prefixes: usize,
}

impl Default for Capacity {
    fn default() -> Self {
        Self {
            open_instances: 100_000,
            open_bytes: 64 << 20,
            waiters: 200_000,
            retired_prefixes: 100_000,
        }
    }
}

/// A member's settings. Safety depends on the first four only.
#[derive(Debug, Clone)]
pub struct Config {
    /// This member.
    pub id: MemberId,
    /// Members are numbered 1 to this.
    pub member_count: u32,
    /// How many crashes the algorithm tolerates: less than half of the members.
    pub max_faulty: u32,
    /// Random, and new for every start. It tags the run's writes and its read probes.
    pub seed: u64,
    /// When steps happen.
    pub pacing: Pacing,
    /// The limits for clients.
    pub capacity: Capacity,
    /// The narrowest window of the eager detector. A member whose disk or algorithm takes longer
    /// than this falls silent.
    pub suspect_after_ticks: u64,
    /// How long eager pacing waits for an acknowledgement on a connection that has not broken.
    pub resend_after_ticks: u64,
    /// How long an instance may stay off the disk, or between two members, and so unknown to the rest.
    pub store_after_ticks: u64,
    /// How long a restarted member waits to hear every peer before it votes.
    pub startup_grace_ticks: u64,
    /// How long a client is kept waiting for a peer that may be gone.
    pub patience_ticks: u64,
    /// Each part of a frame, and each batch of steps, ends once it passes this size.
    pub frame_bytes: usize,
    /// How much of the log may be on its way to one peer.
    pub window_bytes: usize,
    /// How much of the newest log may stay in memory.
    pub recent_bytes: usize,
    /// A bug for the simulator to find.
    #[cfg(test)]
    pub(crate) planted: Option<crate::Fault>,
}

impl Config {
    /// The settings of a real member with 10 ms ticks.
    pub fn new(id: MemberId, member_count: u32, max_faulty: u32, seed: u64) -> Self {
        Self {
            id,
            member_count,
            max_faulty,
            seed,
            pacing: Pacing::Eager,
            capacity: Capacity::default(),
            suspect_after_ticks: 5,
            resend_after_ticks: 100,
            store_after_ticks: 10,
            startup_grace_ticks: 50,
            patience_ticks: 100,
            frame_bytes: 512 << 10,
            window_bytes: 8 << 20,
            recent_bytes: 4 << 20,
            #[cfg(test)]
            planted: None,
        }
    }

    /// Every member but this one.
    pub fn peers(&self) -> impl Iterator<Item = MemberId> + Clone + use<> {
        let id = self.id;
        MemberId::all(self.member_count).filter(move |member| *member != id)
    }

    pub(crate) fn membership(&self) -> Membership {
        Membership::new(self.id, self.member_count, self.max_faulty)
    }

    pub(crate) fn planted(&self) -> Planted {
        Planted(
            #[cfg(test)]
            self.planted,
        )
    }
}
