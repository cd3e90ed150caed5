//! The single calls that acquiring and holding a lock are made of.

use yolmt_proto::v1;

use crate::{
    Error, LockGrant,
    failover::{Failover, Pace},
    stub::LockStub,
};

/// A call that waits stays open beside any copy that is sent to another member, so the contender
/// keeps its place in the queue for as long as the first member lives.
pub(super) async fn acquire(
    failover: &Failover,
    request: v1::AcquireLockRequest,
) -> Result<v1::AcquireLockResponse, Error> {
    let pace = if request.wait { Pace::Patient } else { Pace::Prompt };
    let send = |mut stub: LockStub, request| async move { stub.acquire_lock(request).await };
    Ok(failover.call(pace, None, request, send).await?.0)
}

pub(super) async fn renew(failover: &Failover, lock: &str, token: u64) -> Result<bool, Error> {
    let request = v1::RenewLockRequest { lock: lock.into(), token };
    let send = |mut stub: LockStub, request| async move { stub.renew_lock(request).await };
    Ok(failover.call(Pace::Prompt, None, request, send).await?.0.held)
}

pub(super) async fn release(failover: &Failover, lock: &str, token: u64) -> Result<(), Error> {
    let request = v1::ReleaseLockRequest { lock: lock.into(), token };
    let send = |mut stub: LockStub, request| async move { stub.release_lock(request).await };
    failover.call(Pace::Prompt, None, request, send).await.map(drop)
}

pub(super) async fn get(failover: &Failover, lock: &str) -> Result<Option<LockGrant>, Error> {
    let request = v1::GetLockRequest { lock: lock.into() };
    let send = |mut stub: LockStub, request| async move { stub.get_lock(request).await };
    Ok(failover.call(Pace::Prompt, None, request, send).await?.0.grant.map(LockGrant::from_wire))
}
