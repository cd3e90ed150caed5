//! etcd's keys and its Lock service.

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;

use super::{Entry, Grant, Members, Services};
use crate::etcd::messages::*;

pub struct EtcdServices(pub Members);

impl Services for EtcdServices {
    /// A lease, which serves for all of a client's turns.
    type Session = i64;
    /// The key that stands for the holder.
    type Handle = Bytes;

    fn members(&self) -> &Members {
        &self.0
    }

    async fn put(&self, key: &str, value: Bytes) -> Result<()> {
        self.0.call(PUT, PutRequest { key: bytes(key), value }).await
    }

    async fn get(&self, key: &str) -> Result<Entry> {
        let mut response: RangeResponse =
            self.0.call(RANGE, RangeRequest { key: bytes(key) }).await?;
        let found = response.kvs.pop().with_context(|| format!("{key} does not exist"))?;
        Ok(Entry { value: found.value, writes: found.version })
    }

    async fn open_session(&self, ttl: Duration) -> Result<i64> {
        let request = LeaseGrantRequest { ttl_seconds: ttl.as_secs() };
        let response: LeaseGrantResponse = self.0.call(LEASE_GRANT, request).await?;
        Ok(response.id)
    }

    async fn lock(&self, name: &str, &lease: &i64) -> Result<Grant<Bytes>> {
        let response: LockResponse =
            self.0.call(LOCK, LockRequest { name: bytes(name), lease }).await?;
        let order = response.header.context("a lock was acquired without a revision")?.revision;
        Ok(Grant { order, handle: response.key })
    }

    async fn unlock(&self, _: &str, key: Bytes) -> Result<()> {
        self.0.call(UNLOCK, UnlockRequest { key }).await
    }
}

fn bytes(name: &str) -> Bytes {
    Bytes::copy_from_slice(name.as_bytes())
}
