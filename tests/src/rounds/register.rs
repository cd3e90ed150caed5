//! A compare-and-swap register.

use futures_util::future::join_all;

use super::key::RecordedKey;
use super::{CLIENTS, Rounds};
use crate::{KeyCall, RetryingClient};

const CALLS: usize = 5;

/// Random reads, puts, swaps and deletions of one key.
#[derive(Debug)]
pub struct Register {
    key: RecordedKey,
}

impl Default for Register {
    fn default() -> Register {
        Register { key: RecordedKey::new("register") }
    }
}

impl Rounds for Register {
    async fn round(&mut self, client: &RetryingClient) {
        let key = &self.key;
        join_all((0..CLIENTS).map(async |id| {
            let mut seen = key.get(client, id).await.revision;
            for _ in 1..CALLS {
                let value = fastrand::u64(..1_000_000);
                let call = match fastrand::u8(..6) {
                    0 | 1 => KeyCall::Get,
                    2 => KeyCall::Put { value, expected_revision: None, fencing_token: 0 },
                    3 if seen > 0 => KeyCall::Delete { expected_revision: seen },
                    _ => KeyCall::Put { value, expected_revision: Some(seen), fencing_token: 0 },
                };
                seen = key.call(client, id, call).await.entry.unwrap_or_default().revision;
            }
        }))
        .await;
        self.key.check();
    }

    async fn verify(&self, client: &RetryingClient) {
        self.key.verify(client).await;
    }
}
