//! `LockService`.

use std::sync::Arc;

use tonic::Status;
use yolmt_core::chain::{Acquire, Answer, Kind, Operation, WriteOutcome};
use yolmt_proto::v1::{
    AcquireLockRequest, AcquireLockResponse, GetLockRequest, GetLockResponse, LockGrant,
    ReleaseLockRequest, ReleaseLockResponse, RenewLockRequest, RenewLockResponse,
};

use super::{
    EncodedResponse, Request,
    backend::Backend,
    convert,
    method::LockMethod,
    permission::Permission,
    status::wrong_answer,
    watch,
    wire::{self, decode},
};

pub async fn handle(
    backend: &Arc<Backend>,
    method: LockMethod,
    request: Request,
) -> Result<EncodedResponse, Status> {
    let Request { message, account, permission } = &request;
    let encoded = match method {
        LockMethod::AcquireLock => {
            let AcquireLockRequest { lock, holder, ttl_ms, value, wait } = decode(message.clone())?;
            let acquire = Operation::Acquire(Acquire { holder, ttl_ms, value, wait });
            let (acquired, grant) = write(backend, permission, &lock, acquire).await?;
            wire::encode(&AcquireLockResponse { acquired, grant }, account, ())
        }
        LockMethod::RenewLock => {
            let RenewLockRequest { lock, token } = decode(message.clone())?;
            let (held, _) = write(backend, permission, &lock, Operation::Renew(token)).await?;
            wire::encode(&RenewLockResponse { held }, account, ())
        }
        LockMethod::ReleaseLock => {
            let ReleaseLockRequest { lock, token } = decode(message.clone())?;
            write(backend, permission, &lock, Operation::Release(token)).await?;
            wire::encode(&ReleaseLockResponse {}, account, ())
        }
        LockMethod::GetLock => {
            let GetLockRequest { lock } = decode(message.clone())?;
            let chain = convert::chain(Kind::Lock, &lock)?;
            permission.check(&lock)?;
            let (_, grant) = unpack(&lock, backend.get(chain).await?)?;
            wire::encode(&GetLockResponse { grant }, account, ())
        }
        LockMethod::WatchLock => return Box::pin(watch::lock(backend, request)).await,
    };
    encoded.map(EncodedResponse::Message)
}

async fn write(
    backend: &Backend,
    permission: &Permission,
    lock: &str,
    operation: Operation,
) -> Result<(bool, Option<LockGrant>), Status> {
    let name = convert::chain(Kind::Lock, lock)?.name().clone();
    permission.check(lock)?;
    unpack(lock, backend.write(name, operation).await?)
}

/// Whether the request was applied, and the grant in its answer.
fn unpack(lock: &str, answer: Answer) -> Result<(bool, Option<LockGrant>), Status> {
    let Answer::Lock { outcome, grant } = answer else { return Err(wrong_answer()) };
    Ok((outcome == WriteOutcome::Applied, grant.map(|grant| convert::grant(lock, grant))))
}
