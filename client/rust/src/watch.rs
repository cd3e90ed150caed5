//! A watch of decisions.

use bytes::Bytes;
use yolmt_proto::v1;

use crate::{Decision, Error, decision::decisions, failover::Failover, stream::ResumingStream};

/// The decisions under a prefix, from [`Client::watch`](crate::Client::watch).
///
/// When its member fails, hangs or loses its majority, the watch moves to another. It may then
/// repeat decisions, even all of them, but it never skips one.
#[derive(Debug)]
#[must_use]
pub struct Watch {
    stream: ResumingStream<v1::WatchDecisionsRequest>,
}

/// One step of a [`Watch`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct WatchBatch {
    /// May be empty, when only the other fields have moved.
    pub decisions: Vec<Decision>,
    /// For [`Client::resume_watch`](crate::Client::resume_watch), to go on after this batch.
    pub resume_token: Bytes,
    /// Whether the member has sent all that it held when the watch came to it.
    pub caught_up: bool,
}

impl Watch {
    pub(crate) fn new(failover: Failover, prefix: String, resume_token: Bytes) -> Self {
        let request = v1::WatchDecisionsRequest { prefix, resume_token };
        Self { stream: ResumingStream::new(failover, request) }
    }

    /// Waits for the next batch, however long that takes. The client's time-out only limits each
    /// search for a member. After an error or a cancellation, the next call goes on with nothing
    /// lost. Fails with [`Error::Retired`] once the whole prefix is retired, and with
    /// [`Error::DifferentCluster`] once the cluster has been replaced.
    pub async fn next(&mut self) -> Result<WatchBatch, Error> {
        let response = self.stream.next().await?;
        self.stream.request.resume_token = response.resume_token.clone();
        Ok(WatchBatch {
            decisions: decisions(response.decisions),
            resume_token: response.resume_token,
            caught_up: response.caught_up,
        })
    }
}
