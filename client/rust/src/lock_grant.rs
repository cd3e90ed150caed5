//! Who holds a lock.

use std::time::Duration;

use bytes::Bytes;
use yolmt_proto::v1;

/// One holder's time with a lock, from its acquisition to its release or expiry.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockGrant {
    /// The lock's name.
    pub lock: String,
    /// The contender that got it.
    pub holder: String,
    /// The fencing token, which is higher than that of every earlier grant of this lock.
    pub token: u64,
    /// What the holder left for others to read, such as its address.
    pub value: Bytes,
    /// How long the grant lasts without a renewal.
    pub ttl: Duration,
}

impl LockGrant {
    pub(crate) fn from_wire(wire: v1::LockGrant) -> Self {
        let ttl = Duration::from_millis(wire.ttl_ms.into());
        Self { lock: wire.lock, holder: wire.holder, token: wire.token, value: wire.value, ttl }
    }
}
