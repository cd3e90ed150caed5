//! The gRPC status of each way in which a call can fail.

use std::fmt::Display;

use tonic::{Code, Status};
use yolmt_core::{Rejection, chain::ChainRejection, limits::MAX_NAME_BYTES};

use crate::{
    engine::{CallError, ChainCallError},
    storage::Reader,
};

/// The status that `consensus.proto` promises for `error`.
pub fn of(error: CallError) -> Status {
    let code = match &error {
        CallError::Rejected(rejection) => match rejection {
            Rejection::Retired(_) => Code::FailedPrecondition,
            Rejection::ValueTooLong(_) => Code::InvalidArgument,
            Rejection::TooManyOpen(_)
            | Rejection::TooManyOpenBytes(_)
            | Rejection::TooManyWaiters(_)
            | Rejection::TooManyRetired(_)
            | Rejection::StorageFull => Code::ResourceExhausted,
            Rejection::Joining | Rejection::NoMajority | Rejection::Stalled => Code::Unavailable,
        },
        CallError::ResponseTooLarge => Code::OutOfRange,
        CallError::Busy => Code::ResourceExhausted,
        CallError::Unavailable(_) => Code::Unavailable,
    };
    Status::new(code, shortened(error.to_string()))
}

/// The same for a call about a key, a lock or a log.
pub fn of_chain(error: ChainCallError) -> Status {
    match error {
        ChainCallError::Call(error) => of(error),
        ChainCallError::Rejected(rejection) => of_chain_rejection(rejection),
    }
}

pub fn of_chain_rejection(rejection: ChainRejection) -> Status {
    let code = match rejection {
        ChainRejection::Member(rejection) => return of(CallError::Rejected(rejection)),
        ChainRejection::Invalid(_) | ChainRejection::ReusedRequestId => Code::InvalidArgument,
        ChainRejection::MemberTooOld(_) => Code::FailedPrecondition,
        ChainRejection::MemberUnheard(_) | ChainRejection::TooLate => Code::Unavailable,
        ChainRejection::TooManyTimers(_) | ChainRejection::TooManyQueuedBytes(_) => {
            Code::ResourceExhausted
        }
        _ => Code::Internal,
    };
    Status::new(code, rejection.to_string())
}

/// The cause goes to the operator, who can act on it; the client only needs another member.
pub fn unreadable(error: impl Display) -> Status {
    tracing::error!(%error, "cannot read stored decisions");
    Status::unavailable("this member cannot read its database; try another")
}

pub fn check_not_retired(reader: &Reader, name: &str) -> Result<(), Status> {
    match reader.retired_prefix_of(name) {
        Some(prefix) => Err(of(CallError::Rejected(Rejection::Retired(prefix)))),
        None => Ok(()),
    }
}

pub fn wrong_answer() -> Status {
    Status::internal("the member gave an answer of another kind than the request")
}

/// A message may quote a name. Escaped and then percent-encoded, a long one would pass the 8 KiB
/// that gRPC libraries allow for metadata, and the client would lose the code with it.
pub fn shortened(mut message: String) -> String {
    const MAX_BYTES: usize = MAX_NAME_BYTES + 256;
    if let Some(end) = (MAX_BYTES..message.len()).find(|end| message.is_char_boundary(*end)) {
        message.truncate(end);
        message.push_str("...");
    }
    message
}

/// What ends the calls of a member that stops.
pub fn shutting_down() -> Status {
    Status::unavailable("this member is shutting down; try another")
}

/// Checks the prefix of a watch or a listing, which may be empty.
pub fn check_prefix(prefix: &str) -> Result<(), Status> {
    match prefix.len() {
        ..=MAX_NAME_BYTES => Ok(()),
        length => Err(Status::invalid_argument(format!(
            "the prefix is {length} bytes long, but the limit is {MAX_NAME_BYTES} bytes"
        ))),
    }
}
