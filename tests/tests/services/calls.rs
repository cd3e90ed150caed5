//! Short forms of the calls.

use std::fmt::Debug;

use bytes::Bytes;
use tokio::task::JoinHandle;
use tonic::transport::Channel;
use tonic::{Code, Response, Status, Streaming};
use yolmt_proto::v1::key_service_client::KeyServiceClient;
use yolmt_proto::v1::lock_service_client::LockServiceClient;
use yolmt_proto::v1::log_service_client::LogServiceClient;
use yolmt_proto::v1::watch_keys_request::Target;
use yolmt_proto::v1::*;
use yolmt_tests::{Builder, Cluster, Member, assert_mentions, eventually, in_time};

pub fn keys(member: &Member) -> KeyServiceClient<Channel> {
    KeyServiceClient::new(member.channel())
}

pub fn locks(member: &Member) -> LockServiceClient<Channel> {
    LockServiceClient::new(member.channel())
}

pub fn logs(member: &Member) -> LogServiceClient<Channel> {
    LogServiceClient::new(member.channel())
}

/// A cluster in which every member has heard that the others support these services.
pub async fn start(size: u32) -> Cluster {
    start_with(Cluster::builder(size)).await
}

pub async fn start_with(builder: Builder) -> Cluster {
    let cluster = builder.start().await;
    wait_for_services(&cluster).await;
    cluster
}

pub async fn wait_for_services(cluster: &Cluster) {
    for member in cluster.members() {
        let listing = async || keys(member).list_keys(ListKeysRequest::default()).await;
        eventually("the services", listing).await;
    }
}

#[track_caller]
pub fn assert_fails<T: Debug>(result: Result<T, Status>, code: Code, cause: &str) {
    let status = result.unwrap_err();
    assert_eq!(status.code(), code, "{status}");
    assert_mentions(status.message(), &[cause]);
}

pub async fn next<T>(stream: &mut Streaming<T>) -> T {
    in_time("a response", stream.message()).await.unwrap().expect("the stream goes on")
}

pub async fn end<T>(mut stream: Streaming<T>) -> Result<(), Status> {
    while in_time("the stream's end", stream.message()).await?.is_some() {}
    Ok(())
}

pub fn options(request_id: &'static str, fencing_token: u64) -> Option<WriteOptions> {
    Some(WriteOptions { request_id: request_id.into(), fencing_token })
}

pub fn putting(key: &str, value: impl AsRef<[u8]>) -> PutKeyRequest {
    let value = Bytes::copy_from_slice(value.as_ref());
    PutKeyRequest { key: key.into(), value, ..Default::default() }
}

pub async fn put(member: &Member, request: PutKeyRequest) -> (WriteOutcome, Option<KeyEntry>) {
    let response = in_time("a put", keys(member).put_key(request)).await.unwrap().into_inner();
    (response.outcome(), response.entry)
}

pub async fn delete(member: &Member, key: &str) {
    let request = DeleteKeyRequest { key: key.into(), ..Default::default() };
    let response = in_time("a deletion", keys(member).delete_key(request)).await.unwrap();
    assert_eq!(response.get_ref().outcome(), WriteOutcome::Applied);
}

pub async fn get(member: &Member, key: &str) -> Option<KeyEntry> {
    let response = in_time("a get", keys(member).get_key(GetKeyRequest { key: key.into() })).await;
    response.unwrap().into_inner().entry
}

/// The first page of all keys.
pub async fn key_names(member: &Member) -> Vec<String> {
    let page = keys(member).list_keys(ListKeysRequest::default()).await.unwrap().into_inner();
    page.entries.into_iter().map(|entry| entry.key).collect()
}

pub fn entry(key: &str, value: &'static str, revision: u64) -> KeyEntry {
    KeyEntry { key: key.into(), value: value.into(), revision, deleted: false }
}

pub fn under(prefix: &str) -> WatchKeysRequest {
    WatchKeysRequest { target: Some(Target::Prefix(prefix.into())), ..Default::default() }
}

pub fn acquiring(lock: &str, holder: &str) -> AcquireLockRequest {
    let (lock, holder) = (lock.into(), holder.into());
    AcquireLockRequest { lock, holder, ttl_ms: 600_000, ..Default::default() }
}

pub async fn acquire(member: &Member, request: AcquireLockRequest) -> LockGrant {
    let response = in_time("a grant", locks(member).acquire_lock(request)).await.unwrap();
    assert!(response.get_ref().acquired);
    response.into_inner().grant.unwrap()
}

/// Returns whether the grant is still held.
pub async fn renew(member: &Member, lock: &str, token: u64) -> Result<bool, Status> {
    let request = RenewLockRequest { lock: lock.into(), token };
    Ok(in_time("a renewal", locks(member).renew_lock(request)).await?.get_ref().held)
}

pub async fn release(member: &Member, lock: &str, token: u64) -> Result<(), Status> {
    let request = ReleaseLockRequest { lock: lock.into(), token };
    in_time("a release", locks(member).release_lock(request)).await.map(drop)
}

pub async fn grant(member: &Member, lock: &str) -> Result<Option<LockGrant>, Status> {
    let request = GetLockRequest { lock: lock.into() };
    Ok(in_time("a lock", locks(member).get_lock(request)).await?.into_inner().grant)
}

/// Waits for the lock, without a deadline.
pub fn wait_for_lock(
    member: &Member,
    request: AcquireLockRequest,
) -> JoinHandle<Result<Response<AcquireLockResponse>, Status>> {
    let (mut stub, request) = (locks(member), AcquireLockRequest { wait: true, ..request });
    tokio::spawn(async move { stub.acquire_lock(request).await })
}

pub fn appending(log: &str, entries: &[impl AsRef<[u8]>]) -> AppendLogRequest {
    let entries = entries.iter().map(|entry| Bytes::copy_from_slice(entry.as_ref())).collect();
    AppendLogRequest { log: log.into(), entries, ..Default::default() }
}

pub async fn append(member: &Member, request: AppendLogRequest) -> (WriteOutcome, u64) {
    let response = in_time("an append", logs(member).append_log(request)).await.unwrap();
    (response.get_ref().outcome(), response.get_ref().offset)
}

pub async fn trim(member: &Member, log: &str, before_offset: u64) -> Result<(), Status> {
    logs(member).trim_log(TrimLogRequest { log: log.into(), before_offset }).await.map(drop)
}

pub async fn offsets(member: &Member, log: &str) -> (u64, u64) {
    let response = logs(member).get_log(GetLogRequest { log: log.into() }).await.unwrap();
    (response.get_ref().first_offset, response.get_ref().next_offset)
}

pub fn following(log: &str, offset: u64) -> ReadLogRequest {
    ReadLogRequest { log: log.into(), offset, follow: true }
}

pub async fn read(member: &Member, log: &str, offset: u64) -> Result<Vec<Bytes>, Status> {
    let request = ReadLogRequest { log: log.into(), offset, follow: false };
    let (mut stream, mut entries) = (logs(member).read_log(request).await?.into_inner(), vec![]);
    while let Some(page) = in_time("entries", stream.message()).await? {
        assert_eq!(page.offset, offset + entries.len() as u64);
        entries.extend(page.entries);
    }
    Ok(entries)
}
