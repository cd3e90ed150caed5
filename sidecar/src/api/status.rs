//! The gRPC status of each way in which a call can fail.

use tonic::{Code, Status};
use yolmt_core::{Rejection, limits::MAX_NAME_BYTES};

use crate::engine::CallError;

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

/// A message may quote a name. Escaped and then percent-encoded, a long one would pass the 8 KiB
/// that gRPC libraries allow for metadata, and the client would lose the code with it.
fn shortened(mut message: String) -> String {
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
