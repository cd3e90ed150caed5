//! `WatchDecisions`.

use std::sync::Arc;

use bytes::Bytes;
use tonic::Status;
use yolmt_core::EntryPayload;
use yolmt_proto::v1::{Decision, WatchDecisionsRequest, WatchDecisionsResponse};

use super::{
    cursor::{Cursor, Phase},
    follower::{Follower, PAGE_BYTES, PAGE_ITEMS, Watch},
};
use crate::{
    api::{EncodedResponse, Request, backend::Backend, convert::decision, status, wire::decode},
    storage::{Reader, StorageError},
};

struct DecisionWatch {
    prefix: Arc<str>,
    cursor: Cursor,
    /// The end of the log when the watch began.
    first_position: u64,
    caught_up: bool,
}

pub async fn open(backend: &Arc<Backend>, request: Request) -> Result<EncodedResponse, Status> {
    let WatchDecisionsRequest { prefix, resume_token } = decode(request.message)?;
    status::check_prefix(&prefix)?;
    request.permission.check_watch(&prefix)?;
    backend.catch_up_and_settle().await?;
    let reader = backend.engine.reader().map_err(status::of)?;
    let follower = Follower::new(backend, request.account, &prefix);
    let first_position = follower.durable_position();
    let (directory, write_history) = (backend.engine.identity(), reader.write_history());
    let cursor = Cursor::start(&resume_token, &prefix, directory, &write_history, first_position)?;
    let prefix = prefix.into();
    Ok(follower.stream(DecisionWatch { prefix, cursor, first_position, caught_up: false }))
}

impl Watch for DecisionWatch {
    async fn next(&mut self, follower: &mut Follower) -> Result<Option<Bytes>, Status> {
        loop {
            if self.caught_up {
                follower.wait_past(self.cursor.position).await?;
            }
            let (mut cursor, prefix) = (self.cursor.clone(), self.prefix.clone());
            let (decisions, cursor, written) = follower
                .read(move |reader, durable_position| {
                    let decisions = advance(reader, &prefix, &mut cursor, durable_position)?;
                    Ok((decisions, cursor, reader.write_history().latest()))
                })
                .await?;
            let caught_up =
                cursor.phase == Phase::Following && cursor.position >= self.first_position;
            if decisions.is_empty() && caught_up == self.caught_up && !follower.is_progress_due() {
                self.cursor = cursor;
                continue;
            }
            let resume_token = cursor.token(&*self.prefix, written)?;
            let response = WatchDecisionsResponse { decisions, resume_token, caught_up };
            if let Some(bytes) = follower.encode(response).await? {
                (self.cursor, self.caught_up) = (cursor, caught_up);
                return Ok(Some(bytes));
            }
        }
    }
}

/// Moves `cursor` on by one page, and returns the decisions under `prefix` that it passed.
fn advance(
    reader: &Reader,
    prefix: &str,
    cursor: &mut Cursor,
    durable_position: u64,
) -> Result<Vec<Decision>, StorageError> {
    match &cursor.phase {
        Phase::Existing { after } => {
            let page = reader.decisions(prefix, after.as_deref(), PAGE_ITEMS, PAGE_BYTES)?;
            cursor.phase = match page.items.last().filter(|_| page.more) {
                Some(last) => Phase::Existing { after: Some(last.name.clone()) },
                None => Phase::Following,
            };
            let old = page.items.into_iter().filter(|stored| stored.position <= cursor.position);
            Ok(old.map(|stored| decision(&stored.name, stored.value)).collect())
        }
        Phase::Following if cursor.position >= durable_position => Ok(Vec::new()),
        Phase::Following => {
            let page = reader.log(cursor.position, durable_position, PAGE_BYTES)?;
            cursor.position = page.through;
            let matching = page.entries.into_iter().filter_map(|entry| match entry.fact {
                EntryPayload::Decision { name, value } if name.starts_with(prefix) => {
                    Some(decision(&name, value))
                }
                _ => None,
            });
            Ok(matching.collect())
        }
    }
}
