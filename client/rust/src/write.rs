//! What writes to keys and logs share: a request id, and an end to their retries.

use std::{future::pending, time::Duration};

use bytes::Bytes;
use tokio::time::Instant;
use tonic::{Request, Response};
use yolmt_proto::v1::{WriteOptions, WriteOutcome};

use crate::{
    Error,
    failover::{Failover, Pace},
    stub::Service,
    unique::unique_number,
};

/// Members know a request id for 60 s, or for 262,144 writes to its key or log if that is shorter.
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(10);

/// The options of one write, for all of its attempts.
pub(crate) fn options(fencing_token: u64) -> Option<WriteOptions> {
    let request_id = Bytes::copy_from_slice(&unique_number().to_le_bytes());
    Some(WriteOptions { request_id, fencing_token })
}

/// Sends a write until it has an answer, but never after [`MAX_TIMEOUT`].
pub(crate) async fn call<S, M, T, F>(
    failover: &Failover,
    message: M,
    send: impl Fn(S, Request<M>) -> F,
) -> Result<T, Error>
where
    S: Service,
    M: Clone,
    F: Future<Output = Result<Response<T>, tonic::Status>>,
{
    let began = Instant::now();
    let send_if_in_time = |stub, request| {
        let attempt = send(stub, request);
        async move {
            // A process that wakes from a pause may start an attempt before its time-out fires.
            if began.elapsed() >= MAX_TIMEOUT {
                pending::<()>().await;
            }
            attempt.await
        }
    };
    match failover.at_most(MAX_TIMEOUT).call(Pace::Prompt, None, message, send_if_in_time).await {
        Ok((response, _)) => Ok(response),
        Err(error) if error.is_transient() => Err(Error::OutcomeUnknown(Box::new(error))),
        Err(error) => Err(error),
    }
}

/// Turns an outcome other than "applied" into its error.
pub(crate) fn check(outcome: WriteOutcome, mismatch: impl FnOnce() -> Error) -> Result<(), Error> {
    match outcome {
        WriteOutcome::Applied => Ok(()),
        WriteOutcome::Mismatch => Err(mismatch()),
        WriteOutcome::Fenced => Err(Error::Fenced),
        WriteOutcome::Unspecified => Err(Error::Protocol("the write's outcome is missing".into())),
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::RefCell, future::ready, net::TcpListener};

    use super::*;
    use crate::{Client, stub::KeyStub};

    #[tokio::test(start_paused = true)]
    async fn a_write_is_retried_for_ten_seconds_at_most_and_then_its_outcome_is_unknown() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let client = Client::new([listener.local_addr().unwrap().to_string()]).unwrap();
        for (timeout, seconds) in [(Duration::MAX, 10), (Duration::from_secs(3), 3)] {
            let (began, attempts) = (Instant::now(), RefCell::new(Vec::new()));
            let refuse = |_: KeyStub, _| {
                attempts.borrow_mut().push(began.elapsed().as_secs());
                ready(Err::<Response<()>, _>(tonic::Status::resource_exhausted("full")))
            };
            let result = call(&client.with_timeout(timeout).failover, (), refuse).await;
            let Err(Error::OutcomeUnknown(cause)) = result else { panic!("{result:?}") };
            assert!(matches!(*cause, Error::Overloaded(_)), "{cause:?}");
            assert_eq!(began.elapsed().as_secs(), seconds);
            assert!(attempts.borrow().last().is_some_and(|last| last + 2 >= seconds));
        }
    }
}
