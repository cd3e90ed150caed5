//! A key whose calls are all recorded.

use super::fresh_name;
use crate::{KeyAnswer, KeyCall, KeyModel, Recorder, RetryingClient, Stored};

#[derive(Debug)]
pub(super) struct RecordedKey {
    pub(super) name: String,
    recorder: Recorder<KeyModel>,
}

impl RecordedKey {
    pub(super) fn new(kind: &str) -> RecordedKey {
        RecordedKey { name: fresh_name(kind), recorder: Recorder::default() }
    }

    pub(super) async fn call(
        &self,
        client: &RetryingClient,
        id: usize,
        call: KeyCall,
    ) -> KeyAnswer {
        self.recorder.record(id, call, call.send(client, &self.name)).await
    }

    /// A key that does not exist reads as revision 0 and value 0.
    pub(super) async fn get(&self, client: &RetryingClient, id: usize) -> Stored {
        self.call(client, id, KeyCall::Get).await.entry.unwrap_or_default()
    }

    pub(super) fn check(&mut self) {
        self.recorder.check().unwrap_or_else(|violation| panic!("{}: {violation}", self.name));
    }

    /// Reads the key, which must be as the checked calls left it.
    pub(super) async fn verify(&self, client: &RetryingClient) -> Stored {
        let entry = KeyCall::Get.send(client, &self.name).await.entry;
        assert_eq!(entry, self.recorder.model().entry(), "{}", self.name);
        entry.unwrap_or_default()
    }
}
