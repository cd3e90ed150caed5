//! The calls of `KeyService`.

mod revisions;
mod watch;
mod write;

use bytes::Bytes;
use yolmt_proto::v1::{self, watch_keys_request::Target};

pub use self::{
    watch::{KeyChange, KeyWatch, KeyWatchBatch},
    write::{DeleteKey, PutKey},
};
use crate::{Client, Error, KeyEntry, Keys, failover::Pace, stub::KeyStub};

impl Client {
    /// Reads a key; `None` if it does not exist. Linearizable.
    pub async fn get_key(&self, key: impl Into<String>) -> Result<Option<KeyEntry>, Error> {
        let request = v1::GetKeyRequest { key: key.into() };
        let send = |mut stub: KeyStub, request| async move { stub.get_key(request).await };
        let (response, _) = self.failover.call(Pace::Prompt, None, request, send).await?;
        Ok(response.entry.map(KeyEntry::from_wire))
    }

    /// Sets a key to a value of up to 1 MiB. Awaiting it gives the key's new revision.
    pub fn put_key(&self, key: impl Into<String>, value: impl Into<Bytes>) -> PutKey {
        PutKey::new(self.failover.clone(), key.into(), value.into())
    }

    /// Deletes a key, when awaited. It is no error if the key does not exist.
    pub fn delete_key(&self, key: impl Into<String>) -> DeleteKey {
        DeleteKey::new(self.failover.clone(), key.into())
    }

    /// Lists the keys under a prefix, in byte order. Each page holds what one member has, which
    /// may lack the newest changes.
    pub fn list_keys(&self, prefix: impl Into<String>) -> Keys {
        Keys::new(self.failover.clone(), prefix.into())
    }

    /// Follows one key: its current entry, then its changes.
    pub fn watch_key(&self, key: impl Into<String>) -> KeyWatch {
        KeyWatch::new(self.failover.clone(), Target::Key(key.into()))
    }

    /// Follows every key under a prefix: the current entries, then changes.
    pub fn watch_keys(&self, prefix: impl Into<String>) -> KeyWatch {
        KeyWatch::new(self.failover.clone(), Target::Prefix(prefix.into()))
    }
}
