//! Why a client could not be built, or a call failed.

use std::error::Error as _;

use tonic::Code;

/// Why a call failed. Each variant holds the cause, for people to read.
///
/// After [`Overloaded`](Self::Overloaded), [`Unavailable`](Self::Unavailable) and
/// [`DeadlineExceeded`](Self::DeadlineExceeded) a proposal may still be decided. Propose again to
/// find out.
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
    /// The answer breaks the contract of `ConsensusService`.
    #[error("malformed answer: {0}")]
    Protocol(String),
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
            Code::FailedPrecondition => Self::Final(Error::Retired(message)),
            Code::Unauthenticated => Self::Final(Error::Unauthenticated(message)),
            Code::PermissionDenied => Self::Final(Error::PermissionDenied(message)),
            Code::ResourceExhausted => Self::Overloaded(message),
            Code::Unimplemented => {
                Self::Unavailable("it does not serve this call; is it a client port?".into())
            }
            code if message.is_empty() => Self::Unavailable(code.description().into()),
            _ => Self::Unavailable(message),
        }
    }
}
