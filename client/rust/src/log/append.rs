//! An append, with its conditions.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use yolmt_proto::v1;

use crate::{Error, failover::Failover, stub::LogStub, write};

/// A write from [`Client::append_log`](crate::Client::append_log). Await it for the offset of its
/// first entry.
#[derive(Debug)]
#[must_use = "nothing is appended until this is awaited"]
pub struct AppendLog {
    failover: Failover,
    log: String,
    entries: Vec<Bytes>,
    expected_offset: Option<u64>,
    fencing_token: u64,
}

impl AppendLog {
    pub(super) fn new(failover: Failover, log: String, entries: Vec<Bytes>) -> Self {
        Self { failover, log, entries, expected_offset: None, fencing_token: 0 }
    }

    /// Fails with [`Error::OffsetMismatch`] unless the first entry gets this offset.
    pub fn if_offset(self, offset: u64) -> Self {
        Self { expected_offset: Some(offset), ..self }
    }

    /// Fails with [`Error::Fenced`] if the log has accepted a higher token than this one.
    pub fn fencing_token(self, fencing_token: u64) -> Self {
        Self { fencing_token, ..self }
    }

    async fn send(self) -> Result<u64, Error> {
        let request = v1::AppendLogRequest {
            log: self.log,
            entries: self.entries,
            expected_offset: self.expected_offset,
            options: write::options(self.fencing_token),
        };
        let send = |mut stub: LogStub, request| async move { stub.append_log(request).await };
        let response = write::call(&self.failover, request, send).await?;
        write::check(response.outcome(), || Error::OffsetMismatch(response.offset))?;
        Ok(response.offset)
    }
}

impl IntoFuture for AppendLog {
    type Output = Result<u64, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}
