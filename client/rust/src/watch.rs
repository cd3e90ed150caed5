//! A watch that resumes by itself.

use std::fmt;

use bytes::Bytes;
use tokio::time::sleep;
use tonic::Streaming;
use yolmt_proto::v1;

use crate::{
    Decision, Error,
    backoff::Backoff,
    decision::decisions,
    endpoint::{PROBE_INTERVAL, Stub},
    error::Failure,
    failover::{Failover, MAX_BACKOFF, Pace, Pool},
};

/// The decisions under a prefix, from [`Client::watch`](crate::Client::watch).
///
/// When its member fails, hangs or loses its majority, the watch moves to another. It may then
/// repeat decisions, even all of them, but it never skips one.
#[must_use]
pub struct Watch {
    failover: Failover,
    request: v1::WatchDecisionsRequest,
    stream: Option<Streaming<v1::WatchDecisionsResponse>>,
    /// The endpoint of the stream, or the one to try first for the next.
    endpoint: Option<usize>,
    backoff: Backoff,
}

/// One step of a [`Watch`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct WatchBatch {
    /// May be empty, when only the other fields have moved.
    pub decisions: Vec<Decision>,
    /// For [`Client::resume_watch`](crate::Client::resume_watch), to go on after this batch.
    pub resume_token: Bytes,
    /// Whether the member has sent all that it held when the watch came to it.
    pub caught_up: bool,
}

impl Watch {
    pub(crate) fn new(failover: Failover, prefix: String, resume_token: Bytes) -> Self {
        let request = v1::WatchDecisionsRequest { prefix, resume_token };
        Self {
            failover,
            request,
            stream: None,
            endpoint: None,
            backoff: Backoff::up_to(MAX_BACKOFF),
        }
    }

    /// Waits for the next batch, however long that takes. The client's time-out only limits each
    /// search for a member. After an error or a cancellation, the next call goes on with nothing
    /// lost. Fails with [`Error::Retired`] once the whole prefix is retired.
    pub async fn next(&mut self) -> Result<WatchBatch, Error> {
        let pool = &*self.failover.pool;
        loop {
            let (Some(stream), Some(index)) = (&mut self.stream, self.endpoint) else {
                // The member that issued the token goes on from it without repeats.
                let first = self.endpoint.filter(|index| pool.endpoints[*index].is_good());
                let send =
                    |mut stub: Stub, request| async move { stub.watch_decisions(request).await };
                let (stream, index) =
                    self.failover.call(Pace::Prompt, first, self.request.clone(), send).await?;
                (self.stream, self.endpoint) = (Some(stream), Some(index));
                continue;
            };
            let failure = tokio::select! {
                biased;
                message = stream.message() => match message {
                    Ok(Some(response)) => {
                        self.backoff = Backoff::up_to(MAX_BACKOFF);
                        self.request.resume_token = response.resume_token.clone();
                        return Ok(WatchBatch {
                            decisions: decisions(response.decisions),
                            resume_token: response.resume_token,
                            caught_up: response.caught_up,
                        });
                    }
                    Ok(None) => Failure::Unavailable("it ended the watch".into()),
                    Err(status) => status.into(),
                },
                better = replacement(pool, index), if self.failover.retry => {
                    (self.stream, self.endpoint) = (None, Some(better));
                    continue;
                }
            };
            self.stream = None;
            let error = match failure {
                Failure::Final(error) => return Err(error),
                Failure::Overloaded(cause) => {
                    self.endpoint = None;
                    Error::Overloaded(cause)
                }
                Failure::Unavailable(cause) => {
                    // Only a broken member is worth the repeats that another would send.
                    pool.endpoints[index].probe().await;
                    Error::Unavailable(cause)
                }
            };
            if !self.failover.retry {
                return Err(error);
            }
            sleep(self.backoff.next_pause()).await;
        }
    }
}

/// Resolves to a ready endpoint once the one at `index` is bad.
async fn replacement(pool: &Pool, index: usize) -> usize {
    let count = pool.endpoints.len();
    loop {
        pool.endpoints[index].turned_bad().await;
        for other in (1..count).map(|offset| (index + offset) % count) {
            pool.endpoints[other].probe().await;
            if pool.endpoints[other].is_good() {
                return other;
            }
        }
        sleep(PROBE_INTERVAL).await;
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Watch")
            .field("prefix", &self.request.prefix)
            .finish_non_exhaustive()
    }
}
