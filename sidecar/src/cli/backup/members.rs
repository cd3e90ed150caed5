//! Calls to running members that the client library does not offer.

use bytes::Bytes;
use tonic::{Code, Request, Response, Status, transport::Channel};
use yolmt_client::{Client, Error};
use yolmt_core::chain::Kind;
use yolmt_proto::{
    backup::{self, backup_service_client::BackupServiceClient},
    v1::{self, log_service_client::LogServiceClient},
};

/// The endpoints of a client, with its time-out and its failover.
#[derive(Clone)]
pub struct Members(pub Client);

impl Members {
    pub async fn list_states(
        &self,
        kind: Kind,
        page_size: u32,
        page_token: String,
    ) -> Result<backup::ListStatesResponse, Status> {
        let request = backup::ListStatesRequest { kind: wire_kind(kind), page_size, page_token };
        let send = async |channel, it| BackupServiceClient::new(channel).list_states(it).await;
        self.call(request, send).await
    }

    pub async fn list_entries(
        &self,
        log: &str,
        offset: u64,
    ) -> Result<backup::ListEntriesResponse, Status> {
        let request = backup::ListEntriesRequest { log: log.into(), offset };
        let send = async |channel, it| BackupServiceClient::new(channel).list_entries(it).await;
        self.call(request, send).await
    }

    pub async fn restore_state(
        &self,
        kind: Kind,
        state: backup::State,
    ) -> Result<backup::RestoreOutcome, Status> {
        let request = backup::RestoreStateRequest { kind: wire_kind(kind), state: Some(state) };
        let send = async |channel, it| BackupServiceClient::new(channel).restore_state(it).await;
        Ok(self.call(request, send).await?.outcome())
    }

    /// The expected offset makes it safe to repeat.
    pub async fn append_at(
        &self,
        log: &str,
        offset: u64,
        entries: &[Bytes],
    ) -> Result<v1::AppendLogResponse, Status> {
        let (log, entries, expected_offset) = (log.into(), entries.into(), Some(offset));
        let request = v1::AppendLogRequest { log, entries, expected_offset, options: None };
        let send = async |channel, it| LogServiceClient::new(channel).append_log(it).await;
        self.call(request, send).await
    }

    /// Some entries from `offset` on, unless the log ends there.
    pub async fn read_log(&self, log: &str, offset: u64) -> Result<Vec<Bytes>, Status> {
        let request = v1::ReadLogRequest { log: log.into(), offset, follow: false };
        let send = async |channel, request| {
            let mut pages = LogServiceClient::new(channel).read_log(request).await?.into_inner();
            Ok(Response::new(pages.message().await?.unwrap_or_default().entries))
        };
        self.call(request, send).await
    }

    async fn call<M: Clone, T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<T, Status> {
        self.0.call_stub(message, send).await.unwrap_or_else(|error| {
            Err(match error {
                Error::DeadlineExceeded(cause) => Status::deadline_exceeded(cause),
                error => Status::aborted(error.to_string()),
            })
        })
    }
}

/// The failure of a call in words, with the exit code that other commands have for it.
pub fn explain(status: Status) -> anyhow::Error {
    let message = status.message().to_owned();
    match status.code() {
        Code::DeadlineExceeded => Error::DeadlineExceeded(message).into(),
        Code::PermissionDenied => Error::PermissionDenied(message).into(),
        Code::Unimplemented => {
            anyhow::anyhow!(
                "a member runs a release without keys, locks and logs; upgrade it first"
            )
        }
        _ => anyhow::Error::msg(message),
    }
}

fn wire_kind(kind: Kind) -> i32 {
    let kind = match kind {
        Kind::Key => backup::Kind::Key,
        Kind::Lock => backup::Kind::Lock,
        Kind::Log => backup::Kind::Log,
    };
    kind.into()
}
