//! What a client is told, given a version that rule 1 lets out.

use super::{
    Answer, ChainRejection, Grant, KeyEntry, KeyState, Kind, Operation, Receipt, Submission,
    Version, WriteOutcome::Applied,
};

pub(crate) fn answer_of_read(kind: Kind, version: &Version) -> Answer {
    match kind {
        Kind::Key => Answer::Key { outcome: Applied, entry: current_entry(version) },
        Kind::Lock => Answer::Lock { outcome: Applied, grant: version.grant.clone() },
        Kind::Log => Answer::Offsets { first: version.first_offset, next: version.next_offset },
    }
}

fn current_entry(version: &Version) -> Option<KeyEntry> {
    version.key.as_ref().and_then(KeyState::entry)
}

/// The answer to `command`, whose `receipt` is in `version`.
pub(crate) fn answer_of_write(
    command: &Submission,
    receipt: &Receipt,
    version: &Version,
) -> Result<Answer, ChainRejection> {
    let operation = command.operation.as_ref().expect("a client's command has an operation");
    if receipt.checksum != command.checksum {
        return Err(ChainRejection::ReusedRequestId);
    }
    let (outcome, number) = (receipt.outcome(), receipt.number);
    Ok(match operation {
        Operation::Acquire(acquire) => {
            let grant = match version.grant.as_ref().filter(|grant| grant.token == number) {
                Some(grant) => grant.clone(),
                // The receipt comes from an older version, and its grant has ended since.
                None if outcome == Applied => Grant {
                    holder: acquire.holder.clone(),
                    token: number,
                    value: acquire.value.clone(),
                    ttl_ms: acquire.ttl_ms,
                },
                None => return Err(ChainRejection::TooLate),
            };
            Answer::Lock { outcome, grant: Some(grant) }
        }
        _ if operation.kind() == Kind::Lock => Answer::Lock { outcome, grant: None },
        _ if operation.kind() == Kind::Log => Answer::Log { outcome, offset: number },
        _ if number == 0 => Answer::Key { outcome, entry: None },
        _ => {
            let value = match operation {
                Operation::Put(put) if outcome == Applied => Some(put.value.clone()),
                Operation::RestoreKey(restored) if outcome == Applied => restored.value.clone(),
                _ => receipt.value.clone(),
            };
            // A long value is in no receipt. Only a repeat can find that it has changed since.
            let entry = value.map(|value| KeyEntry { revision: number, value });
            Answer::Key { outcome, entry: entry.or_else(|| current_entry(version)) }
        }
    })
}
