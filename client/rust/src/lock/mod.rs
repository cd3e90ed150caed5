//! The calls of `LockService`.

mod acquire;
mod calls;
mod guard;
mod watch;

pub use self::{acquire::Lock, guard::LockGuard, watch::LockWatch};
use crate::{Client, Error, LockGrant};

impl Client {
    /// Prepares to contend for a lock. [`Lock::acquire`] then gives a guard that renews itself.
    pub fn lock(&self, lock: impl Into<String>) -> Lock {
        Lock::new(self.failover.clone(), lock.into())
    }

    /// The lock's grant; `None` if it is free. Linearizable.
    pub async fn get_lock(&self, lock: impl Into<String>) -> Result<Option<LockGrant>, Error> {
        calls::get(&self.failover, &lock.into()).await
    }

    /// Follows who holds a lock, such as the leader of an election.
    pub fn watch_lock(&self, lock: impl Into<String>) -> LockWatch {
        LockWatch::new(self.failover.clone(), lock.into())
    }

    /// Keeps the grant with this token for another TTL, counted from the start of this call.
    /// Returns `false` if it has ended. A [`LockGuard`] does this by itself.
    pub async fn renew_lock(&self, lock: impl Into<String>, token: u64) -> Result<bool, Error> {
        calls::renew(&self.failover, &lock.into(), token).await
    }

    /// Ends the grant with this token, if it stands. Its holder only learns of that at its next
    /// renewal, so prefer [`LockGuard::release`].
    pub async fn release_lock(&self, lock: impl Into<String>, token: u64) -> Result<(), Error> {
        calls::release(&self.failover, &lock.into(), token).await
    }
}
