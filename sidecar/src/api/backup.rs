//! `BackupService`.

use bytes::Bytes;
use tonic::Status;
use yolmt_core::{
    Rejection,
    chain::{Answer, ChainRejection, ChainRequest, Kind, WriteOutcome},
};
use yolmt_proto::backup::{
    self, ListEntriesRequest, ListEntriesResponse, ListStatesRequest, ListStatesResponse,
    RestoreOutcome, RestoreStateRequest, RestoreStateResponse, State,
};

use super::{
    EncodedResponse, Request,
    backend::Backend,
    convert,
    listing::{self, PAGE_BYTES},
    method::BackupMethod,
    restore_command::restore_command,
    status::{self, unreadable},
    wire::{self, decode},
};
use crate::{
    engine::{CallError, ChainCallError},
    storage::{LogRead, StoredVersion},
};

pub async fn handle(
    backend: &Backend,
    method: BackupMethod,
    request: Request,
) -> Result<EncodedResponse, Status> {
    let encoded = match method {
        BackupMethod::ListStates => list_states(backend, request).await,
        BackupMethod::ListEntries => list_entries(backend, request).await,
        BackupMethod::RestoreState => restore_state(backend, request).await,
    };
    encoded.map(EncodedResponse::Message)
}

/// It works beside members that are too old, so that their cluster can still be exported.
async fn list_states(backend: &Backend, request: Request) -> Result<Bytes, Status> {
    let Request { message, account, permission } = request;
    let ListStatesRequest { kind, page_size, page_token } = decode(message)?;
    permission.check("")?;
    let (kind, count) = (parse_kind(kind)?, listing::page_count(page_size)?);
    let after = listing::parse_token(&page_token, "")?;
    backend.catch_up_and_settle().await?;
    backend
        .read(move |reader| {
            let page =
                reader.heads(kind, "", after.as_deref(), count, PAGE_BYTES).map_err(unreadable)?;
            let last = page.items.last().map(|last| last.chain.name());
            let next_page_token = listing::token(page.more, last);
            let states = page.items.into_iter().filter_map(backup_state).collect();
            wire::encode(&ListStatesResponse { states, next_page_token }, &account, ())
        })
        .await
}

/// What a backup keeps of a head, unless no write has left a trace in it.
pub(crate) fn backup_state(head: StoredVersion) -> Option<State> {
    let StoredVersion { chain, number, version, .. } = head;
    if version.key.is_none() && version.token == 0 && version.next_offset == 0 {
        return None;
    }
    // Deleting a key that was never written leaves a fencing token without a revision. Only a
    // deletion can carry that token into another cluster.
    let first_revision = u64::from(chain.kind() == Kind::Key);
    Some(State {
        name: chain.name().as_str().to_owned(),
        version: number,
        token: version.token,
        revision: version.key.as_ref().map_or(first_revision, |key| key.revision),
        ttl_ms: version.key.as_ref().map_or(0, |key| key.ttl_ms),
        value: version.key.and_then(|key| key.value),
        first_offset: version.first_offset,
        next_offset: version.next_offset,
    })
}

async fn list_entries(backend: &Backend, request: Request) -> Result<Bytes, Status> {
    let Request { message, account, permission } = request;
    let ListEntriesRequest { log, offset } = decode(message)?;
    let log = convert::chain(Kind::Log, &log)?.name().clone();
    permission.check(&log)?;
    backend
        .read(move |reader| {
            let page = reader.log_entries(&log, offset, PAGE_BYTES).map_err(unreadable)?;
            status::check_not_retired(reader, &log)?;
            let (entries, first_offset) = match page {
                LogRead::Entries(entries) => (entries, None),
                LogRead::Trimmed(first) => (Vec::new(), Some(first)),
            };
            wire::encode(&ListEntriesResponse { entries, first_offset }, &account, ())
        })
        .await
}

async fn restore_state(backend: &Backend, request: Request) -> Result<Bytes, Status> {
    let RestoreStateRequest { kind, state } = decode(request.message)?;
    let (kind, state) = (parse_kind(kind)?, state.unwrap_or_default());
    let name = convert::chain(kind, &state.name)?.name().clone();
    request.permission.check(&name)?;
    let command = restore_command(kind, &state);
    command.validate().map_err(Status::invalid_argument)?;
    let outcome = match backend.call_chain(ChainRequest::Write(name, command)).await? {
        Ok(
            Answer::Key { outcome: WriteOutcome::Applied, .. }
            | Answer::Lock { outcome: WriteOutcome::Applied, .. }
            | Answer::Log { outcome: WriteOutcome::Applied, .. },
        ) => RestoreOutcome::InPlace,
        // Otherwise an import could not be run again once the first run's keys had expired.
        Ok(Answer::Key { outcome: WriteOutcome::Mismatch, entry: None }) if state.ttl_ms > 0 => {
            RestoreOutcome::InPlace
        }
        Ok(_) => RestoreOutcome::Conflict,
        Err(
            ChainCallError::Rejected(ChainRejection::Member(Rejection::Retired(_)))
            | ChainCallError::Call(CallError::Rejected(Rejection::Retired(_))),
        ) => RestoreOutcome::Retired,
        Err(error) => return Err(status::of_chain(error)),
    };
    wire::encode(&RestoreStateResponse { outcome: outcome.into() }, &request.account, ())
}

fn parse_kind(kind: i32) -> Result<Kind, Status> {
    match kind.try_into() {
        Ok(backup::Kind::Key) => Ok(Kind::Key),
        Ok(backup::Kind::Lock) => Ok(Kind::Lock),
        Ok(backup::Kind::Log) => Ok(Kind::Log),
        _ => Err(Status::invalid_argument("kind must be KIND_KEY, KIND_LOCK or KIND_LOG")),
    }
}
