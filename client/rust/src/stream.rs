//! A streaming call that moves to another member when its own fails.

use tokio::time::sleep;
use tonic::{Request, Response, Streaming};

use crate::{
    Error,
    backoff::Backoff,
    endpoint::PROBE_INTERVAL,
    error::Failure,
    failover::{Failover, MAX_BACKOFF, Pace, Pool},
    stub::Service,
};

pub(crate) type Opened<T> = Result<Response<Streaming<T>>, tonic::Status>;

/// The request of a streaming call that any member can take over.
pub(crate) trait Resumable: Clone {
    type Stub: Service;
    type Response;

    fn open(
        stub: Self::Stub,
        request: Request<Self>,
    ) -> impl Future<Output = Opened<Self::Response>> + Send;
}

pub(crate) struct ResumingStream<R: Resumable> {
    /// What the next member is asked. The owner moves it past each response that it takes.
    pub(crate) request: R,
    failover: Failover,
    stream: Option<Streaming<R::Response>>,
    /// The endpoint of the stream, or the one to try first for the next.
    endpoint: Option<usize>,
    backoff: Backoff,
}

impl<R: Resumable> ResumingStream<R> {
    pub(crate) fn new(failover: Failover, request: R) -> Self {
        let backoff = Backoff::up_to(MAX_BACKOFF);
        Self { request, failover, stream: None, endpoint: None, backoff }
    }

    /// The next response of a stream that has no end. Cancelling this loses nothing.
    pub(crate) async fn next(&mut self) -> Result<R::Response, Error> {
        loop {
            if let Some(response) = self.next_or_end().await? {
                return Ok(response);
            }
            self.recover(Failure::Unavailable("it ended the stream".into())).await?;
        }
    }

    /// The next response, or `None` if the member has ended the stream without an error.
    pub(crate) async fn next_or_end(&mut self) -> Result<Option<R::Response>, Error> {
        loop {
            let pool = &*self.failover.pool;
            let (Some(stream), Some(index)) = (&mut self.stream, self.endpoint) else {
                // The member that issued a resume token goes on from it without repeats.
                let first = self.endpoint.filter(|index| pool.endpoints[*index].is_good());
                let (stream, index) =
                    self.failover.call(Pace::Prompt, first, self.request.clone(), R::open).await?;
                (self.stream, self.endpoint) = (Some(stream), Some(index));
                continue;
            };
            let status = tokio::select! {
                biased;
                message = stream.message() => match message {
                    Ok(Some(response)) => {
                        self.backoff = Backoff::up_to(MAX_BACKOFF);
                        return Ok(Some(response));
                    }
                    Ok(None) => return Ok(None),
                    Err(status) => status,
                },
                better = replacement(pool, index), if self.failover.retry => {
                    (self.stream, self.endpoint) = (None, Some(better));
                    continue;
                }
            };
            self.recover(status.into()).await?;
        }
    }

    /// Closes the call, so that the next response comes from a new one.
    pub(crate) fn close(&mut self) {
        self.stream = None;
    }

    /// Closes a call that has failed, and returns once it is time for the next.
    async fn recover(&mut self, failure: Failure) -> Result<(), Error> {
        self.close();
        let error = match failure {
            Failure::Final(error) => return Err(error),
            Failure::Overloaded(cause) => {
                self.endpoint = None;
                Error::Overloaded(cause)
            }
            Failure::Unavailable(cause) => {
                // Only a broken member is worth the repeats that another would send.
                if let Some(index) = self.endpoint {
                    self.failover.pool.endpoints[index].probe().await;
                }
                Error::Unavailable(cause)
            }
        };
        if !self.failover.retry {
            return Err(error);
        }
        sleep(self.backoff.next_pause()).await;
        Ok(())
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
