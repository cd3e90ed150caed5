//! `KeyService`.

use std::sync::Arc;

use tonic::Status;
use yolmt_core::chain::{self, Answer, Delete, Kind, Operation, Put};
use yolmt_proto::v1::{
    DeleteKeyRequest, DeleteKeyResponse, GetKeyRequest, GetKeyResponse, KeyEntry, PutKeyRequest,
    PutKeyResponse, WriteOptions,
};

use super::{
    EncodedResponse, Request,
    backend::Backend,
    convert, listing,
    method::KeyMethod,
    permission::Permission,
    status::wrong_answer,
    watch,
    wire::{self, decode},
};

pub async fn handle(
    backend: &Arc<Backend>,
    method: KeyMethod,
    request: Request,
) -> Result<EncodedResponse, Status> {
    let Request { message, account, permission } = &request;
    let encoded = match method {
        KeyMethod::GetKey => {
            let GetKeyRequest { key } = decode(message.clone())?;
            let chain = convert::chain(Kind::Key, &key)?;
            permission.check(&key)?;
            let (_, entry) = unpack(key, backend.get(chain).await?)?;
            wire::encode(&GetKeyResponse { entry }, account, ())
        }
        KeyMethod::PutKey => {
            let PutKeyRequest { key, value, expected_revision, ttl_ms, options } =
                decode(message.clone())?;
            let put = Operation::Put(Put { value, expected_revision, ttl_ms });
            let (outcome, entry) = write(backend, permission, key, put, options).await?;
            wire::encode(&PutKeyResponse { outcome, entry }, account, ())
        }
        KeyMethod::DeleteKey => {
            let DeleteKeyRequest { key, expected_revision, options } = decode(message.clone())?;
            let delete = Operation::Delete(Delete { expected_revision });
            let (outcome, entry) = write(backend, permission, key, delete, options).await?;
            wire::encode(&DeleteKeyResponse { outcome, entry }, account, ())
        }
        KeyMethod::ListKeys => Box::pin(listing::keys(backend, request)).await,
        KeyMethod::WatchKeys => return Box::pin(watch::keys(backend, request)).await,
    };
    encoded.map(EncodedResponse::Message)
}

async fn write(
    backend: &Backend,
    permission: &Permission,
    key: String,
    operation: Operation,
    options: Option<WriteOptions>,
) -> Result<(i32, Option<KeyEntry>), Status> {
    let name = convert::chain(Kind::Key, &key)?.name().clone();
    permission.check(&key)?;
    unpack(key, backend.write(name, convert::command(operation, options)).await?)
}

fn unpack(key: String, answer: Answer) -> Result<(i32, Option<KeyEntry>), Status> {
    let Answer::Key { outcome, entry } = answer else { return Err(wrong_answer()) };
    let entry = entry.map(|chain::KeyEntry { revision, value }| KeyEntry {
        key,
        value,
        revision,
        deleted: false,
    });
    Ok((convert::outcome(outcome), entry))
}
