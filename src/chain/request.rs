//! What clients ask of keys, locks and logs, and what they are told.

use super::{Chain, Command, Grant, KeyEntry, WriteOutcome};
use crate::{MemberId, Name, Rejection, RequestId};

/// A client's request. Each gets exactly one reply, unless it is cancelled.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChainRequest {
    /// A linearizable read.
    Read(Chain),
    /// A command for the key, lock or log of this name.
    Write(Name, Command),
}

impl ChainRequest {
    /// The key, lock or log that the request is about.
    pub fn chain(&self) -> Chain {
        match self {
            Self::Read(chain) => chain.clone(),
            Self::Write(name, command) => Chain::new(command.operation.kind(), name.clone()),
        }
    }
}

/// The answer to a request that was not turned down.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// To any request about a key.
    Key {
        /// What became of the request.
        outcome: WriteOutcome,
        /// The key after it.
        entry: Option<KeyEntry>,
    },
    /// To any request about a lock.
    Lock {
        /// `Applied` if the lock was acquired, renewed or released.
        outcome: WriteOutcome,
        /// For a read, the current grant. For an acquisition, the caller's or the one in its way.
        grant: Option<Grant>,
    },
    /// To a command for a log.
    Log {
        /// What became of the command.
        outcome: WriteOutcome,
        /// The first entry's offset if an append was applied, and otherwise the next offset.
        offset: u64,
    },
    /// To a read of a log.
    Offsets {
        /// The first offset that has not been trimmed.
        first: u64,
        /// The offset that the next entry will get.
        next: u64,
    },
}

/// The reply to a [`ChainRequest`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ChainReply {
    /// The request.
    pub id: RequestId,
    /// Its result.
    pub result: Result<Answer, ChainRejection>,
}

/// Why a request about a key, a lock or a log was turned down.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChainRejection {
    /// For a reason that holds for decisions too.
    #[error(transparent)]
    Member(#[from] Rejection),
    /// The command breaks a fixed limit.
    #[error("{0}")]
    Invalid(String),
    /// An earlier write had the same request id, and other contents.
    #[error("the request id was already used for a different write; make a new one for each write")]
    ReusedRequestId,
    /// A member runs a release without keys, locks and logs.
    #[error("member {0} runs a release without keys, locks and logs; upgrade it first")]
    MemberTooOld(MemberId),
    /// The first use has to wait until every member has said that it supports them.
    #[error(
        "member {0} has not yet said that it supports keys, locks and logs; their first use needs every member to have been up"
    )]
    MemberUnheard(MemberId),
    /// The command has waited so long that it can no longer be told from a repeat.
    #[error("the write waited for longer than the retry window, and may or may not be applied")]
    TooLate,
    /// The member is at its limit.
    #[error(
        "this member times {0} locks and keys with a TTL, its limit (--max-waiters); retry later"
    )]
    TooManyTimers(usize),
    /// The member is at its limit.
    #[error(
        "writes that wait would pass this member's limit of {0} bytes (--max-open-bytes); retry later"
    )]
    TooManyQueuedBytes(usize),
}
