//! Contending for a lock, and giving that up.

use std::{future::pending, time::Duration};

use bytes::Bytes;
use tokio::{
    runtime::Handle,
    time::{Instant, sleep, timeout},
};
use yolmt_proto::v1;

use super::{calls, guard::LockGuard};
use crate::{
    Error, LockGrant,
    backoff::Backoff,
    failover::{Failover, MAX_BACKOFF},
    ttl::ttl_ms,
    unique::unique_number,
};

/// A grant that comes this soon did not wait, and its TTL is counted from the request. This is a
/// tenth of the shortest TTL.
const PROMPT_GRANT: Duration = Duration::from_millis(50);
/// How long a contender that gives up may spend on releasing a grant that it never heard of.
const WITHDRAWAL_TIMEOUT: Duration = Duration::from_secs(1);
/// How long it allows for a grant that was under way when its call was cancelled.
const LATE_GRANT: Duration = Duration::from_millis(100);
/// A holder has up to 256 bytes, of which a slash and 32 hexadecimal digits are taken.
const MAX_LABEL_BYTES: usize = 256 - 33;

/// The settings with which to contend for a lock, from [`Client::lock`](crate::Client::lock).
///
/// Each acquisition is a contender of its own, so the lock is not reentrant. One that fails, gives
/// up or is dropped tries to release a grant that it may have got at the last moment. That can
/// take a second beyond the time-out. If it does not succeed, the grant expires after its TTL.
#[derive(Debug, Clone)]
#[must_use]
pub struct Lock {
    failover: Failover,
    name: String,
    ttl: Duration,
    value: Bytes,
    label: String,
}

impl Lock {
    /// The TTL unless another is set.
    pub const DEFAULT_TTL: Duration = Duration::from_secs(10);

    pub(super) fn new(failover: Failover, name: String) -> Self {
        let label = std::process::id().to_string();
        Self { failover, name, ttl: Self::DEFAULT_TTL, value: Bytes::new(), label }
    }

    /// How long the lock outlasts a holder that stops renewing it. At least 500 ms.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl, ..self }
    }

    /// Up to 4 KiB for others to read, such as the leader's address.
    pub fn value(self, value: impl Into<Bytes>) -> Self {
        Self { value: value.into(), ..self }
    }

    /// Up to 223 bytes that tell people who the holder is, in place of the process id. A random
    /// suffix is added, so contenders may share a label.
    pub fn label(self, label: impl Into<String>) -> Self {
        Self { label: label.into(), ..self }
    }

    /// Waits for the lock, in about the order of arrival. The client's time-out applies: see
    /// [`with_timeout`](crate::Client::with_timeout) for long waits.
    pub async fn acquire(&self) -> Result<LockGuard, Error> {
        self.contend(true, pending::<Error>()).await?
    }

    /// Like [`acquire`](Self::acquire), but gives up once `give_up` resolves, and returns its
    /// output. Unlike dropping the call, this also waits for the attempt to leave no grant behind.
    pub async fn acquire_until<T>(
        &self,
        give_up: impl Future<Output = T>,
    ) -> Result<Result<LockGuard, T>, Error> {
        self.contend(true, give_up).await
    }

    /// Takes the lock if it is free, and fails with [`Error::LockHeld`] otherwise.
    pub async fn try_acquire(&self) -> Result<LockGuard, Error> {
        self.contend(false, pending::<Error>()).await?
    }

    /// [`try_acquire`](Self::try_acquire) that gives up as [`acquire_until`](Self::acquire_until)
    /// does.
    pub async fn try_acquire_until<T>(
        &self,
        give_up: impl Future<Output = T>,
    ) -> Result<Result<LockGuard, T>, Error> {
        self.contend(false, give_up).await
    }

    async fn contend<T>(
        &self,
        wait: bool,
        give_up: impl Future<Output = T>,
    ) -> Result<Result<LockGuard, T>, Error> {
        let request = self.request(wait)?;
        let mut withdrawal = Withdrawal::new(&self.failover, &request);
        let result = tokio::select! {
            biased;
            result = obtain(&self.failover, request) => result.map(Ok),
            output = give_up => Ok(Err(output)),
        };
        if matches!(result, Ok(Err(_))) || result.as_ref().is_err_and(Error::is_transient) {
            withdrawal.run().await;
        }
        withdrawal.is_due = false;
        result
    }

    fn request(&self, wait: bool) -> Result<v1::AcquireLockRequest, Error> {
        let length = self.label.len();
        if length > MAX_LABEL_BYTES {
            return Err(Error::InvalidArgument(format!(
                "the label is {length} bytes long, but the limit is {MAX_LABEL_BYTES} bytes"
            )));
        }
        Ok(v1::AcquireLockRequest {
            lock: self.name.clone(),
            holder: format!("{}/{:032x}", self.label, unique_number()),
            ttl_ms: ttl_ms(self.ttl)?,
            value: self.value.clone(),
            wait,
        })
    }
}

