//! Reads of stored decisions, a page at a time: the listings, and the pages of a watch.

use std::{sync::Arc, time::Duration};

use base64::{Engine as _, prelude::BASE64_URL_SAFE_NO_PAD};
use bytes::Bytes;
use tokio::{sync::Semaphore, time::timeout};
use tonic::Status;
use yolmt_core::{Name, Rejection};
use yolmt_proto::v1::{
    Decision, ListDecisionsRequest, ListDecisionsResponse, ListRetirementsRequest,
    ListRetirementsResponse,
};

use super::{Account, status, wire};
use crate::{
    engine::{CallError, Engine},
    storage::{Reader, StorageError},
};

/// Pages read at once. It bounds the pages in memory that the byte budget has not seen yet, and
/// the threads that readers can take from the member's decisions.
const CONCURRENT_READS: usize = 2;

/// How long a read waits for decisions that are on their way to the disk.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a read waits for a member that is catching up, before it sends the client on.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(1);

const DEFAULT_PAGE_SIZE: u32 = 1000;
const MAX_PAGE_SIZE: u32 = 10_000;
const PAGE_BYTES: usize = 1 << 20;

/// The member's stored decisions and retirements.
#[derive(Clone)]
pub struct PagedReader {
    pub engine: Engine,
    permits: Arc<Semaphore>,
}

impl PagedReader {
    pub fn new(engine: Engine) -> Self {
        Self { engine, permits: Arc::new(Semaphore::new(CONCURRENT_READS)) }
    }

    /// Makes sure that a client finds here the decisions that this member has given it, and
    /// those that it missed while it was away.
    pub async fn settle(&self) -> Result<(), Status> {
        let caught_up = timeout(CATCH_UP_TIMEOUT, self.engine.caught_up()).await;
        caught_up.map_err(|_| Status::unavailable("this member is catching up; try another"))?;
        let settled = timeout(SETTLE_TIMEOUT, self.engine.settled()).await;
        settled.map_err(|_| status::of(CallError::Rejected(Rejection::Stalled)))
    }

    /// Runs `read` off the async threads, once it has a permit.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Reader) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let permit =
            self.permits.clone().acquire_owned().await.map_err(|_| status::shutting_down())?;
        let reader = self.engine.reader().map_err(status::of)?;
        let task = tokio::task::spawn_blocking(move || (read(&reader), permit));
        task.await.map_err(|_| status::shutting_down())?.0
    }

    pub async fn list_decisions(
        &self,
        request: ListDecisionsRequest,
        account: &Arc<Account>,
    ) -> Result<Bytes, Status> {
        status::check_prefix(&request.prefix)?;
        let count = page_size(request.page_size)?;
        let after = parse_token(&request.page_token, &request.prefix)?;
        self.settle().await?;
        let account = account.clone();
        self.read(move |reader| {
            let page = reader
                .decisions(&request.prefix, after.as_deref(), count, PAGE_BYTES)
                .map_err(unreadable)?;
            let next_page_token = token(page.more, page.items.last().map(|last| &last.name));
            let decisions = page.items.into_iter().map(|s| decision(&s.name, s.value)).collect();
            wire::encode(&ListDecisionsResponse { decisions, next_page_token }, &account, ())
        })
        .await
    }

    pub async fn list_retirements(
        &self,
        request: ListRetirementsRequest,
        account: &Arc<Account>,
    ) -> Result<Bytes, Status> {
        let count = page_size(request.page_size)?;
        let after = parse_token(&request.page_token, "")?;
        self.settle().await?;
        let account = account.clone();
        self.read(move |reader| {
            let page =
                reader.retirements(after.as_deref(), count, PAGE_BYTES).map_err(unreadable)?;
            let next_page_token = token(page.more, page.items.last());
            let prefixes = page.items.iter().map(|prefix| prefix.as_str().to_owned()).collect();
            wire::encode(&ListRetirementsResponse { prefixes, next_page_token }, &account, ())
        })
        .await
    }
}

pub fn decision(name: &Name, value: Bytes) -> Decision {
    Decision { instance: name.as_str().to_owned(), value }
}

/// The cause goes to the operator, who can act on it; the client only needs another member.
pub fn unreadable(error: StorageError) -> Status {
    tracing::error!(%error, "cannot read stored decisions");
    Status::unavailable("this member cannot read its database; try another")
}

fn page_size(requested: u32) -> Result<usize, Status> {
    match requested {
        0 => Ok(DEFAULT_PAGE_SIZE as usize),
        1..=MAX_PAGE_SIZE => Ok(requested as usize),
        _ => Err(Status::invalid_argument(format!(
            "page_size is {requested}, but the limit is {MAX_PAGE_SIZE}"
        ))),
    }
}

/// A page token is the page's last name, which means the same on every member.
fn token(more: bool, last: Option<&Name>) -> String {
    let last = last.filter(|_| more);
    last.map(|name| BASE64_URL_SAFE_NO_PAD.encode(name.as_bytes())).unwrap_or_default()
}

fn parse_token(token: &str, prefix: &str) -> Result<Option<Name>, Status> {
    if token.is_empty() {
        return Ok(None);
    }
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(token).ok();
    let name = bytes.and_then(|bytes| Name::new(str::from_utf8(&bytes).ok()?).ok());
    match name.filter(|name| name.starts_with(prefix)) {
        None => Err(Status::invalid_argument("page_token is not from a page of this listing")),
        name => Ok(name),
    }
}
