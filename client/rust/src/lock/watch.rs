//! A watch of a lock's holder.

use yolmt_proto::v1;

use crate::{Error, LockGrant, failover::Failover, stream::ResumingStream};

/// The holders of a lock, from [`Client::watch_lock`](crate::Client::watch_lock).
///
/// When its member fails, the watch moves to another. It may miss a short grant, but tokens only
/// rise and no grant comes twice.
#[derive(Debug)]
#[must_use]
pub struct LockWatch {
    stream: ResumingStream<v1::WatchLockRequest>,
    highest_token: u64,
    /// Whether the last answer was that the lock is free.
    is_free: bool,
}

impl LockWatch {
    pub(super) fn new(failover: Failover, lock: String) -> Self {
        let stream = ResumingStream::new(failover, v1::WatchLockRequest { lock });
        Self { stream, highest_token: 0, is_free: false }
    }

    /// First the current grant, then each change of holder; `None` when the lock is free. It waits
    /// and fails as [`Watch::next`](crate::Watch::next) does.
    pub async fn next(&mut self) -> Result<Option<LockGrant>, Error> {
        loop {
            match self.stream.next().await?.grant {
                Some(grant) if grant.token > self.highest_token => {
                    (self.highest_token, self.is_free) = (grant.token, false);
                    return Ok(Some(LockGrant::from_wire(grant)));
                }
                None if !self.is_free => {
                    self.is_free = true;
                    return Ok(None);
                }
                // A new call begins with the state that the last one ended with.
                Some(_) | None => {}
            }
        }
    }
}
