//! Between the core's types and the messages of the contracts.

use bytes::Bytes;
use tonic::Status;
use yolmt_core::{
    Name,
    chain::{Chain, Command, Grant, KeyState, Kind, Operation, WriteOutcome},
};
use yolmt_proto::v1;

pub fn chain(kind: Kind, name: &str) -> Result<Chain, Status> {
    let invalid = |error| Status::invalid_argument(format!("the {} name {error}", kind.as_str()));
    Ok(Chain::new(kind, Name::new(name).map_err(invalid)?))
}

pub fn command(operation: Operation, options: Option<v1::WriteOptions>) -> Command {
    let v1::WriteOptions { request_id, fencing_token } = options.unwrap_or_default();
    Command::new(operation, request_id, fencing_token)
}

pub fn outcome(outcome: WriteOutcome) -> i32 {
    let outcome = match outcome {
        WriteOutcome::Applied => v1::WriteOutcome::Applied,
        WriteOutcome::Mismatch => v1::WriteOutcome::Mismatch,
        WriteOutcome::Fenced => v1::WriteOutcome::Fenced,
    };
    outcome.into()
}

pub fn decision(name: &Name, value: Bytes) -> v1::Decision {
    v1::Decision { instance: name.as_str().to_owned(), value }
}

pub fn key_change(key: &str, state: &KeyState) -> v1::KeyEntry {
    v1::KeyEntry {
        key: key.to_owned(),
        value: state.value.clone().unwrap_or_default(),
        revision: state.revision,
        deleted: state.value.is_none(),
    }
}

pub fn grant(lock: &str, Grant { holder, token, value, ttl_ms, .. }: Grant) -> v1::LockGrant {
    v1::LockGrant { lock: lock.to_owned(), holder, token, value, ttl_ms }
}
