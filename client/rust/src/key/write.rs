//! Puts and deletes, with their conditions.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use yolmt_proto::v1;

use crate::{Error, KeyEntry, failover::Failover, stub::KeyStub, ttl::ttl_ms, write};

/// A write from [`Client::put_key`](crate::Client::put_key). Await it for the new revision.
#[derive(Debug)]
#[must_use = "nothing is written until this is awaited"]
pub struct PutKey {
    failover: Failover,
    key: String,
    value: Bytes,
    expected_revision: Option<u64>,
    ttl: Option<Duration>,
    fencing_token: u64,
}

/// A write from [`Client::delete_key`](crate::Client::delete_key). Await it.
#[derive(Debug)]
#[must_use = "nothing is deleted until this is awaited"]
pub struct DeleteKey {
    failover: Failover,
    key: String,
    expected_revision: Option<u64>,
    fencing_token: u64,
}

impl PutKey {
    pub(super) fn new(failover: Failover, key: String, value: Bytes) -> Self {
        Self { failover, key, value, expected_revision: None, ttl: None, fencing_token: 0 }
    }

    /// Fails with [`Error::RevisionMismatch`] unless the key has this revision. 0 means that the
    /// key must not exist.
    pub fn if_revision(self, revision: u64) -> Self {
        Self { expected_revision: Some(revision), ..self }
    }

    /// Deletes the key if it is not written again for this long.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Fails with [`Error::Fenced`] if the key has accepted a higher token than this one.
    pub fn fencing_token(self, fencing_token: u64) -> Self {
        Self { fencing_token, ..self }
    }

    async fn send(self) -> Result<u64, Error> {
        let request = v1::PutKeyRequest {
            key: self.key,
            value: self.value,
            expected_revision: self.expected_revision,
            ttl_ms: self.ttl.map_or(Ok(0), ttl_ms)?,
            options: write::options(self.fencing_token),
        };
        let send = |mut stub: KeyStub, request| async move { stub.put_key(request).await };
        let response = write::call(&self.failover, request, send).await?;
        let revision = response.entry.as_ref().map(|entry| entry.revision);
        write::check(response.outcome(), || mismatch(response.entry))?;
        revision.ok_or_else(|| Error::Protocol("the key's new revision is missing".into()))
    }
}

impl DeleteKey {
    pub(super) fn new(failover: Failover, key: String) -> Self {
        Self { failover, key, expected_revision: None, fencing_token: 0 }
    }

    /// Fails with [`Error::RevisionMismatch`] unless the key has this revision.
    pub fn if_revision(self, revision: u64) -> Self {
        Self { expected_revision: Some(revision), ..self }
    }

    /// Fails with [`Error::Fenced`] if the key has accepted a higher token than this one.
    pub fn fencing_token(self, fencing_token: u64) -> Self {
        Self { fencing_token, ..self }
    }

    async fn send(self) -> Result<(), Error> {
        let request = v1::DeleteKeyRequest {
            key: self.key,
            expected_revision: self.expected_revision,
            options: write::options(self.fencing_token),
        };
        let send = |mut stub: KeyStub, request| async move { stub.delete_key(request).await };
        let response = write::call(&self.failover, request, send).await?;
        write::check(response.outcome(), || mismatch(response.entry))
    }
}

fn mismatch(current: Option<v1::KeyEntry>) -> Error {
    Error::RevisionMismatch(current.map(KeyEntry::from_wire))
}

impl IntoFuture for PutKey {
    type Output = Result<u64, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}

impl IntoFuture for DeleteKey {
    type Output = Result<(), Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}
