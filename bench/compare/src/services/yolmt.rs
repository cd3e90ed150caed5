//! yolmt's keys, locks and logs. Every write carries a request id, as those of our clients do.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use yolmt_proto::v1::*;

use super::{Entry, Grant, Members, Services};

const PUT_KEY: &str = "/yolmt.v1.KeyService/PutKey";
const GET_KEY: &str = "/yolmt.v1.KeyService/GetKey";
const APPEND_LOG: &str = "/yolmt.v1.LogService/AppendLog";
const GET_LOG: &str = "/yolmt.v1.LogService/GetLog";
const ACQUIRE_LOCK: &str = "/yolmt.v1.LockService/AcquireLock";
const RENEW_LOCK: &str = "/yolmt.v1.LockService/RenewLock";
const RELEASE_LOCK: &str = "/yolmt.v1.LockService/ReleaseLock";

pub struct YolmtServices(pub Members);

impl YolmtServices {
    pub async fn append(&self, log: &str, entry: Bytes) -> Result<()> {
        let request = AppendLogRequest {
            log: log.into(),
            entries: vec![entry],
            expected_offset: None,
            options: options(),
        };
        let response: AppendLogResponse = self.0.call(APPEND_LOG, request).await?;
        ensure!(response.outcome() == WriteOutcome::Applied, "an append got {response:?}");
        Ok(())
    }

    pub async fn log_length(&self, log: &str) -> Result<u64> {
        let response: GetLogResponse =
            self.0.call(GET_LOG, GetLogRequest { log: log.into() }).await?;
        Ok(response.next_offset)
    }

    /// Whether the lock is still held.
    pub async fn renew(&self, lock: &str, token: u64) -> Result<bool> {
        let response: RenewLockResponse =
            self.0.call(RENEW_LOCK, RenewLockRequest { lock: lock.into(), token }).await?;
        Ok(response.held)
    }
}

impl Services for YolmtServices {
    /// The TTL.
    type Session = Duration;
    /// The fencing token.
    type Handle = u64;

    fn members(&self) -> &Members {
        &self.0
    }

    async fn put(&self, key: &str, value: Bytes) -> Result<()> {
        let request =
            PutKeyRequest { key: key.into(), value, options: options(), ..Default::default() };
        let response: PutKeyResponse = self.0.call(PUT_KEY, request).await?;
        ensure!(response.outcome() == WriteOutcome::Applied, "a put got {response:?}");
        Ok(())
    }

    async fn get(&self, key: &str) -> Result<Entry> {
        let response: GetKeyResponse =
            self.0.call(GET_KEY, GetKeyRequest { key: key.into() }).await?;
        let entry = response.entry.with_context(|| format!("{key} does not exist"))?;
        Ok(Entry { value: entry.value, writes: entry.revision })
    }

    async fn open_session(&self, ttl: Duration) -> Result<Duration> {
        Ok(ttl)
    }

    async fn lock(&self, name: &str, ttl: &Duration) -> Result<Grant<u64>> {
        let request = AcquireLockRequest {
            lock: name.into(),
            holder: format!("{:032x}", fastrand::u128(..)),
            ttl_ms: ttl.as_millis().try_into()?,
            value: Bytes::new(),
            wait: true,
        };
        let response: AcquireLockResponse = self.0.call(ACQUIRE_LOCK, request).await?;
        ensure!(response.acquired, "a waiter got {response:?}");
        let token = response.grant.context("a lock was acquired without a grant")?.token;
        Ok(Grant { order: token, handle: token })
    }

    async fn unlock(&self, name: &str, token: u64) -> Result<()> {
        self.0.call(RELEASE_LOCK, ReleaseLockRequest { lock: name.into(), token }).await
    }
}

fn options() -> Option<WriteOptions> {
    let request_id = Bytes::copy_from_slice(&fastrand::u128(..).to_be_bytes());
    Some(WriteOptions { request_id, fencing_token: 0 })
}
