//! Waiting for a condition, with a deadline.

use std::fmt::Debug;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};

/// How long to wait for something that must happen. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The result of one look at a condition: a `bool`, an `Option` or a `Result`.
pub trait Probe {
    /// What a successful look yields.
    type Value;

    /// The value, or a description of what was seen instead.
    fn into_result(self) -> Result<Self::Value, String>;
}

impl Probe for bool {
    type Value = ();

    fn into_result(self) -> Result<(), String> {
        if self { Ok(()) } else { Err("false".into()) }
    }
}

impl<T> Probe for Option<T> {
    type Value = T;

    fn into_result(self) -> Result<T, String> {
        self.ok_or_else(|| "None".into())
    }
}

impl<T, E: Debug> Probe for Result<T, E> {
    type Value = T;

    fn into_result(self) -> Result<T, String> {
        self.map_err(|error| format!("{error:?}"))
    }
}

/// Repeats `probe` until it succeeds. Panics after [`PATIENCE`], naming `what`.
pub async fn eventually<P: Probe>(what: &str, probe: impl AsyncFnMut() -> P) -> P::Value {
    eventually_within(PATIENCE, what, probe).await
}

/// Like [`eventually`], with a limit of its own.
pub async fn eventually_within<P: Probe>(
    limit: Duration,
    what: &str,
    mut probe: impl AsyncFnMut() -> P,
) -> P::Value {
    let deadline = Instant::now() + limit;
    let mut pause = Duration::from_millis(5);
    let mut last = String::from("no answer");
    while Instant::now() < deadline {
        match timeout_at(deadline, probe()).await.map(Probe::into_result) {
            Ok(Ok(value)) => return value,
            Ok(Err(seen)) => last = seen,
            Err(_) => break,
        }
        sleep(pause).await;
        pause = (pause * 3 / 2).min(Duration::from_millis(100));
    }
    panic!("waited {limit:?} in vain for {what}; last seen: {last}");
}

/// Awaits `future`. Panics after [`PATIENCE`], naming `what`.
pub async fn in_time<T>(what: &str, future: impl Future<Output = T>) -> T {
    timeout(PATIENCE, future)
        .await
        .unwrap_or_else(|_| panic!("waited {PATIENCE:?} in vain for {what}"))
}
