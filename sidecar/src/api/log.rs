//! `LogService`.

use std::sync::Arc;

use tonic::Status;
use yolmt_core::{
    chain::{Answer, Append, Command, Kind, Operation, WriteOutcome},
    limits::MAX_APPEND_ENTRIES,
};
use yolmt_proto::v1::{
    AppendLogRequest, AppendLogResponse, GetLogRequest, GetLogResponse, TrimLogRequest,
    TrimLogResponse,
};

use super::{
    EncodedResponse, Request,
    backend::Backend,
    convert,
    method::LogMethod,
    permission::Permission,
    status::wrong_answer,
    watch,
    wire::{self, decode},
};

/// The field number of `AppendLogRequest.entries`.
const ENTRIES_TAG: u32 = 2;

pub async fn handle(
    backend: &Arc<Backend>,
    method: LogMethod,
    request: Request,
) -> Result<EncodedResponse, Status> {
    let Request { message, account, permission } = &request;
    let encoded = match method {
        LogMethod::AppendLog => {
            // Decoded in full, 4 MiB of empty entries would take 64 MiB before they were refused.
            let count = wire::count_fields(message, ENTRIES_TAG)?;
            if count > MAX_APPEND_ENTRIES {
                return Err(Status::invalid_argument(format!(
                    "the append holds {count} entries, but must hold 1 to {MAX_APPEND_ENTRIES}"
                )));
            }
            let AppendLogRequest { log, entries, expected_offset, options } =
                decode(message.clone())?;
            let append = Operation::Append(Append { entries, expected_offset });
            let (outcome, offset) =
                write(backend, permission, &log, convert::command(append, options)).await?;
            let outcome = convert::outcome(outcome);
            wire::encode(&AppendLogResponse { outcome, offset }, account, ())
        }
        LogMethod::GetLog => {
            let GetLogRequest { log } = decode(message.clone())?;
            let chain = convert::chain(Kind::Log, &log)?;
            permission.check(&log)?;
            let Answer::Offsets { first, next } = backend.get(chain).await? else {
                return Err(wrong_answer());
            };
            wire::encode(&GetLogResponse { first_offset: first, next_offset: next }, account, ())
        }
        LogMethod::TrimLog => {
            let TrimLogRequest { log, before_offset } = decode(message.clone())?;
            let trim = Operation::Trim(before_offset).into();
            let (outcome, next) = write(backend, permission, &log, trim).await?;
            if outcome != WriteOutcome::Applied {
                return Err(Status::out_of_range(format!(
                    "cannot trim before offset {before_offset}, which lies past the log's end; \
                     the next offset is {next}"
                )));
            }
            wire::encode(&TrimLogResponse {}, account, ())
        }
        LogMethod::ReadLog => return Box::pin(watch::log(backend, request)).await,
    };
    encoded.map(EncodedResponse::Message)
}

async fn write(
    backend: &Backend,
    permission: &Permission,
    log: &str,
    command: Command,
) -> Result<(WriteOutcome, u64), Status> {
    let name = convert::chain(Kind::Log, log)?.name().clone();
    permission.check(log)?;
    match backend.write(name, command).await? {
        Answer::Log { outcome, offset } => Ok((outcome, offset)),
        _ => Err(wrong_answer()),
    }
}