/// Asks until it has a grant with most of its TTL left.
async fn obtain(failover: &Failover, request: v1::AcquireLockRequest) -> Result<LockGuard, Error> {
    let began = Instant::now();
    let mut remaining = failover.clone();
    let mut backoff = Backoff::up_to(MAX_BACKOFF);
    loop {
        let sent_at = Instant::now();
        let response = match calls::acquire(&remaining, request.clone()).await {
            Err(Error::DeadlineExceeded(cause)) if request.wait => {
                return Err(Error::DeadlineExceeded(format!("the lock was not granted: {cause}")));
            }
            response => response?,
        };
        let setback = match (response.acquired, response.grant.map(LockGrant::from_wire)) {
            (true, Some(grant)) => match confirm(failover, &grant, sent_at).await {
                Ok(Some(renewed_at)) => return Ok(LockGuard::new(failover, grant, renewed_at)),
                Ok(None) => "the grant ended before it could be used".into(),
                Err(error) if error.is_transient() => format!("cannot renew the grant: {error}"),
                Err(error) => return Err(error),
            },
            (false, _) if request.wait => "the lock is still held".into(),
            (false, Some(grant)) => return Err(Error::LockHeld(Box::new(grant))),
            (_, None) => return Err(Error::Protocol("the grant is missing".into())),
        };
        let pause = backoff.next_pause();
        remaining.timeout = failover.timeout.saturating_sub(began.elapsed() + pause);
        if remaining.timeout.is_zero() || !failover.retry {
            return Err(Error::DeadlineExceeded(setback));
        }
        sleep(pause).await;
    }
}

/// Returns a recent time from which the grant lasts a whole TTL, or `None` if there is none.
async fn confirm(
    failover: &Failover,
    grant: &LockGrant,
    requested_at: Instant,
) -> Result<Option<Instant>, Error> {
    if requested_at.elapsed() <= PROMPT_GRANT {
        return Ok(Some(requested_at));
    }
    let (sent_at, limit) = (Instant::now(), grant.ttl / 2);
    let is_held = calls::renew(&failover.at_most(limit), &grant.lock, grant.token).await?;
    Ok((is_held && sent_at.elapsed() <= limit).then_some(sent_at))
}

/// Releases a grant that its contender will never use. If it is dropped while that is due, it does
/// so in the background.
struct Withdrawal {
    failover: Failover,
    lock: String,
    holder: String,
    runtime: Handle,
    is_due: bool,
}

impl Withdrawal {
    fn new(failover: &Failover, request: &v1::AcquireLockRequest) -> Self {
        Self {
            failover: Failover { timeout: WITHDRAWAL_TIMEOUT, ..failover.clone() },
            lock: request.lock.clone(),
            holder: request.holder.clone(),
            runtime: Handle::current(),
            is_due: true,
        }
    }

    fn run(&self) -> impl Future<Output = ()> + use<> {
        let (failover, lock, holder) =
            (self.failover.clone(), self.lock.clone(), self.holder.clone());
        let release_if_granted = async move {
            for pause in [Duration::ZERO, LATE_GRANT] {
                sleep(pause).await;
                let grant = calls::get(&failover, &lock).await?;
                if let Some(grant) = grant.filter(|grant| grant.holder == holder) {
                    return calls::release(&failover, &lock, grant.token).await;
                }
            }
            Ok(())
        };
        async move { _ = timeout(WITHDRAWAL_TIMEOUT, release_if_granted).await }
    }
}

impl Drop for Withdrawal {
    fn drop(&mut self) {
        if self.is_due {
            self.runtime.spawn(self.run());
        }
    }
}
