//! Keys, locks and logs, with the same calls for both systems.

mod etcd;
mod yolmt;

use std::{cell::Cell, time::Duration};

use anyhow::{Result, bail};
use bytes::Bytes;
pub use etcd::EtcdServices;
use prost::Message;
use tokio::time::{Instant, sleep};
pub use yolmt::YolmtServices;
use yolmt_load::Failure;

use crate::transport::{Connection, failure};

/// A call that still fails after this long fails the trial.
const RETRY_FOR: Duration = Duration::from_secs(20);
const RETRY_PAUSE: Duration = Duration::from_millis(5);

/// What a key holds, and how often it has been written.
pub struct Entry {
    pub value: Bytes,
    pub writes: u64,
}

/// A lock that is held.
pub struct Grant<T> {
    /// Rises from each holder to the next.
    pub order: u64,
    /// What releases it.
    pub handle: T,
}

/// The calls that are compared.
pub trait Services: 'static {
    /// What a client needs before it can ask for locks.
    type Session;
    type Handle;

    fn members(&self) -> &Members;

    async fn put(&self, key: &str, value: Bytes) -> Result<()>;

    /// A linearizable read of a key that must exist.
    async fn get(&self, key: &str) -> Result<Entry>;

    async fn open_session(&self, ttl: Duration) -> Result<Self::Session>;

    /// Waits for the lock.
    async fn lock(&self, name: &str, session: &Self::Session) -> Result<Grant<Self::Handle>>;

    async fn unlock(&self, name: &str, handle: Self::Handle) -> Result<()>;
}

/// Sends calls to the members in turn.
pub struct Members {
    connections: Vec<Connection>,
    attempts: Cell<usize>,
    retries: Cell<u64>,
}

impl Members {
    pub fn new(connections: &[Connection]) -> Self {
        Self { connections: connections.into(), attempts: Cell::new(0), retries: Cell::new(0) }
    }

    /// How many attempts have failed and were repeated.
    pub fn retries(&self) -> u64 {
        self.retries.get()
    }

    async fn call<R: Message + Default>(
        &self,
        path: &'static str,
        request: impl Message + Clone,
    ) -> Result<R> {
        let mut first_failure = None;
        loop {
            let index = self.attempts.replace(self.attempts.get() + 1) % self.connections.len();
            let cause = match self.connections[index].unary(path, request.clone()).await {
                Ok(response) => return Ok(response),
                Err(status) => failure(status),
            };
            let failing_for = first_failure.get_or_insert_with(Instant::now).elapsed();
            match cause {
                Failure::Transient(_) if failing_for < RETRY_FOR => sleep(RETRY_PAUSE).await,
                Failure::Transient(cause) | Failure::Fatal(cause) => bail!("{path}: {cause}"),
            }
            self.retries.set(self.retries.get() + 1);
        }
    }
}
