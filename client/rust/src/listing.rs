//! Paged listings. A page token is good on any member, so each page fails over by itself.

use std::time::Duration;

use futures_util::TryFutureExt;
use tokio::time::Instant;
use tonic::{Request, Response};
use yolmt_proto::v1;

use crate::{
    Decision, Error, KeyEntry,
    decision::decisions,
    failover::{Failover, Pace},
    stub::{KeyStub, Service, Stub},
};

/// Marks a page from a member without a majority.
const STALE_HEADER: &str = "yolmt-stale";

/// The pages of [`Client::list`](crate::Client::list).
#[derive(Debug)]
#[must_use]
pub struct Decisions {
    cursor: Cursor,
    prefix: String,
}

/// The pages of [`Client::list_retirements`](crate::Client::list_retirements).
#[derive(Debug)]
#[must_use]
pub struct Retirements {
    cursor: Cursor,
}

/// The pages of [`Client::list_keys`](crate::Client::list_keys).
#[derive(Debug)]
#[must_use]
pub struct Keys {
    cursor: Cursor,
    prefix: String,
}

#[derive(Debug)]
struct Cursor {
    failover: Failover,
    page_size: u32,
    /// `None` after the last page.
    token: Option<String>,
    /// Where the last page came from.
    endpoint: Option<usize>,
    is_stale: bool,
}

impl Cursor {
    fn new(failover: Failover) -> Self {
        Self { failover, page_size: 0, token: Some(String::new()), endpoint: None, is_stale: false }
    }

    /// A member that is cut off may answer with what it holds, so this prefers one that is ready,
    /// and then stays with it.
    async fn fetch<S: Service, M: Clone, T, F>(
        &mut self,
        request: M,
        send: impl Fn(S, Request<M>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, tonic::Status>>,
    {
        let (began, mut failover) = (Instant::now(), self.failover.clone());
        let first = match self.endpoint {
            Some(last) => failover.pool.endpoints[last].is_good().then_some(last),
            None => failover.find_ready().await,
        };
        // In whole milliseconds, since an error shows it.
        let spent = Duration::from_millis(began.elapsed().as_millis() as u64);
        failover.timeout = failover.timeout.saturating_sub(spent);
        let with_staleness = |response: Response<T>| {
            let is_stale = response.metadata().contains_key(STALE_HEADER);
            response.map(|page| (page, is_stale))
        };
        let send = |stub, request| send(stub, request).map_ok(with_staleness);
        let ((page, is_stale), target) = failover.call(Pace::Prompt, first, request, send).await?;
        self.is_stale |= is_stale;
        self.endpoint = Some(target.index);
        Ok(page)
    }

    fn advance(&mut self, token: String) {
        self.token = Some(token).filter(|token| !token.is_empty());
    }
}

impl Decisions {
    pub(crate) fn new(failover: Failover, prefix: String) -> Self {
        Self { cursor: Cursor::new(failover), prefix }
    }

    /// The most decisions on a page: 1,000 by default, up to 10,000. Pages end at about 1 MiB too.
    pub fn page_size(mut self, page_size: u32) -> Self {
        self.cursor.page_size = page_size;
        self
    }

    /// Whether a page so far came from a member without a majority, since no other was found.
    /// Such a member may have missed any number of decisions.
    pub fn is_stale(&self) -> bool {
        self.cursor.is_stale
    }

    /// The next page, never an empty one, or `None` at the end. After an error or a cancellation,
    /// the next call asks for the same page.
    pub async fn next(&mut self) -> Result<Option<Vec<Decision>>, Error> {
        let send = |mut stub: Stub, request| async move { stub.list_decisions(request).await };
        while let Some(page_token) = self.cursor.token.clone() {
            let (prefix, page_size) = (self.prefix.clone(), self.cursor.page_size);
            let request = v1::ListDecisionsRequest { prefix, page_size, page_token };
            let page = self.cursor.fetch(request, send).await?;
            self.cursor.advance(page.next_page_token);
            if !page.decisions.is_empty() {
                return Ok(Some(decisions(page.decisions)));
            }
        }
        Ok(None)
    }
}

impl Retirements {
    pub(crate) fn new(failover: Failover) -> Self {
        Self { cursor: Cursor::new(failover) }
    }

    /// The most prefixes on a page: 1,000 by default, up to 10,000. Pages end at about 1 MiB too.
    pub fn page_size(mut self, page_size: u32) -> Self {
        self.cursor.page_size = page_size;
        self
    }

    /// As for [`Decisions::is_stale`].
    pub fn is_stale(&self) -> bool {
        self.cursor.is_stale
    }

    /// The next page, as for [`Decisions::next`].
    pub async fn next(&mut self) -> Result<Option<Vec<String>>, Error> {
        let send = |mut stub: Stub, request| async move { stub.list_retirements(request).await };
        while let Some(page_token) = self.cursor.token.clone() {
            let request =
                v1::ListRetirementsRequest { page_size: self.cursor.page_size, page_token };
            let page = self.cursor.fetch(request, send).await?;
            self.cursor.advance(page.next_page_token);
            if !page.prefixes.is_empty() {
                return Ok(Some(page.prefixes));
            }
        }
        Ok(None)
    }
}

impl Keys {
    pub(crate) fn new(failover: Failover, prefix: String) -> Self {
        Self { cursor: Cursor::new(failover), prefix }
    }

    /// The most keys on a page: 1,000 by default, up to 10,000. Pages end at about 1 MiB too.
    pub fn page_size(mut self, page_size: u32) -> Self {
        self.cursor.page_size = page_size;
        self
    }

    /// As for [`Decisions::is_stale`].
    pub fn is_stale(&self) -> bool {
        self.cursor.is_stale
    }

    /// The next page, as for [`Decisions::next`].
    pub async fn next(&mut self) -> Result<Option<Vec<KeyEntry>>, Error> {
        let send = |mut stub: KeyStub, request| async move { stub.list_keys(request).await };
        while let Some(page_token) = self.cursor.token.clone() {
            let (prefix, page_size) = (self.prefix.clone(), self.cursor.page_size);
            let request = v1::ListKeysRequest { prefix, page_size, page_token };
            let page = self.cursor.fetch(request, send).await?;
            self.cursor.advance(page.next_page_token);
            if !page.entries.is_empty() {
                return Ok(Some(page.entries.into_iter().map(KeyEntry::from_wire).collect()));
            }
        }
        Ok(None)
    }
}
