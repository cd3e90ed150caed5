//! `WatchLock`.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use tonic::Status;
use yolmt_core::chain::{Chain, Grant, Kind};
use yolmt_proto::v1::{WatchLockRequest, WatchLockResponse};

use super::follower::{Follower, Watch, new_heads_of};
use crate::api::{EncodedResponse, Request, backend::Backend, convert, wire::decode};

struct LockWatch {
    chain: Chain,
    /// How far the member's log has been read.
    position: u64,
    /// The grant there.
    grant: Option<Grant>,
    /// The changes of one page that have not been sent.
    changes: VecDeque<Option<Grant>>,
}

pub async fn open(backend: &Arc<Backend>, request: Request) -> Result<EncodedResponse, Status> {
    let WatchLockRequest { lock } = decode(request.message)?;
    let chain = convert::chain(Kind::Lock, &lock)?;
    request.permission.check_watch(&lock)?;
    // After these, the store holds a version that was current at some time during the call.
    backend.get(chain.clone()).await?;
    backend.settle().await?;
    let (mut follower, wanted) = (Follower::new(backend, request.account, &lock), chain.clone());
    let (position, grant) = follower
        .read(move |reader, durable_position| {
            Ok(match reader.head(&wanted)? {
                Some(head) => (head.position.max(durable_position), detached(head.version.grant)),
                None => (durable_position, None),
            })
        })
        .await?;
    Ok(follower.stream(LockWatch { chain, position, changes: [grant.clone()].into(), grant }))
}

impl Watch for LockWatch {
    async fn next(&mut self, follower: &mut Follower) -> Result<Option<Bytes>, Status> {
        loop {
            let Some(change) = self.changes.front() else {
                self.read_changes(follower).await?;
                continue;
            };
            let grant = change.clone().map(|grant| convert::grant(self.chain.name(), grant));
            if let Some(bytes) = follower.encode(WatchLockResponse { grant }).await? {
                self.changes.pop_front();
                return Ok(Some(bytes));
            }
        }
    }
}

impl LockWatch {
    async fn read_changes(&mut self, follower: &mut Follower) -> Result<(), Status> {
        follower.wait_past(self.position).await?;
        let (chain, after) = (self.chain.clone(), self.position);
        let page =
            follower.read(move |reader, upto| new_heads_of(reader, &chain, after, upto)).await?;
        self.position = page.through;
        for head in page.heads {
            if shown(&head.version.grant) != shown(&self.grant) {
                self.grant = detached(head.version.grant);
                self.changes.push_back(self.grant.clone());
            }
        }
        Ok(())
    }
}

/// What a renewal leaves as it was.
fn shown(grant: &Option<Grant>) -> Option<(u64, &Bytes)> {
    grant.as_ref().map(|grant| (grant.token, &grant.value))
}

/// Copies the value, which would otherwise keep its whole version in memory.
fn detached(grant: Option<Grant>) -> Option<Grant> {
    let mut grant = grant?;
    grant.value = Bytes::copy_from_slice(&grant.value);
    Some(grant)
}
