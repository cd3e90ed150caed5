//! A streaming call that moves to another member when its own fails.

use std::fmt;

use tokio::time::sleep;
use tonic::{Request, Response, Streaming};
use yolmt_proto::v1;

use crate::{
    Error,
    backoff::Backoff,
    endpoint::PROBE_INTERVAL,
    error::Failure,
    failover::{Failover, MAX_BACKOFF, Pace},
    pool::Pool,
    progress::Target,
    stub::{KeyStub, LockStub, LogStub, Service, Stub},
};

pub(crate) type Opened<T> = Result<Response<Streaming<T>>, tonic::Status>;

/// The request of a streaming call that any member can take over.
pub(crate) trait Resumable: Clone + fmt::Debug {
    type Stub: Service;
    type Response;

    fn open(
        stub: Self::Stub,
        request: Request<Self>,
    ) -> impl Future<Output = Opened<Self::Response>> + Send;
}

/// Makes `$request` the request of the stub's streaming method.
macro_rules! resumable {
    ($stub:ty, $method:ident($request:ty) -> $response:ty) => {
        impl Resumable for $request {
            type Stub = $stub;
            type Response = $response;

            async fn open(mut stub: $stub, request: Request<Self>) -> Opened<$response> {
                stub.$method(request).await
            }
        }
    };
}

resumable!(Stub, watch_decisions(v1::WatchDecisionsRequest) -> v1::WatchDecisionsResponse);
resumable!(KeyStub, watch_keys(v1::WatchKeysRequest) -> v1::WatchKeysResponse);
resumable!(LockStub, watch_lock(v1::WatchLockRequest) -> v1::WatchLockResponse);
resumable!(LogStub, read_log(v1::ReadLogRequest) -> v1::ReadLogResponse);

pub(crate) struct ResumingStream<R: Resumable> {
    /// What the next member is asked. The owner moves it past each response that it takes.
    pub(crate) request: R,
    failover: Failover,
    stream: Option<(Streaming<R::Response>, Target)>,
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
            let Some((stream, target)) = &mut self.stream else {
                // The member that issued a resume token goes on from it without repeats.
                let first = self.endpoint.filter(|index| pool.endpoints[*index].is_good());
                let (stream, target) =
                    self.failover.call(Pace::Prompt, first, self.request.clone(), R::open).await?;
                (self.stream, self.endpoint) = (Some((stream, target)), Some(target.index));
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
                better = replacement(pool, *target), if self.failover.retry => {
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
            Failure::Unavailable(cause) | Failure::NoMajority(cause) => {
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

impl<R: Resumable> fmt::Debug for ResumingStream<R> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.request.fmt(formatter)
    }
}

/// Resolves to an endpoint with another member, once the one at `target` is bad.
async fn replacement(pool: &Pool, Target { index, route }: Target) -> usize {
    let (endpoint, count) = (&pool.endpoints[index], pool.endpoints.len());
    loop {
        endpoint.turned_bad(route).await;
        if endpoint.has_left(route) {
            return index;
        }
        for other in (1..count).map(|offset| (index + offset) % count) {
            pool.endpoints[other].probe().await;
            if pool.endpoints[other].is_good() {
                return other;
            }
        }
        endpoint.redial();
        sleep(PROBE_INTERVAL).await;
    }
}
