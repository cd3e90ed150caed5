//! Ends a call when its `grpc-timeout` or `connect-timeout-ms` has passed.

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
use crate::api::{AuthorizedCall, EncodedResponse, RoutedCall, protocol::Protocol};

static GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");
static CONNECT_TIMEOUT: HeaderName = HeaderName::from_static("connect-timeout-ms");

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

impl<S: Service<AuthorizedCall, Response = EncodedResponse, Error = Status>> Service<AuthorizedCall>
    for Deadline<S>
{
    type Response = EncodedResponse;
    type Error = Status;
    type Future = Screened<S::Future, Timer>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Status>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, call: AuthorizedCall) -> Self::Future {
        let timer = timeout_of(&call.call).map(|it| it.map(|it| Timer(Box::pin(sleep(it)))));
        screened(timer.transpose(), || self.inner.call(call))
    }
}

/// The time that a call gives itself, if it does.
pub fn timeout_of(call: &RoutedCall) -> Option<Result<Duration, Status>> {
    let (timeout, grammar) = match call.protocol {
        Protocol::Grpc => (
            parse(call.headers.get(&GRPC_TIMEOUT)?.as_bytes()),
            "grpc-timeout must be a number followed by one of H, M, S, m, u and n",
        ),
        Protocol::Connect(_) => (
            parse_milliseconds(call.headers.get(&CONNECT_TIMEOUT)?.as_bytes()),
            "connect-timeout-ms must be a whole number of milliseconds, of at most 10 digits",
        ),
    };
    Some(timeout.ok_or_else(|| Status::invalid_argument(grammar)))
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

fn parse_milliseconds(header: &[u8]) -> Option<Duration> {
    let digits = str::from_utf8(header).ok().filter(|digits| digits.len() <= 10)?;
    digits.parse().ok().map(Duration::from_millis)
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
