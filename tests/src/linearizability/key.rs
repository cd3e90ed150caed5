//! A key that holds a number, as `key.proto` describes it.

use stateright::semantics::SequentialSpec;
use yolmt_proto::v1::{DeleteKeyRequest, KeyEntry, PutKeyRequest, WriteOutcome};

use crate::{RetryingClient, write_options};

/// What a key holds.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Stored {
    /// How many changes the key has had.
    pub revision: u64,
    /// Its value.
    pub value: u64,
}

/// A call to a key. The fields are those of the request.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub enum KeyCall {
    Get,
    Put { value: u64, expected_revision: Option<u64>, fencing_token: u64 },
    Delete { expected_revision: u64 },
}

/// The answer to a [`KeyCall`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct KeyAnswer {
    /// `None` for a read.
    pub outcome: Option<WriteOutcome>,
    /// The key after the call.
    pub entry: Option<Stored>,
}

/// One copy of a key, which takes one call at a time.
#[derive(Debug, Clone, Default)]
pub struct KeyModel {
    revision: u64,
    value: Option<u64>,
    fencing_token: u64,
}

impl KeyModel {
    /// What a read would return.
    pub fn entry(&self) -> Option<Stored> {
        self.value.map(|value| Stored { revision: self.revision, value })
    }

    fn write(&mut self, value: Option<u64>, expected: Option<u64>, token: u64) -> WriteOutcome {
        if token != 0 && token < self.fencing_token {
            return WriteOutcome::Fenced;
        }
        if expected.is_some_and(|expected| expected != self.entry().unwrap_or_default().revision) {
            return WriteOutcome::Mismatch;
        }
        let fencing_token = self.fencing_token.max(token);
        *self = KeyModel { revision: self.revision + 1, value, fencing_token };
        WriteOutcome::Applied
    }
}

impl SequentialSpec for KeyModel {
    type Op = KeyCall;
    type Ret = KeyAnswer;

    fn invoke(&mut self, call: &KeyCall) -> KeyAnswer {
        let outcome = match *call {
            KeyCall::Get => None,
            KeyCall::Put { value, expected_revision, fencing_token } => {
                Some(self.write(Some(value), expected_revision, fencing_token))
            }
            KeyCall::Delete { expected_revision } => {
                Some(self.write(None, Some(expected_revision), 0))
            }
        };
        KeyAnswer { outcome, entry: self.entry() }
    }
}

impl KeyCall {
    /// Makes the call on a real cluster.
    pub async fn send(self, client: &RetryingClient, key: &str) -> KeyAnswer {
        let (outcome, entry) = match self {
            KeyCall::Get => (None, client.get_key(key).await),
            KeyCall::Put { value, expected_revision, fencing_token } => {
                let request = PutKeyRequest {
                    key: key.into(),
                    value: value.to_string().into(),
                    expected_revision,
                    ttl_ms: 0,
                    options: write_options(fencing_token),
                };
                let response = client.put_key(request).await;
                (Some(response.outcome()), response.entry)
            }
            KeyCall::Delete { expected_revision } => {
                let request = DeleteKeyRequest {
                    key: key.into(),
                    expected_revision: Some(expected_revision),
                    options: write_options(0),
                };
                let response = client.delete_key(request).await;
                (Some(response.outcome()), response.entry)
            }
        };
        KeyAnswer { outcome, entry: entry.map(stored) }
    }
}

fn stored(entry: KeyEntry) -> Stored {
    let value = str::from_utf8(&entry.value).ok().and_then(|text| text.parse().ok());
    let value = value.unwrap_or_else(|| panic!("nobody wrote {entry:?}"));
    Stored { revision: entry.revision, value }
}
