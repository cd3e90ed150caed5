//! From a backup's state to a command. A fuzz target includes this file, so it uses no sibling.

use bytes::Bytes;
use yolmt_core::chain::{Command, Kind, Operation, RestoreKey};
use yolmt_proto::backup::State;

/// The command that restores `state`.
pub(crate) fn restore_command(kind: Kind, state: &State) -> Command {
    let &State { token, revision, ttl_ms, first_offset, .. } = state;
    let operation = match kind {
        Kind::Key => {
            Operation::RestoreKey(RestoreKey { revision, value: state.value.clone(), ttl_ms })
        }
        Kind::Lock => return Operation::RaiseToken(token).into(),
        Kind::Log => Operation::StartLog(first_offset),
    };
    Command::new(operation, Bytes::new(), token)
}
