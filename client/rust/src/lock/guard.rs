//! Holding a lock: renewing it, and knowing when it is lost.

use std::time::Duration;

use tokio::{
    runtime::Handle,
    sync::watch,
    task::AbortHandle,
    time::{Instant, sleep_until},
};

use super::calls;
use crate::{Error, LockGrant, failover::Failover};

/// A lock that is held, from [`Lock::acquire`](crate::Lock::acquire).
///
/// A task renews it after each third of its TTL. The guard counts the lock as lost once four
/// fifths of the TTL have passed since the last successful renewal was first sent. That leaves the
/// owner a fifth in which to stop. A process can be paused for longer, so also pass
/// [`token`](Self::token) to whatever the lock protects.
///
/// Dropping the guard releases the lock in the background, which needs the runtime to live on.
/// Before a program ends, call [`release`](Self::release).
#[derive(Debug)]
#[must_use = "dropping the guard releases the lock"]
pub struct LockGuard {
    failover: Failover,
    grant: LockGrant,
    lease: watch::Sender<Lease>,
    renewals: AbortHandle,
    runtime: Handle,
    is_released: bool,
}

/// How long the owner may act. The clock is read while the channel is locked, so a lease that
/// anyone has seen as lost is never extended.
#[derive(Debug)]
struct Lease {
    /// When the last successful renewal was first sent.
    renewed_at: Instant,
    ttl: Duration,
    /// Why the renewals have ended, if they have.
    failure: Option<String>,
}

impl Lease {
    fn held_until(&self) -> Instant {
        self.renewed_at + self.ttl * 4 / 5
    }

    fn check(&self) -> Result<Instant, Error> {
        match &self.failure {
            Some(cause) => Err(Error::LockLost(cause.clone())),
            None if Instant::now() < self.held_until() => Ok(self.held_until()),
            None => Err(Error::LockLost("no renewal succeeded in time".into())),
        }
    }
}

impl LockGuard {
    pub(super) fn new(failover: &Failover, grant: LockGrant, renewed_at: Instant) -> Self {
        let lease = watch::Sender::new(Lease { renewed_at, ttl: grant.ttl, failure: None });
        let renewals = keep_renewing(failover.clone(), grant.clone(), lease.clone());
        Self {
            // After a TTL there is nothing left to release.
            failover: failover.at_most(grant.ttl),
            grant,
            lease,
            renewals: tokio::spawn(renewals).abort_handle(),
            runtime: Handle::current(),
            is_released: false,
        }
    }

    /// The fencing token, which is higher than that of every earlier holder.
    pub fn token(&self) -> u64 {
        self.grant.token
    }

    /// The grant, as others see it.
    pub fn grant(&self) -> &LockGrant {
        &self.grant
    }

    /// Whether the owner may still act. It reads the clock, so it is right even if the runtime has
    /// been blocked. Once it is false, it stays so.
    pub fn is_held(&self) -> bool {
        self.lease.borrow().check().is_ok()
    }

    /// When the lock will count as lost, unless it is renewed first. The TTL runs out a fifth of
    /// its length later.
    pub fn held_until(&self) -> std::time::Instant {
        self.lease.borrow().held_until().into_std()
    }

    /// Resolves to [`Error::LockLost`] once the lock is lost. It is safe to cancel.
    pub async fn lost(&self) -> Error {
        loop {
            if let Err(error) = self.renewed_beyond(self.held_until()).await {
                return error;
            }
        }
    }

    /// Waits until [`held_until`](Self::held_until) is later than `known`, and returns it. Fails
    /// with [`Error::LockLost`] once the lock is lost. It is safe to cancel.
    pub async fn renewed_beyond(
        &self,
        known: std::time::Instant,
    ) -> Result<std::time::Instant, Error> {
        let mut lease = self.lease.subscribe();
        loop {
            let held_until = lease.borrow_and_update().check()?;
            if held_until.into_std() > known {
                return Ok(held_until.into_std());
            }
            tokio::select! {
                _ = lease.changed() => {}
                () = sleep_until(held_until) => {}
            }
        }
    }

    /// Releases the lock, and waits until the cluster has that. After an error, the lock expires
    /// by itself.
    pub async fn release(mut self) -> Result<(), Error> {
        self.renewals.abort();
        let result = calls::release(&self.failover, &self.grant.lock, self.grant.token).await;
        self.is_released = true;
        result
    }

    /// Stops renewing the lock without releasing it, so that it expires after its TTL.
    pub fn abandon(mut self) {
        self.is_released = true;
    }
}

impl Drop for LockGuard {
    fn drop(&mut self) {
        self.renewals.abort();
        if !self.is_released {
            let (failover, grant) = (self.failover.clone(), self.grant.clone());
            let release = async move { calls::release(&failover, &grant.lock, grant.token).await };
            self.runtime.spawn(release);
        }
    }
}

async fn keep_renewing(mut failover: Failover, grant: LockGrant, lease: watch::Sender<Lease>) {
    failover.retry = true;
    loop {
        let due = lease.borrow().renewed_at + grant.ttl / 3;
        sleep_until(due).await;
        let Ok(held_until) = lease.borrow().check() else { return };
        let sent_at = Instant::now();
        // A short time-out also makes the call turn to other members sooner.
        failover.timeout = held_until.saturating_duration_since(sent_at);
        let answer = calls::renew(&failover, &grant.lock, grant.token).await;
        lease.send_modify(|lease| match answer {
            Ok(true) if lease.check().is_ok() => lease.renewed_at = sent_at,
            Ok(true) => {}
            Ok(false) => lease.failure = Some("it has expired or been released".into()),
            Err(error) => lease.failure = Some(format!("cannot renew it: {error}")),
        });
    }
}
