//! What clients ask of a member, and what they are told.

use bytes::Bytes;

use crate::Name;

/// The driver's name for a request. No two pending requests may share one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId {
    /// The call that the request came with.
    pub call: u64,
    /// Its position in that call.
    pub index: u32,
}

/// A client's request. Each gets exactly one reply, unless it is cancelled.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Request {
    /// Offers a value. The outcome is [`Outcome::Decided`], or [`Outcome::Stored`] if detached.
    Propose {
        /// The instance.
        name: Name,
        /// At most [`MAX_VALUE_BYTES`](crate::limits::MAX_VALUE_BYTES).
        value: Bytes,
        /// Whether to answer as soon as the instance is on this member's disk.
        detach: bool,
    },
    /// Waits for [`Outcome::Decided`], even if nothing is proposed yet.
    Await(Name),
    /// A linearizable read: [`Outcome::Decided`] or [`Outcome::Undecided`].
    Get(Name),
    /// Closes a prefix for ever: [`Outcome::Retired`].
    Retire(Name),
}

impl Request {
    /// The instance or prefix that the request is about.
    pub fn name(&self) -> &Name {
        match self {
            Self::Propose { name, .. }
            | Self::Await(name)
            | Self::Get(name)
            | Self::Retire(name) => name,
        }
    }
}

/// The answer to a request that succeeded.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    /// The instance's decision.
    Decided(Bytes),
    /// The instance is open and on this member's disk.
    Stored,
    /// No decision existed when the read began.
    Undecided,
    /// All but `max_faulty` members have the retirement on disk.
    Retired,
}

/// Why a request was turned down.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// The name is closed for ever.
    #[error("the name lies under the retired prefix {0:?}")]
    Retired(Name),
    /// The value breaks the fixed limit.
    #[error("the value is {0} bytes long, but the limit is 1 MiB (1048576 bytes)")]
    ValueTooLong(usize),
    /// The member is at a configured limit.
    #[error("this member has {0} open instances, its limit (--max-open-instances); retry later")]
    TooManyOpen(usize),
    /// The member is at a configured limit.
    #[error(
        "open instances would pass this member's limit of {0} bytes (--max-open-bytes); retry later"
    )]
    TooManyOpenBytes(usize),
    /// The member is at a configured limit.
    #[error("this member has {0} waiters, its limit (--max-waiters); retry later")]
    TooManyWaiters(usize),
    /// The member is at a configured limit.
    #[error(
        "{0} prefixes are retired, the limit (--max-retired-prefixes); retire a shorter prefix that covers some of them"
    )]
    TooManyRetired(usize),
    /// The database is near its quota.
    #[error(
        "this member's database is near its quota (--quota-bytes); retire a prefix, delete keys, trim logs or raise the quota"
    )]
    StorageFull,
    /// The member has not finished joining.
    #[error("this member started with an empty directory and is still joining; try another")]
    Joining,
    /// A read found no majority to ask.
    #[error("this member cannot reach a majority; try another")]
    NoMajority,
    /// The member's disk or algorithm has stopped answering.
    #[error("this member's disk or algorithm does not answer; try another")]
    Stalled,
}
