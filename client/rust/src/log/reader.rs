//! Reads a log in order, across members.

use bytes::Bytes;
use yolmt_proto::v1;

use crate::{Error, failover::Failover, stream::ResumingStream};

/// The entries of a log, from [`Client::read_log`](crate::Client::read_log) or
/// [`Client::follow_log`](crate::Client::follow_log).
///
/// Each entry comes once and in order, also when the reader has to move to another member.
#[derive(Debug)]
#[must_use]
pub struct LogReader {
    stream: ResumingStream<v1::ReadLogRequest>,
    has_ended: bool,
}

/// One entry of a log.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogEntry {
    /// Its position, from 0.
    pub offset: u64,
    /// What was appended.
    pub value: Bytes,
}

impl LogReader {
    pub(super) fn new(failover: Failover, request: v1::ReadLogRequest) -> Self {
        Self { stream: ResumingStream::new(failover, request), has_ended: false }
    }

    /// The offset of the next entry that this reader returns.
    pub fn offset(&self) -> u64 {
        self.stream.request.offset
    }

    /// The next entries, at least one, or `None` at the end unless the reader follows the log.
    ///
    /// The client's time-out only limits each search for a member. After an error or a
    /// cancellation, the next call goes on with nothing lost. Fails with [`Error::OutOfRange`] if
    /// the next entry has been trimmed.
    pub async fn next(&mut self) -> Result<Option<Vec<LogEntry>>, Error> {
        while !self.has_ended {
            let response = match self.stream.request.follow {
                true => self.stream.next().await.map(Some),
                false => self.stream.next_or_end().await,
            };
            match response.map_err(Error::about_offset)? {
                Some(response) if response.entries.is_empty() => {}
                Some(response) => return self.take(response).map(Some),
                None => self.has_ended = true,
            }
        }
        Ok(None)
    }

    fn take(&mut self, response: v1::ReadLogResponse) -> Result<Vec<LogEntry>, Error> {
        let (due, sent) = (self.offset(), response.offset);
        if sent != due {
            self.stream.close();
            return Err(Error::Protocol(format!("offset {sent} came where {due} was due")));
        }
        self.stream.request.offset += response.entries.len() as u64;
        let entries = response.entries.into_iter().zip(due..);
        Ok(entries.map(|(value, offset)| LogEntry { offset, value }).collect())
    }
}
