//! What a member shows of single instances, for people. Nothing in the protocol depends on it.

use bytes::Bytes;

use crate::{MemberId, MemberSet, Name, ProcessId, algorithm::StepFailure, frame::Message};

/// How many of the unacknowledged messages for one peer an inspection holds.
pub const MAX_INSPECTED_MESSAGES: usize = 4;

/// What a member knows of one instance.
#[derive(Debug, Clone)]
pub struct Inspection {
    /// The instance. For a chain it is the open version, or else the head, or else version 1.
    pub name: Name,
    /// Whether a call waits for it at this member.
    pub is_awaited: bool,
    /// How far it has come.
    pub phase: Phase,
}

/// How far an instance has come at one member.
#[derive(Debug, Clone)]
pub enum Phase {
    /// The member has not started it, and knows of no decision.
    Unknown,
    /// The member runs it.
    Open(Box<OpenDetails>),
    /// It is closed, but the outcome is on no disk yet, and so must not be shown.
    Closing,
    /// It has this decision.
    Decided(Bytes),
    /// It lies under this retired prefix.
    Retired(Name),
}

/// An open instance in brief. It holds no value.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct OpenInstance {
    /// Its name.
    pub name: Name,
    /// For how long it has been open in this run of the member.
    pub age_us: u64,
    /// Whether it was open before this run, and so is older than that.
    pub is_restored: bool,
    /// The round that its last step reported.
    pub round: u64,
    /// Who counts as crashed in it.
    pub suspects: MemberSet,
    /// The last of its steps that failed in this run.
    pub last_failure: Option<LastFailure>,
}

/// A failed step of an instance that is still open.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LastFailure {
    /// Why it failed.
    pub failure: StepFailure,
    /// How long ago that was.
    pub age_us: u64,
    /// How many steps of the instance have failed.
    pub count: u64,
    /// Whether no step has succeeded since.
    pub persists: bool,
}

/// All of an open instance. Its input, state and messages hold clients' values.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct OpenDetails {
    /// What a listing shows.
    pub summary: OpenInstance,
    /// The process that this member plays.
    pub process: ProcessId,
    /// Whether the algorithm is working on a step.
    pub is_stepping: bool,
    /// The proposal that the member started with.
    pub input: Bytes,
    /// The algorithm's state, once it has taken a step.
    pub state: Option<Bytes>,
    /// Its traffic with each peer.
    pub peers: Vec<PeerDetails>,
}

/// One instance's traffic with one peer.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PeerDetails {
    /// The peer.
    pub id: MemberId,
    /// The process that it plays.
    pub process: ProcessId,
    /// Whether it has said that it has the instance on disk.
    pub has_started: bool,
    /// How many messages it has not acknowledged.
    pub unacknowledged_count: usize,
    /// At most [`MAX_INSPECTED_MESSAGES`] of those, newest first.
    pub unacknowledged: Vec<Message>,
    /// How many of its messages the algorithm has yet to receive.
    pub waiting_count: usize,
}

/// Something that has happened to an instance. It holds no value.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum TraceEvent {
    /// It was started, with a proposal that came by way of `origin`.
    Opened { origin: MemberId, process: ProcessId },
    /// It was loaded from the disk.
    Restored { round: u64 },
    /// The algorithm took a step.
    Stepped { round: u64, received_from: Option<MemberId>, sent_to: MemberSet, suspects: MemberSet },
    /// A step failed.
    Failed(StepFailure),
    /// A write of its state was synced, which lets the messages of the steps in it leave.
    Synced,
    /// This member's algorithm decided.
    Decided { round: u64 },
    /// The decision came from a peer.
    Learned { source: MemberId },
    /// It was closed by a retirement.
    Retired,
    /// It was closed by a later version of its chain.
    Overtaken,
}
