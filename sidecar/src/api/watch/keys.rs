//! `WatchKeys`.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use tonic::Status;
use yolmt_core::{
    WriteId,
    chain::{Chain, KeyState, Kind},
};
use yolmt_proto::v1::{KeyEntry, WatchKeysRequest, WatchKeysResponse, watch_keys_request};

use super::{
    cursor::{Cursor, Phase},
    follower::{Follower, PAGE_BYTES, PAGE_ITEMS, Watch, new_heads_of},
    sent_revisions::SentRevisions,
};
use crate::{
    api::{EncodedResponse, Request, backend::Backend, convert, status, wire::decode},
    storage::{Reader, StorageError, StoredVersion},
};

/// A version can hold thousands of changes, and a response repeats the key with each. Of one
/// version, only the newest changes that fit in this are sent, which keeps a response under 4 MiB.
const VERSION_BYTES: usize = 2 << 20;

/// More than an entry takes in a response beside its key and value.
const ENTRY_OVERHEAD_BYTES: usize = 32;

enum Target {
    Key(Chain),
    Prefix(String),
}

struct KeyWatch {
    target: Arc<Target>,
    /// Ties a token to the target.
    token_scope: Vec<u8>,
    cursor: Cursor,
    /// A client that resumes may hold keys that have been deleted since.
    lists_deleted: bool,
    /// The position by which the log has shown every key that existed when the watch began.
    catch_up_position: u64,
    caught_up: bool,
    /// A version that changed nothing, as after a failed comparison, may be the only one of its
    /// revision that the watch gets to see: the one that made it may be swept, or have come after
    /// it. So its state is sent too, unless it is known to have been.
    sent: SentRevisions,
}

struct Page {
    entries: Vec<KeyEntry>,
    cursor: Cursor,
    /// The page leaves out keys whose state the log shows at or before this position.
    deferred_to: u64,
    written: WriteId,
}

pub async fn open(backend: &Arc<Backend>, request: Request) -> Result<EncodedResponse, Status> {
    let WatchKeysRequest { target, resume_token } = decode(request.message)?;
    let target = Target::new(target)?;
    request.permission.check_watch(target.name())?;
    backend.check_chain_support()?;
    backend.catch_up_and_settle().await?;
    let reader = backend.engine.reader().map_err(status::of)?;
    let follower = Follower::new(backend, request.account, target.name());
    let (position, token_scope) = (follower.durable_position(), target.token_scope());
    let (directory, write_history) = (backend.engine.identity(), reader.write_history());
    Ok(follower.stream(KeyWatch {
        cursor: Cursor::start(&resume_token, &token_scope, directory, &write_history, position)?,
        target: Arc::new(target),
        token_scope,
        lists_deleted: !resume_token.is_empty(),
        catch_up_position: position,
        caught_up: false,
        sent: SentRevisions::default(),
    }))
}

impl Watch for KeyWatch {
    async fn next(&mut self, follower: &mut Follower) -> Result<Option<Bytes>, Status> {
        loop {
            let is_listing = self.cursor.phase != Phase::Following;
            if !is_listing && (self.caught_up || self.cursor.position < self.catch_up_position) {
                follower.wait_past(self.cursor.position).await?;
            }
            let (target, cursor) = (self.target.clone(), self.cursor.clone());
            let Page { mut entries, cursor, deferred_to, written } = follower
                .read(move |reader, durable_position| target.read(reader, cursor, durable_position))
                .await?;
            self.catch_up_position = self.catch_up_position.max(deferred_to);
            let caught_up = self.caught_up
                || cursor.phase == Phase::Following && cursor.position >= self.catch_up_position;
            let revisions = self.drop_repeats(&mut entries);
            if is_listing && !self.lists_deleted {
                entries.retain(|entry| !entry.deleted);
            }
            let mut bytes = None;
            if !entries.is_empty() || caught_up != self.caught_up || follower.is_progress_due() {
                let resume_token = cursor.token(&self.token_scope, written)?;
                let response = WatchKeysResponse { entries, resume_token, caught_up };
                bytes = follower.encode(response).await?;
                if bytes.is_none() {
                    continue;
                }
            }
            (self.cursor, self.caught_up) = (cursor, caught_up);
            revisions.into_iter().for_each(|(digest, revision)| self.sent.note(digest, revision));
            if bytes.is_some() {
                return Ok(bytes);
            }
        }
    }
}

impl KeyWatch {
    /// Returns the newest revision of each key among `entries`, by the key's digest.
    fn drop_repeats(&self, entries: &mut Vec<KeyEntry>) -> HashMap<u64, u64> {
        let mut revisions = HashMap::new();
        entries.retain(|entry| {
            let digest = self.sent.digest(&entry.key);
            let newest = revisions.entry(digest).or_insert_with(|| self.sent.revision(digest));
            let is_new = entry.revision > *newest;
            *newest = entry.revision.max(*newest);
            is_new
        });
        revisions
    }
}

