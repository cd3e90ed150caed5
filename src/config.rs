//! What a member is told when it starts.

use crate::MemberId;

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
}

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
    /// Random, and new for every start. It tags the run's writes and its reads' questions.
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
    pub(crate) planted: Option<Fault>,
}

/// The bugs that test builds can plant in the wrapper, to show that the checks can fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fault {
    /// A step's messages leave before its write.
    SendBeforeSync,
    /// A step's acknowledgement leaves before its write.
    AcknowledgeBeforeSync,
    /// Only the last message of each peer is remembered, as in the paper's appendix.
    LastMessageRule,
    /// A decision that was learned from a peer is not passed on.
    NoRelay,
    /// A newcomer is welcomed while instances that its former directory voted in are open.
    WelcomeEarly,
    /// A member that reaches only a part of a working quorum is trusted and listened to.
    NoCliques,
    /// A member does not tell its peers of an instance whose steps fail.
    HidesFailures,
    /// A retirement is confirmed by a majority, however few members can decide.
    RetireByMajority,
    /// Frames count from any process that runs on a peer's directory, or on a copy of it.
    HeedsCopies,
    /// A source's cursors are taken over before its own log has been copied.
    AdoptsCursorsEarly,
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

    pub(crate) fn is_peer(&self, member: MemberId) -> bool {
        member != self.id && (1..=self.member_count).contains(&member.0)
    }

    pub(crate) fn majority(&self) -> usize {
        self.member_count as usize / 2 + 1
    }

    /// So many members are enough to decide, and leave too few others to decide without them.
    pub(crate) fn quorum(&self) -> usize {
        (self.member_count - self.max_faulty) as usize
    }

    #[cfg(test)]
    pub(crate) fn has(&self, fault: Fault) -> bool {
        self.planted == Some(fault)
    }

    #[cfg(not(test))]
    pub(crate) fn has(&self, _: Fault) -> bool {
        false
    }
}
