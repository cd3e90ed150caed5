//! Ends a call when its `grpc-timeout` has passed.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use http::HeaderName;
use tokio::time::{Sleep, sleep};
use tonic::Status;
use tower::Service;

use super::call_guard::{CallGuard, Screened, screened};
use crate::api::{EncodedResponse, RoutedCall};

static GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");

/// Answers `DEADLINE_EXCEEDED`, where tonic's server would answer `CANCELLED`.
#[derive(Clone)]
pub struct Deadline<S> {
    inner: S,
}

pub struct Timer(Pin<Box<Sleep>>);

impl<S> Deadline<S> {
    pub fn new(inner: S) -> Self {
        Self { inner }
    }
}

impl<S: Service<RoutedCall, Response = EncodedResponse, Error = Status>> Service<RoutedCall>
    for Deadline<S>
{
    type Response = EncodedResponse;
    type Error = Status;
    type Future = Screened<S::Future, Timer>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Status>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, call: RoutedCall) -> Self::Future {
        let timer = call.headers.get(&GRPC_TIMEOUT).map(|header| match parse(header.as_bytes()) {
            Some(timeout) => Ok(Timer(Box::pin(sleep(timeout)))),
            None => Err(Status::invalid_argument(
                "grpc-timeout must be a number followed by one of H, M, S, m, u and n",
            )),
        });
        screened(timer.transpose(), || self.inner.call(call))
    }
}

impl CallGuard for Timer {
    fn poll_abort(&mut self, context: &mut Context<'_>) -> Poll<Status> {
        self.0.as_mut().poll(context).map(|()| {
            Status::deadline_exceeded(
                "the deadline passed; a proposal may still be decided, or a write applied",
            )
        })
    }
}

fn parse(header: &[u8]) -> Option<Duration> {
    let (unit, digits) = header.split_last()?;
    let unit = match unit {
        b'H' => Duration::from_secs(3600),
        b'M' => Duration::from_secs(60),
        b'S' => Duration::from_secs(1),
        b'm' => Duration::from_millis(1),
        b'u' => Duration::from_micros(1),
        b'n' => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(str::from_utf8(digits).ok()?.parse().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timeouts_follow_the_grpc_grammar() {
        assert_eq!(parse(b"250m"), Some(Duration::from_millis(250)));
        assert_eq!(parse(b"2M"), Some(Duration::from_secs(120)));
        assert_eq!(parse(b"99999999H"), Some(Duration::from_secs(99_999_999 * 3600)));
        for bad in ["", "S", "5", "5s", "-1S", "1.5S", "99999999999999999999S"] {
            assert_eq!(parse(bad.as_bytes()), None, "{bad}");
        }
    }
}
