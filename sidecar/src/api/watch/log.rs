//! `ReadLog`.

use std::sync::Arc;

use bytes::Bytes;
use tonic::Status;
use yolmt_core::{
    Name,
    chain::{Answer, Kind},
};
use yolmt_proto::v1::{ReadLogRequest, ReadLogResponse};

use super::follower::{Follower, PAGE_BYTES, Watch};
use crate::{
    api::{EncodedResponse, Request, backend::Backend, convert, status, wire::decode},
    storage::LogRead,
};

struct LogWatch {
    log: Name,
    offset: u64,
    /// The log's next offset when the call began, unless the client follows it.
    end: Option<u64>,
}

pub async fn open(backend: &Arc<Backend>, request: Request) -> Result<EncodedResponse, Status> {
    let ReadLogRequest { log, offset, follow } = decode(request.message)?;
    let chain = convert::chain(Kind::Log, &log)?;
    request.permission.check_watch(&log)?;
    let Answer::Offsets { first, next } = backend.get(chain.clone()).await? else {
        return Err(status::wrong_answer());
    };
    if offset < first {
        return Err(trimmed(offset, first));
    }
    backend.settle().await?;
    let watch = LogWatch { log: chain.name().clone(), offset, end: (!follow).then_some(next) };
    Ok(Follower::new(backend, request.account, &log).stream(watch))
}

impl Watch for LogWatch {
    async fn next(&mut self, follower: &mut Follower) -> Result<Option<Bytes>, Status> {
        while self.end.is_none_or(|end| self.offset < end) {
            let (log, offset) = (self.log.clone(), self.offset);
            let (page, position) = follower
                .read(move |reader, position| {
                    Ok((reader.log_entries(&log, offset, PAGE_BYTES)?, position))
                })
                .await?;
            let entries = match page {
                LogRead::Entries(entries) => entries,
                LogRead::Trimmed(first) => return Err(trimmed(offset, first)),
            };
            // They are not appended yet, or this member is still copying them.
            if entries.is_empty() {
                follower.wait_past(position).await?;
                continue;
            }
            let count = entries.len() as u64;
            if let Some(bytes) = follower.encode(ReadLogResponse { offset, entries }).await? {
                self.offset += count;
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }
}

fn trimmed(offset: u64, first: u64) -> Status {
    Status::out_of_range(format!("offset {offset} has been trimmed; the first offset is {first}"))
}
