//! A counter that only a lock and its fencing tokens protect.

use std::cell::Cell;
use std::time::Duration;

use tokio::sync::Notify;
use yolmt_proto::v1::WriteOutcome;

use super::Rounds;
use super::key::RecordedKey;
use crate::{KeyCall, RetryingClient};

/// The shortest that a member allows.
const TTL: Duration = Duration::from_millis(500);

/// Lock holders read a key and write it back raised by one, without comparing revisions. In each
/// round the first holder pauses in between, until its lock has expired and a rival has the key.
#[derive(Debug)]
pub struct FencedCounter {
    /// The lock has the same name.
    key: RecordedKey,
    acknowledged: Cell<u64>,
    highest_token: u64,
}

impl Default for FencedCounter {
    fn default() -> FencedCounter {
        let key = RecordedKey::new("fenced");
        FencedCounter { key, acknowledged: Cell::new(0), highest_token: 0 }
    }
}

impl FencedCounter {
    async fn hold(&self, client: &RetryingClient, id: usize) -> u64 {
        let holder = format!("client {id} after token {}", self.highest_token);
        client.hold_lock(&self.key.name, &holder, TTL).await
    }

    /// Writes the value back unchanged, which shuts out all earlier holders. Returns it, unless a
    /// later holder came first.
    async fn fence(&self, client: &RetryingClient, id: usize, fencing_token: u64) -> Option<u64> {
        loop {
            let seen = self.key.get(client, id).await;
            let expected_revision = Some(seen.revision);
            let call = KeyCall::Put { value: seen.value, expected_revision, fencing_token };
            match self.key.call(client, id, call).await.outcome {
                Some(WriteOutcome::Applied) => return Some(seen.value),
                Some(WriteOutcome::Mismatch) => {}
                _ => return None,
            }
        }
    }

    /// Returns whether the write was applied.
    async fn raise(&self, client: &RetryingClient, id: usize, token: u64, read: u64) -> bool {
        let call = KeyCall::Put { value: read + 1, expected_revision: None, fencing_token: token };
        let applied = self.key.call(client, id, call).await.outcome == Some(WriteOutcome::Applied);
        self.acknowledged.set(self.acknowledged.get() + u64::from(applied));
        applied
    }
}

impl Rounds for FencedCounter {
    async fn round(&mut self, client: &RetryingClient) {
        let lock = &self.key.name;
        let token = self.hold(client, 0).await;
        assert!(token > self.highest_token, "{lock}: token {token} after {}", self.highest_token);
        let read = self.fence(client, 0, token).await.expect("the newest holder is not fenced");

        let overtaken = Notify::new();
        let paused = async {
            overtaken.notified().await;
            assert!(!self.raise(client, 0, token, read).await, "{lock}: stale {token} could write");
            assert!(!client.renew_lock(lock, token).await, "{lock}: stale {token} was renewed");
            client.release_lock(lock, token).await;
        };
        let rival = async |id| {
            let token = self.hold(client, id).await;
            let read = self.fence(client, id, token).await;
            overtaken.notify_one();
            if let Some(read) = read {
                self.raise(client, id, token, read).await;
            }
            client.release_lock(lock, token).await;
            token
        };
        let ((), one, other) = tokio::join!(paused, rival(1), rival(2));
        assert!(one != other && one.min(other) > token, "{lock}: {one} and {other} after {token}");
        self.highest_token = one.max(other);
        self.key.check();
    }

    async fn verify(&self, client: &RetryingClient) {
        assert!(self.acknowledged.get() > 0, "{}: no holder could write", self.key.name);
        let value = self.key.verify(client).await.value;
        assert_eq!(value, self.acknowledged.get(), "{}: an update was lost", self.key.name);
    }
}
