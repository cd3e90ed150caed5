//! Calls to keys, locks and logs that go from member to member until one answers.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::time::Duration;

use bytes::Bytes;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};
use yolmt_proto::v1::key_service_client::KeyServiceClient;
use yolmt_proto::v1::lock_service_client::LockServiceClient;
use yolmt_proto::v1::log_service_client::LogServiceClient;
use yolmt_proto::v1::{
    AcquireLockRequest, AcquireLockResponse, AppendLogRequest, AppendLogResponse, DeleteKeyRequest,
    DeleteKeyResponse, GetKeyRequest, GetLockRequest, GetLogRequest, GetLogResponse, KeyEntry,
    LockGrant, PutKeyRequest, PutKeyResponse, ReadLogRequest, ReleaseLockRequest, RenewLockRequest,
    TrimLogRequest, WriteOptions,
};

use crate::{Member, PATIENCE, is_unavailable};

/// The next member is asked after this long without an answer. The delay doubles each time.
const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(1);
/// Well inside the retry window.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(10);

/// The options of one write: a fresh request id, and this fencing token.
pub fn write_options(fencing_token: u64) -> Option<WriteOptions> {
    let request_id = Bytes::copy_from_slice(&fastrand::u128(..).to_be_bytes());
    Some(WriteOptions { request_id, fencing_token })
}

/// A client on the generated stubs. Its calls must succeed: they panic on an error that a retry
/// cannot mend.
///
/// Attempts of a write that are overtaken are left running, so they can arrive after their retry.
#[derive(Debug)]
pub struct RetryingClient {
    channels: Vec<Channel>,
    answer_loss: f64,
    first_delay: Duration,
}

/// What becomes of a call's other attempts once one is answered.
#[derive(Clone, Copy, PartialEq)]
enum Overtaken {
    Cancel,
    LeaveRunning,
}

/// Makes the function that sends one attempt through a generated stub.
macro_rules! method {
    ($stub:ident :: $method:ident) => {
        |channel, request| async move { $stub::new(channel).$method(request).await }
    };
}

