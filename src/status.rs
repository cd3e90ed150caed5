//! What a member tells its driver, its clients and its operators.

use crate::{
    LogReadError, MemberId, MemberSet, Name, Outcome, Rejection, RequestId, VotingState,
    algorithm::StepFailure,
};

/// The answer to one request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reply {
    /// The request.
    pub id: RequestId,
    /// What came of it.
    pub result: Result<Outcome, Rejection>,
}

/// Something to log or count.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Notice {
    /// The decision of an instance that was open here is on disk.
    Decided { rounds: u64, latency_us: u64 },
    /// A step failed, and will be tried again.
    StepFailed { name: Name, failure: StepFailure },
    /// The member has finished joining.
    Joined,
    /// A peer came back with an empty directory.
    PeerReplaced { peer: MemberId },
    /// What claims to be a peer is not heeded.
    Refused { peer: MemberId, refusal: Refusal },
}

/// Why a peer's directory is not heeded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// It was replaced.
    #[error(
        "it runs on a former data directory, whose identity was replaced; if all other members are \
         healthy, wipe that directory"
    )]
    Former,
    /// It has joined some cluster, but not this one.
    #[error(
        "its data directory belongs to another cluster: its identity is not the recorded one; check --members"
    )]
    Stranger,
    /// It lacks a write that this member has seen.
    #[error(
        "its data directory was rolled back to an older copy; if all other members are healthy, \
         wipe that directory"
    )]
    RolledBack,
}

/// Why a member must stop.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Halt {
    #[error(
        "AGREEMENT VIOLATED: instance {name:?} has two different decisions, here and on member {peer}; \
         stop the cluster and keep every data directory"
    )]
    TwoDecisions { name: Name, peer: MemberId },
    #[error(
        "the data directory was rolled back to an older copy: member {witness} has seen its write \
         {seen_step}, which it lacks; if all other members are healthy, wipe the directory and \
         let the member rejoin"
    )]
    RolledBack { witness: MemberId, seen_step: u64 },
    #[error(
        "the data directory was replaced: member {witness} has recorded a newer identity for this \
         member; if all other members are healthy, wipe the directory and let the member rejoin"
    )]
    Replaced { witness: MemberId },
    #[error("{0}")]
    Archive(LogReadError),
}

impl Halt {
    /// Whether the directory must never serve again, even if no peer is there to object.
    pub fn condemns_directory(&self) -> bool {
        matches!(self, Self::RolledBack { .. } | Self::Replaced { .. })
    }
}

/// Why a member is not ready.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NotReady {
    /// These members have lost their disks.
    #[error(
        "members {0:?} have lost their data directories, more than the algorithm tolerates, so the \
         cluster refuses to serve; their old directories are no longer accepted: export a \
         surviving member, and any old directory that is left, and import that into a new cluster"
    )]
    TooManyLost(MemberSet),
    /// It awaits these peers.
    #[error("joining with an empty data directory: waiting for members {0:?}")]
    Joining(MemberSet),
    /// It is [`VotingState::Starting`], or [catching up](crate::Member::is_catching_up).
    #[error("starting: waiting a moment for the peers to check the data directory")]
    Starting,
    /// The algorithm does not answer.
    #[error("the algorithm does not answer")]
    Algorithm,
    /// A write does not finish.
    #[error("a write to the disk does not finish")]
    Disk,
    /// Too few peers are there.
    #[error("cannot reach a majority of the members")]
    NoMajority,
}

/// Algorithm messages sent to one peer since the start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    /// All of them.
    pub sent_messages: u64,
    /// Those that had been sent before.
    pub resent_messages: u64,
}

/// A member at one moment.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Status {
    pub standing: VotingState,
    pub has_majority: bool,
    pub suspects: MemberSet,
    pub open_instances: usize,
    pub open_bytes: usize,
    pub oldest_open_us: u64,
    pub waiters: usize,
    pub retired_prefixes: usize,
    /// The last position of the log on disk.
    pub log_head: u64,
    pub peers: Vec<PeerStatus>,
}

/// What a member knows of one peer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct PeerStatus {
    pub id: MemberId,
    /// `None` if it has been silent for a while.
    pub standing: Option<VotingState>,
    pub refusal: Option<Refusal>,
    /// Whom it last said that it suspects.
    pub suspects: MemberSet,
    /// How many instances it last said that it has open.
    pub open_instances: u64,
    pub window_ticks: u64,
    /// The log entries that it has not confirmed.
    pub lag: u64,
    pub buffered_messages: usize,
    pub traffic: Traffic,
}
