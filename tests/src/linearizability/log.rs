//! A log's offsets, as `log.proto` describes them.

use bytes::Bytes;
use stateright::semantics::SequentialSpec;
use yolmt_proto::v1::{AppendLogRequest, WriteOutcome};

use crate::{RetryingClient, write_options};

/// A call to a log. The fields are those of the request.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub enum LogCall {
    Get,
    Append { entries: Vec<Bytes>, expected_offset: Option<u64> },
}

/// The answer to a [`LogCall`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LogAnswer {
    /// `None` for a read.
    pub outcome: Option<WriteOutcome>,
    /// The log's next offset before the call.
    pub offset: u64,
}

/// One copy of a log's end, which takes one call at a time.
#[derive(Debug, Clone, Default)]
pub struct LogModel {
    next_offset: u64,
}

impl SequentialSpec for LogModel {
    type Op = LogCall;
    type Ret = LogAnswer;

    fn invoke(&mut self, call: &LogCall) -> LogAnswer {
        let offset = self.next_offset;
        let outcome = match call {
            LogCall::Get => None,
            LogCall::Append { expected_offset: Some(expected), .. } if *expected != offset => {
                Some(WriteOutcome::Mismatch)
            }
            LogCall::Append { entries, .. } => {
                self.next_offset += entries.len() as u64;
                Some(WriteOutcome::Applied)
            }
        };
        LogAnswer { outcome, offset }
    }
}

impl LogCall {
    /// Makes the call on a real cluster.
    pub async fn send(self, client: &RetryingClient, log: &str) -> LogAnswer {
        let LogCall::Append { entries, expected_offset } = self else {
            return LogAnswer { outcome: None, offset: client.get_log(log).await.next_offset };
        };
        let options = write_options(0);
        let request = AppendLogRequest { log: log.into(), entries, expected_offset, options };
        let response = client.append_log(request).await;
        LogAnswer { outcome: Some(response.outcome()), offset: response.offset }
    }
}
