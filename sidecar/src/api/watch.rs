//! `WatchDecisions`. A page is read only when the client has taken the one before, so a slow
//! reader costs one page and is never waited for.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::{
    sync::{oneshot, watch},
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};
use yolmt_core::{EntryPayload, Rejection, WriteId};
use yolmt_proto::v1::{Decision, WatchDecisionsRequest, WatchDecisionsResponse};

use super::{
    Account, EncodedResponse,
    cursor::{Cursor, Phase},
    paged_reader::{PagedReader, decision, unreadable},
    status::{self, shutting_down},
    wire,
};
use crate::{
    engine::CallError,
    storage::{Reader, StorageError},
};

const PAGE_BYTES: usize = 64 << 10;
const PAGE_DECISIONS: usize = 1000;

/// The least time between two looks at a log that the watch has caught up with. Without it a
/// busy member would read once a step for every watch.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(5);

/// The least time between responses in which only the token has moved.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// How long to wait before reading again a page that the byte budget had no room for.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(250);

/// How long a watch stays on a member that is not ready and learns nothing. The others may be
/// deciding meanwhile, and silence would hide that from the client.
const CUT_OFF: Duration = Duration::from_secs(5);

pub struct Watch {
    pages: PagedReader,
    account: Arc<Account>,
    prefix: Arc<str>,
    cursor: Cursor,
    durable_position: watch::Receiver<u64>,
    /// The end of the log when the watch began.
    first_position: u64,
    caught_up: bool,
    last_read: Instant,
    last_response: Instant,
    /// Closes when HTTP/2 has let go of the last response.
    unsent: Option<oneshot::Receiver<()>>,
}

impl Watch {
    pub fn new(
        request: WatchDecisionsRequest,
        pages: PagedReader,
        account: Arc<Account>,
    ) -> Result<Self, Status> {
        status::check_prefix(&request.prefix)?;
        let reader = pages.engine.reader().map_err(status::of)?;
        let durable_position = pages.engine.durable_position();
        let first_position = *durable_position.borrow();
        let (directory, write_history) = (pages.engine.identity(), reader.write_history());
        let WatchDecisionsRequest { prefix, resume_token } = request;
        Ok(Self {
            cursor: Cursor::start(
                &resume_token,
                &prefix,
                directory,
                &write_history,
                first_position,
            )?,
            prefix: prefix.into(),
            pages,
            account,
            durable_position,
            first_position,
            caught_up: false,
            last_read: Instant::now(),
            last_response: Instant::now(),
            unsent: None,
        })
    }

    pub fn into_response(self, stopping: CancellationToken) -> EncodedResponse {
        let responses = stream::try_unfold((self, stopping), |(mut watch, stopping)| async {
            let response = stopping.run_until_cancelled(watch.next()).await;
            let response = response.unwrap_or_else(|| Err(shutting_down()))?;
            Ok(Some((response, (watch, stopping))))
        });
        EncodedResponse::Stream(responses.boxed())
    }

    async fn next(&mut self) -> Result<Bytes, Status> {
        if let Some(unsent) = self.unsent.take() {
            let _closed = unsent.await;
        }
        loop {
            if self.caught_up && self.cursor.position >= *self.durable_position.borrow() {
                self.log_grown().await?;
                if self.last_read.elapsed() < FOLLOW_INTERVAL {
                    sleep_until(self.last_read + FOLLOW_INTERVAL).await;
                }
            }
            let (cursor, written, decisions) = self.read().await?;
            let caught_up =
                cursor.phase == Phase::Following && cursor.position >= self.first_position;
            if decisions.is_empty()
                && caught_up == self.caught_up
                && self.last_response.elapsed() < PROGRESS_INTERVAL
            {
                self.cursor = cursor;
                continue;
            }
            let resume_token = cursor.token(&self.prefix, written)?;
            let (companion, unsent) = oneshot::channel();
            let response = WatchDecisionsResponse { decisions, resume_token, caught_up };
            match wire::encode(&response, &self.account, companion) {
                Ok(bytes) => {
                    (self.cursor, self.caught_up) = (cursor, caught_up);
                    (self.last_response, self.unsent) = (Instant::now(), Some(unsent));
                    return Ok(bytes);
                }
                Err(status) if status.code() == Code::ResourceExhausted => drop(response),
                Err(status) => return Err(status),
            }
            sleep(SHORTAGE_PAUSE).await;
        }
    }

    async fn log_grown(&mut self) -> Result<(), Status> {
        let mut readiness = self.pages.engine.readiness();
        let cut_off = async {
            loop {
                readiness.wait_for(Result::is_err).await.ok()?;
                if timeout(CUT_OFF, readiness.wait_for(Result::is_ok)).await.is_err() {
                    break;
                }
            }
            let reason = readiness.borrow().clone().err().unwrap_or_default();
            Some(Status::unavailable(format!("this member is not ready ({reason}); try another")))
        };
        let position = self.cursor.position;
        tokio::select! {
            biased;
            grown = self.durable_position.wait_for(|durable| *durable > position) => {
                grown.map(drop).map_err(|_| shutting_down())
            }
            status = cut_off => Err(status.unwrap_or_else(shutting_down)),
        }
    }

    /// The next page, the cursor after it, and a write by which all of it was stored.
    async fn read(&mut self) -> Result<(Cursor, WriteId, Vec<Decision>), Status> {
        self.last_read = Instant::now();
        let (mut cursor, prefix) = (self.cursor.clone(), self.prefix.clone());
        let (engine, durable_position) = (self.pages.engine.clone(), self.durable_position.clone());
        self.pages
            .read(move |reader| {
                // The position comes first: a retirement that the check below misses lies
                // beyond it, and so wakes the watch again.
                let durable_position = *durable_position.borrow();
                if let Some(retired) = engine.retired_prefix_of(&prefix) {
                    return Err(status::of(CallError::Rejected(Rejection::Retired(retired))));
                }
                let decisions =
                    advance(reader, &prefix, &mut cursor, durable_position).map_err(unreadable)?;
                Ok((cursor, reader.write_history().latest(), decisions))
            })
            .await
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
            let page = reader.decisions(prefix, after.as_deref(), PAGE_DECISIONS, PAGE_BYTES)?;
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
