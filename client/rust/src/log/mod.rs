//! The calls of `LogService`.

mod append;
mod reader;

use bytes::Bytes;
use yolmt_proto::v1;

pub use self::{
    append::AppendLog,
    reader::{LogEntry, LogReader},
};
use crate::{Client, Error, failover::Pace, stub::LogStub};

/// The offsets that a log holds. Both are 0 before its first append.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogBounds {
    /// The entries before this one have been trimmed.
    pub first_offset: u64,
    /// What the next entry will get.
    pub next_offset: u64,
}

impl Client {
    /// Appends 1 to 1,024 entries, of 1 MiB in all, next to each other or not at all. Awaiting it
    /// gives the first one's offset.
    pub fn append_log(
        &self,
        log: impl Into<String>,
        entries: impl IntoIterator<Item: Into<Bytes>>,
    ) -> AppendLog {
        let entries = entries.into_iter().map(Into::into).collect();
        AppendLog::new(self.failover.clone(), log.into(), entries)
    }

    /// Reads from an offset to the log's end: at least all that was appended before the first
    /// [`next`](LogReader::next).
    pub fn read_log(&self, log: impl Into<String>, offset: u64) -> LogReader {
        let request = v1::ReadLogRequest { log: log.into(), offset, follow: false };
        LogReader::new(self.failover.clone(), request)
    }

    /// Reads from an offset, and goes on with new entries for ever.
    pub fn follow_log(&self, log: impl Into<String>, offset: u64) -> LogReader {
        let request = v1::ReadLogRequest { log: log.into(), offset, follow: true };
        LogReader::new(self.failover.clone(), request)
    }

    /// The log's first and next offset. Linearizable.
    pub async fn get_log(&self, log: impl Into<String>) -> Result<LogBounds, Error> {
        let request = v1::GetLogRequest { log: log.into() };
        let send = |mut stub: LogStub, request| async move { stub.get_log(request).await };
        let (response, _) = self.failover.call(Pace::Prompt, None, request, send).await?;
        Ok(LogBounds { first_offset: response.first_offset, next_offset: response.next_offset })
    }

    /// Frees the entries before an offset. Fails with [`Error::OutOfRange`] if that lies past the
    /// log's end. It is safe to repeat.
    pub async fn trim_log(&self, log: impl Into<String>, before_offset: u64) -> Result<(), Error> {
        let request = v1::TrimLogRequest { log: log.into(), before_offset };
        let send = |mut stub: LogStub, request| async move { stub.trim_log(request).await };
        let result = self.failover.call(Pace::Prompt, None, request, send).await;
        result.map(drop).map_err(Error::about_offset)
    }
}