impl Target {
    fn new(target: Option<watch_keys_request::Target>) -> Result<Self, Status> {
        match target {
            Some(watch_keys_request::Target::Key(key)) => {
                convert::chain(Kind::Key, &key).map(Self::Key)
            }
            Some(watch_keys_request::Target::Prefix(prefix)) => {
                status::check_prefix(&prefix).map(|()| Self::Prefix(prefix))
            }
            None => Err(Status::invalid_argument(
                "the watch has neither a key nor a prefix; an empty prefix watches every key",
            )),
        }
    }

    fn name(&self) -> &str {
        match self {
            Self::Key(chain) => chain.name(),
            Self::Prefix(prefix) => prefix,
        }
    }

    /// No prefix of decisions holds either first byte, since UTF-8 does not.
    fn token_scope(&self) -> Vec<u8> {
        let kind = if matches!(self, Self::Key(_)) { 0xfe } else { 0xff };
        [&[kind], self.name().as_bytes()].concat()
    }

    /// The page after `cursor`.
    fn read(
        &self,
        reader: &Reader,
        mut cursor: Cursor,
        durable_position: u64,
    ) -> Result<Page, StorageError> {
        let (entries, deferred_to) = match cursor.phase.clone() {
            Phase::Existing { after } => self.list(reader, after.as_deref(), &mut cursor)?,
            Phase::Following if cursor.position >= durable_position => (Vec::new(), 0),
            Phase::Following => {
                let entries = self.follow(reader, &mut cursor, durable_position)?;
                (entries, reader.sweep_position())
            }
        };
        Ok(Page { entries, cursor, deferred_to, written: reader.write_history().latest() })
    }

    /// Lists the keys whose heads lie at or before the cursor's position. The others are left to
    /// the log, and the last of their positions is returned too.
    fn list(
        &self,
        reader: &Reader,
        after: Option<&str>,
        cursor: &mut Cursor,
    ) -> Result<(Vec<KeyEntry>, u64), StorageError> {
        let (heads, more) = match self {
            Self::Key(chain) => (Vec::from_iter(reader.head(chain)?), false),
            Self::Prefix(prefix) => {
                let page = reader.heads(Kind::Key, prefix, after, PAGE_ITEMS, PAGE_BYTES)?;
                (page.items, page.more)
            }
        };
        cursor.phase = match heads.last().filter(|_| more) {
            Some(last) => Phase::Existing { after: Some(last.chain.name().clone()) },
            None => Phase::Following,
        };
        let entries =
            heads.iter().filter(|head| head.position <= cursor.position).filter_map(|head| {
                Some(convert::key_change(head.chain.name(), head.version.key.as_ref()?))
            });
        Ok((entries.collect(), heads.iter().map(|head| head.position).max().unwrap_or(0)))
    }

    fn follow(
        &self,
        reader: &Reader,
        cursor: &mut Cursor,
        upto: u64,
    ) -> Result<Vec<KeyEntry>, StorageError> {
        let page = match self {
            Self::Key(chain) => new_heads_of(reader, chain, cursor.position, upto)?,
            Self::Prefix(prefix) => {
                let is_wanted = |chain: &Chain| {
                    chain.kind() == Kind::Key && chain.name().starts_with(prefix.as_str())
                };
                reader.new_heads(is_wanted, cursor.position, upto, PAGE_BYTES)?
            }
        };
        let (mut entries, mut size_bytes) = (Vec::new(), 0);
        for head in page.heads {
            size_bytes += add_states(&head, &mut entries);
            if size_bytes >= PAGE_BYTES {
                cursor.position = head.position;
                return Ok(entries);
            }
        }
        cursor.position = page.through;
        Ok(entries)
    }
}

/// Adds the states that a version took its key through, and returns their size.
fn add_states(head: &StoredVersion, entries: &mut Vec<KeyEntry>) -> usize {
    let (key, start, mut size_bytes) = (head.chain.name(), entries.len(), 0);
    let size_of = |state: &KeyState| {
        ENTRY_OVERHEAD_BYTES + key.len() + state.value.as_ref().map_or(0, Bytes::len)
    };
    for state in head.version.earlier.iter().chain(&head.version.key).rev() {
        if size_bytes + size_of(state) > VERSION_BYTES {
            break;
        }
        size_bytes += size_of(state);
        entries.push(convert::key_change(key, state));
    }
    entries[start..].reverse();
    size_bytes
}
