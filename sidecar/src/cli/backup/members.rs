//! Calls to running members that the client library does not offer.

use std::{
    error::Error as _,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Request, Response, Status, metadata::AsciiMetadataValue, transport::Channel};
use yolmt_client::{Error, backoff::Backoff};
use yolmt_core::chain::Kind;
use yolmt_proto::{
    backup::{self, backup_service_client::BackupServiceClient},
    v1::{self, log_service_client::LogServiceClient},
};

const MAX_PAUSE: Duration = Duration::from_secs(1);

/// Some endpoints. Each call goes to the one that worked last, and on to the next if that fails.
#[derive(Clone)]
pub struct Members {
    channels: Arc<[Channel]>,
    current: Arc<AtomicUsize>,
    authorization: Option<AsciiMetadataValue>,
    timeout: Duration,
}

impl Members {
    /// Each call may take `timeout`, retries included.
    pub fn new(
        channels: Arc<[Channel]>,
        authorization: Option<AsciiMetadataValue>,
        timeout: Duration,
    ) -> Self {
        Self { channels, current: Arc::default(), authorization, timeout }
    }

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
        let (start, mut backoff) = (Instant::now(), Backoff::up_to(MAX_PAUSE));
        // A member that hangs must leave time for the others.
        let share = self.timeout / self.channels.len() as u32;
        loop {
            let mut request = Request::new(message.clone());
            if let Some(value) = &self.authorization {
                request.metadata_mut().insert("authorization", value.clone());
            }
            let index = self.current.load(Relaxed);
            let patience = share.min(self.timeout.saturating_sub(start.elapsed()));
            let failure = match timeout(patience, send(self.channels[index].clone(), request)).await
            {
                Ok(Ok(response)) => return Ok(response.into_inner()),
                Ok(Err(status)) if is_final(&status) => return Err(status),
                Ok(Err(status)) => status,
                Err(_) => Status::deadline_exceeded(format!("no answer in {:?}", self.timeout)),
            };
            let pause = backoff.next_pause();
            if start.elapsed() + pause >= self.timeout {
                return Err(failure);
            }
            let next = (index + 1) % self.channels.len();
            let _another_call_moved_on =
                self.current.compare_exchange(index, next, Relaxed, Relaxed);
            sleep(pause).await;
        }
    }
}

/// A status with a source was made on this side from a transport error, whatever its code.
fn is_final(status: &Status) -> bool {
    status.source().is_none()
        && !matches!(status.code(), Code::Unavailable | Code::ResourceExhausted | Code::Cancelled)
}

/// The failure of a call in words, with the exit code that other commands have for it.
pub fn explain(status: Status) -> anyhow::Error {
    let causes = std::iter::successors(status.source(), |&cause| cause.source());
    let message = causes.last().map_or(status.message().to_owned(), ToString::to_string);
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