impl RetryingClient {
    /// A client of these members. Each call begins at a random one.
    pub fn new<'a>(members: impl IntoIterator<Item = &'a Member>) -> RetryingClient {
        let channels = members.into_iter().map(Member::channel).collect();
        RetryingClient { channels, answer_loss: 0.0, first_delay: FIRST_DELAY }
    }

    /// Throws a write's first answer away with this probability, and sends the write again.
    pub fn losing_answers(self, probability: f64) -> RetryingClient {
        RetryingClient { answer_loss: probability, ..self }
    }

    /// Makes an attempt only once the last has failed. An acquisition has no request id, so one that
    /// is overtaken can take the lock again after its release.
    pub fn one_attempt_at_a_time(self) -> RetryingClient {
        RetryingClient { first_delay: PATIENCE, ..self }
    }

    /// The key's entry, if it exists.
    pub async fn get_key(&self, key: &str) -> Option<KeyEntry> {
        let request = GetKeyRequest { key: key.into() };
        self.call(&request, Overtaken::Cancel, method!(KeyServiceClient::get_key)).await.entry
    }

    /// Calls `PutKey`.
    pub async fn put_key(&self, request: PutKeyRequest) -> PutKeyResponse {
        self.write(&request, method!(KeyServiceClient::put_key)).await
    }

    /// Calls `DeleteKey`.
    pub async fn delete_key(&self, request: DeleteKeyRequest) -> DeleteKeyResponse {
        self.write(&request, method!(KeyServiceClient::delete_key)).await
    }

    /// Calls `AcquireLock`.
    pub async fn acquire_lock(&self, request: AcquireLockRequest) -> AcquireLockResponse {
        self.call(&request, Overtaken::Cancel, method!(LockServiceClient::acquire_lock)).await
    }

    /// Waits for the lock, and returns the fencing token.
    pub async fn hold_lock(&self, lock: &str, holder: &str, ttl: Duration) -> u64 {
        let request = AcquireLockRequest {
            lock: lock.into(),
            holder: holder.into(),
            ttl_ms: ttl.as_millis() as u32,
            wait: true,
            ..Default::default()
        };
        match self.acquire_lock(request).await {
            AcquireLockResponse { acquired: true, grant: Some(grant) }
                if grant.holder == holder =>
            {
                grant.token
            }
            other => panic!("{holder} waited for {lock}, and got {other:?}"),
        }
    }

    /// Whether the grant is still held.
    pub async fn renew_lock(&self, lock: &str, token: u64) -> bool {
        let request = RenewLockRequest { lock: lock.into(), token };
        self.call(&request, Overtaken::Cancel, method!(LockServiceClient::renew_lock)).await.held
    }

    /// Calls `ReleaseLock`.
    pub async fn release_lock(&self, lock: &str, token: u64) {
        let request = ReleaseLockRequest { lock: lock.into(), token };
        self.write(&request, method!(LockServiceClient::release_lock)).await;
    }

    /// The lock's grant, unless it is free.
    pub async fn get_lock(&self, lock: &str) -> Option<LockGrant> {
        let request = GetLockRequest { lock: lock.into() };
        self.call(&request, Overtaken::Cancel, method!(LockServiceClient::get_lock)).await.grant
    }

    /// Calls `AppendLog`.
    pub async fn append_log(&self, request: AppendLogRequest) -> AppendLogResponse {
        self.write(&request, method!(LogServiceClient::append_log)).await
    }

    /// The log's first and next offset.
    pub async fn get_log(&self, log: &str) -> GetLogResponse {
        let request = GetLogRequest { log: log.into() };
        self.call(&request, Overtaken::Cancel, method!(LogServiceClient::get_log)).await
    }

    /// Calls `TrimLog`.
    pub async fn trim_log(&self, log: &str, before_offset: u64) {
        let request = TrimLogRequest { log: log.into(), before_offset };
        self.write(&request, method!(LogServiceClient::trim_log)).await;
    }

    /// The entries from `offset` to the log's end.
    pub async fn read_log(&self, log: &str, offset: u64) -> Vec<Bytes> {
        let request = ReadLogRequest { log: log.into(), offset, follow: false };
        let read = |channel, request| async move {
            let mut stream = LogServiceClient::new(channel).read_log(request).await?.into_inner();
            let mut entries = Vec::new();
            while let Some(part) = stream.message().await? {
                assert_eq!(part.offset, offset + entries.len() as u64, "a gap or an overlap");
                entries.extend(part.entries);
            }
            Ok(Response::new(entries))
        };
        self.call(&request, Overtaken::Cancel, read).await
    }

    async fn write<Q: Clone + Debug, T: Send + 'static, F>(
        &self,
        request: &Q,
        send: impl Fn(Channel, Q) -> F,
    ) -> T
    where
        F: Future<Output = Result<Response<T>, Status>> + Send + 'static,
    {
        if fastrand::f64() < self.answer_loss {
            self.call(request, Overtaken::LeaveRunning, &send).await;
        }
        self.call(request, Overtaken::LeaveRunning, &send).await
    }

    async fn call<Q: Clone + Debug, T: Send + 'static, F>(
        &self,
        request: &Q,
        overtaken: Overtaken,
        send: impl Fn(Channel, Q) -> F,
    ) -> T
    where
        F: Future<Output = Result<Response<T>, Status>> + Send + 'static,
    {
        let (mut attempts, mut failures) = (JoinSet::new(), BTreeSet::new());
        let answer = timeout(PATIENCE, async {
            let (mut index, mut delay) = (fastrand::usize(..self.channels.len()), self.first_delay);
            loop {
                index = (index + 1) % self.channels.len();
                let attempt = send(self.channels[index].clone(), request.clone());
                attempts.spawn(timeout(ATTEMPT_TIMEOUT, attempt));
                let Ok(Some(ended)) = timeout(delay, attempts.join_next()).await else {
                    delay = (2 * delay).min(LONGEST_DELAY);
                    continue;
                };
                match ended.expect("an attempt panicked") {
                    Ok(Ok(response)) => return response.into_inner(),
                    Ok(Err(status)) => {
                        let is_passing =
                            is_unavailable(&status) || status.code() == Code::ResourceExhausted;
                        assert!(is_passing, "{request:?} failed: {status}");
                        failures.insert(status.message().to_owned());
                    }
                    Err(_) => {}
                }
                sleep(PAUSE_AFTER_FAILURE).await;
            }
        })
        .await;
        if overtaken == Overtaken::LeaveRunning {
            attempts.detach_all();
        }
        answer.unwrap_or_else(|_| {
            panic!("waited {PATIENCE:?} in vain for {request:?}; attempts failed with {failures:?}")
        })
    }
}
