//! Why a client could not be built, or a call failed.

use std::error::Error as _;

use tonic::Code;

use crate::{KeyEntry, LockGrant};

/// Why a call failed. A variant's text is the cause, for people to read.
///
/// After [`Overloaded`](Self::Overloaded), [`Unavailable`](Self::Unavailable) and
/// [`DeadlineExceeded`](Self::DeadlineExceeded) a proposal may still be decided. Propose again to
/// find out. A write to a key or a log reports these as [`OutcomeUnknown`](Self::OutcomeUnknown).
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request breaks a stated limit.
    #[error("invalid argument: {0}")]
    InvalidArgument(String),
    /// The request or its response passes 4 MiB. Split it.
    #[error("too large: {0}")]
    TooLarge(String),
    /// The name lies under a retired prefix, and will for ever.
    #[error("{0}")]
    Retired(String),
    /// The call carried no valid token or certificate.
    #[error("not authenticated: {0}")]
    Unauthenticated(String),
    /// The caller's role does not allow the call.
    #[error("permission denied: {0}")]
    PermissionDenied(String),
    /// The members stayed at a limit, such as their storage quota, until the time-out.
    #[error("refused: {0}")]
    Overloaded(String),
    /// No member could be reached, or none could serve the call, until the time-out.
    #[error("no member can serve the call: {0}")]
    Unavailable(String),
    /// The call was still waiting for an answer at the time-out.
    #[error("timed out: {0}")]
    DeadlineExceeded(String),
    /// The answer breaks the contract of its service.
    #[error("malformed answer: {0}")]
    Protocol(String),
    /// A member runs a release without keys, locks and logs. Upgrade the one that is named.
    #[error("{0}")]
    Unsupported(String),
    /// A write to a key or a log got no answer, for the reason inside. It may have been applied,
    /// or may yet be. Calling again is a new write, so give that a condition.
    #[error("the outcome of the write is unknown: {0}")]
    OutcomeUnknown(Box<Error>),
    /// The key does not have the expected revision, and nothing changed. Holds the key's entry,
    /// if it exists.
    #[error("{}", describe_revision(.0.as_ref()))]
    RevisionMismatch(Option<KeyEntry>),
    /// The log does not end at the expected offset, and nothing changed. Holds its next offset.
    #[error("the log's next offset is {0}, not the expected one")]
    OffsetMismatch(u64),
    /// The key or log has accepted a higher fencing token, and nothing changed.
    #[error("a write with a higher fencing token came first")]
    Fenced,
    /// The offset to read has been trimmed, or the one to trim before lies past the log's end.
    #[error("out of range: {0}")]
    OutOfRange(String),
    /// Another contender holds the lock, with this grant.
    #[error("the lock is held by {:?}, with token {}", .0.holder, .0.token)]
    LockHeld(Box<LockGrant>),
    /// A [`LockGuard`](crate::LockGuard) no longer holds its lock.
    #[error("the lock is lost: {0}")]
    LockLost(String),
    /// The endpoints belong to different clusters, or the cluster has been replaced by a new one,
    /// as in a restore. A client keeps to the cluster that it met first, where an earlier attempt of
    /// this call may have had its effect. Make a new client, and forget the old cluster's answers.
    #[error("{0}")]
    DifferentCluster(String),
}

impl Error {
    /// Whether the call only ran out of time or of members, so that a later one may succeed.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Overloaded(_) | Self::Unavailable(_) | Self::DeadlineExceeded(_))
    }

    /// For a call that names an offset. Members use one code for that and for a large message.
    pub(crate) fn about_offset(self) -> Self {
        match self {
            Self::TooLarge(cause) => Self::OutOfRange(cause),
            other => other,
        }
    }
}

fn describe_revision(current: Option<&KeyEntry>) -> String {
    match current {
        Some(entry) => format!("the key has revision {}, not the expected one", entry.revision),
        None => "the key does not exist, so it does not have the expected revision".into(),
    }
}

/// A setting of [`Builder`](crate::Builder) that cannot be used. The message names it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub(crate) String);

/// What a failed attempt means for its call.
pub(crate) enum Failure {
    /// Every member would say the same.
    Final(Error),
    /// The member works but is at a limit.
    Overloaded(String),
    /// The member, or the way to it, does not work.
    Unavailable(String),
    /// The member has waited in vain for a majority.
    NoMajority(String),
}

impl From<tonic::Status> for Failure {
    fn from(status: tonic::Status) -> Self {
        // A status with a source was made on this side from a transport error, whatever its code.
        if let Some(mut cause) = status.source() {
            while let Some(deeper) = cause.source() {
                cause = deeper;
            }
            return Self::Unavailable(cause.to_string());
        }
        let message = status.message().to_owned();
        match status.code() {
            Code::InvalidArgument => Self::Final(Error::InvalidArgument(message)),
            Code::OutOfRange => Self::Final(Error::TooLarge(message)),
            // Only the message tells a retirement from a member that is too old.
            Code::FailedPrecondition if message.contains("retired prefix") => {
                Self::Final(Error::Retired(message))
            }
            Code::FailedPrecondition => Self::Final(Error::Unsupported(message)),
            Code::Unauthenticated => Self::Final(Error::Unauthenticated(message)),
            Code::PermissionDenied => Self::Final(Error::PermissionDenied(message)),
            Code::ResourceExhausted => Self::Overloaded(message),
            Code::Unimplemented => Self::Unavailable(
                "it does not serve this call; is it a client port, and new enough?".into(),
            ),
            _ if status.metadata().contains_key("yolmt-no-majority") => Self::NoMajority(message),
            code if message.is_empty() => Self::Unavailable(code.description().into()),
            _ => Self::Unavailable(message),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_that_is_too_old_is_not_taken_for_a_retirement() {
        let error = |message: &str| match tonic::Status::failed_precondition(message).into() {
            Failure::Final(error) => error,
            _ => panic!("{message:?} would be retried"),
        };
        assert!(matches!(error("the name lies under the retired prefix \"a\""), Error::Retired(_)));
        assert!(matches!(error("member 3 is too old; upgrade it"), Error::Unsupported(_)));
    }
}
