//! A counter that is raised by compare-and-swap.

use futures_util::future::join_all;
use yolmt_proto::v1::WriteOutcome;

use super::key::RecordedKey;
use super::{CLIENTS, Rounds};
use crate::{KeyCall, RetryingClient, Stored};

/// A key whose value must equal its acknowledged increments.
#[derive(Debug)]
pub struct Counter {
    key: RecordedKey,
    acknowledged: u64,
}

impl Default for Counter {
    fn default() -> Counter {
        Counter { key: RecordedKey::new("counter"), acknowledged: 0 }
    }
}

impl Rounds for Counter {
    async fn round(&mut self, client: &RetryingClient) {
        let key = &self.key;
        let increments = join_all((0..CLIENTS).map(async |id| {
            let mut seen = key.get(client, id).await;
            // A swap fails only because a rival's increment came first.
            for _ in 0..CLIENTS {
                let expected_revision = Some(seen.revision);
                let call =
                    KeyCall::Put { value: seen.value + 1, expected_revision, fencing_token: 0 };
                let answer = key.call(client, id, call).await;
                if answer.outcome == Some(WriteOutcome::Applied) {
                    return 1;
                }
                seen = answer.entry.unwrap_or_default();
            }
            0
        }));
        self.acknowledged += increments.await.iter().sum::<u64>();
        self.key.check();
    }

    async fn verify(&self, client: &RetryingClient) {
        let expected = Stored { revision: self.acknowledged, value: self.acknowledged };
        assert_eq!(self.key.verify(client).await, expected, "{}", self.key.name);
    }
}
