//! A watch of one key, or of the keys under a prefix.

use bytes::Bytes;
use yolmt_proto::v1::{self, watch_keys_request::Target};

use super::revisions::Revisions;
use crate::{Error, failover::Failover, stream::ResumingStream};

/// The changes of keys, from [`Client::watch_key`](crate::Client::watch_key) or
/// [`Client::watch_keys`](crate::Client::watch_keys).
///
/// A watch that falls behind may skip revisions, but always gets each key's newest. When its
/// member fails it moves to another, and drops what that one repeats. It can do so for the 32,768
/// keys that changed last; an older key's revision may come again, or an earlier one before it.
#[derive(Debug)]
#[must_use]
pub struct KeyWatch {
    stream: ResumingStream<v1::WatchKeysRequest>,
    delivered: Revisions,
}

/// One step of a [`KeyWatch`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyWatchBatch {
    /// May be empty, when only the other fields have moved.
    pub changes: Vec<KeyChange>,
    /// For [`KeyWatch::resume_after`], to go on after this batch.
    pub resume_token: Bytes,
    /// Whether the member has sent all that it held when the watch came to it.
    pub caught_up: bool,
}

/// One revision of a key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyChange {
    /// The key's name.
    pub key: String,
    /// Its value, or `None` if it was deleted or has expired.
    pub value: Option<Bytes>,
    /// Counts the key's changes from 1.
    pub revision: u64,
}

impl KeyWatch {
    pub(super) fn new(failover: Failover, target: Target) -> Self {
        let request = v1::WatchKeysRequest { target: Some(target), resume_token: Bytes::new() };
        Self { stream: ResumingStream::new(failover, request), delivered: Revisions::default() }
    }

    /// Goes on after the [`resume_token`](KeyWatchBatch::resume_token) of an earlier watch of the
    /// same key or prefix. What that watch delivered may come again.
    pub fn resume_after(mut self, token: impl Into<Bytes>) -> Self {
        self.stream.close();
        self.stream.request.resume_token = token.into();
        Self { delivered: Revisions::default(), ..self }
    }

    /// Waits for the next batch, as [`Watch::next`](crate::Watch::next) does.
    pub async fn next(&mut self) -> Result<KeyWatchBatch, Error> {
        let response = self.stream.next().await?;
        self.stream.request.resume_token = response.resume_token.clone();
        let entries = response.entries.into_iter();
        let changes = entries.filter(|it| self.delivered.advance(&it.key, it.revision)).map(|it| {
            let value = (!it.deleted).then_some(it.value);
            KeyChange { key: it.key, value, revision: it.revision }
        });
        Ok(KeyWatchBatch {
            changes: changes.collect(),
            resume_token: response.resume_token,
            caught_up: response.caught_up,
        })
    }
}
