//! What members tell each other of chains, beside the versions themselves. It travels in a frame's
//! [`Extension`](crate::Extension), and any of it may be lost.

use bytes::Bytes;
use prost::Message;

use super::{Chain, CommandId, Operation};
use crate::codec::{DecodeError, require};

/// A tag is never used again for anything else.
#[derive(Clone, PartialEq, Eq, Message)]
pub(crate) struct ChainBody {
    /// The peers that have told the sender that they support chains.
    #[prost(uint32, repeated, tag = "1")]
    pub supporters: Vec<u32>,
    #[prost(message, repeated, tag = "2")]
    pub forwards: Vec<Forward>,
    #[prost(message, repeated, tag = "3")]
    pub probes: Vec<ChainProbe>,
    #[prost(message, repeated, tag = "4")]
    pub replies: Vec<ChainProbeReply>,
    #[prost(message, repeated, tag = "5")]
    pub timers: Vec<TimeLeft>,
    /// Whether a version has been proposed, so that every member must support chains.
    #[prost(bool, tag = "6")]
    pub is_in_use: bool,
}

/// "Please propose this command", or "its client has gone".
#[derive(Clone, PartialEq, Eq, Message)]
pub(crate) struct Forward {
    /// As [`Chain::encode`] writes it.
    #[prost(bytes = "bytes", tag = "1")]
    pub chain: Bytes,
    /// The origin's number for the request.
    #[prost(fixed64, tag = "2")]
    pub ticket: u64,
    /// Unset to withdraw the command.
    #[prost(message, optional, tag = "3")]
    pub submission: Option<Submission>,
    /// For how long the origin has had it. Waiters for a lock are served in this order.
    #[prost(uint64, tag = "4")]
    pub waited_us: u64,
    /// Whether the sender passes it on for another member. It is not passed on again.
    #[prost(bool, tag = "5")]
    pub is_relayed: bool,
}

/// A command, with all that a proposer needs to apply it at most once.
#[derive(Clone, PartialEq, Eq, Message)]
pub(crate) struct Submission {
    #[prost(fixed64, tag = "1")]
    pub id_high: u64,
    #[prost(fixed64, tag = "2")]
    pub id_low: u64,
    #[prost(fixed32, tag = "3")]
    pub checksum: u32,
    #[prost(uint64, tag = "4")]
    pub fencing_token: u64,
    /// This attempt was applied in no version up to this one. For a renewal, which may be applied
    /// twice, it is a head that its origin has seen while it waited.
    #[prost(uint64, tag = "5")]
    pub base: u64,
    /// Set if the client gave a request id. If an earlier attempt was applied in a version up to
    /// `base`, that version's clock is at least this.
    #[prost(uint64, optional, tag = "6")]
    pub earliest_clock_us: Option<u64>,
    /// Unset if it is of a later release. Its origin then proposes it.
    #[prost(oneof = "Operation", tags = "16, 17, 18, 19, 20, 21, 22, 23, 24, 25")]
    pub operation: Option<Operation>,
}

/// "Which is the highest version of this chain that you have started?"
#[derive(Clone, PartialEq, Eq, Message)]
pub(crate) struct ChainProbe {
    /// Never used before, so that a reply was made after the read began.
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    #[prost(bytes = "bytes", tag = "2")]
    pub chain: Bytes,
    /// The sender's head. A recipient with a later one sends that at once.
    #[prost(uint64, tag = "3")]
    pub head: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct ChainProbeReply {
    #[prost(fixed64, tag = "1")]
    pub id: u64,
    /// The highest number there is if the chain is retired.
    #[prost(uint64, tag = "2")]
    pub started: u64,
}

/// How much of a TTL is left by the sender's clock. The true time is no longer.
#[derive(Clone, PartialEq, Eq, Message)]
pub(crate) struct TimeLeft {
    #[prost(bytes = "bytes", tag = "1")]
    pub chain: Bytes,
    /// The version that started the TTL.
    #[prost(uint64, tag = "2")]
    pub renewed_in: u64,
    #[prost(uint64, tag = "3")]
    pub left_us: u64,
}

impl Submission {
    pub fn id(&self) -> CommandId {
        CommandId(self.id_high, self.id_low)
    }

    pub fn size_bytes(&self) -> usize {
        self.operation.as_ref().map_or(0, Operation::size_bytes)
    }

    pub fn renews(&self) -> bool {
        matches!(self.operation, Some(Operation::Renew(_)))
    }

    /// Whether it waits for a lock.
    pub fn waits(&self) -> bool {
        matches!(&self.operation, Some(Operation::Acquire(acquire)) if acquire.wait)
    }
}

impl Forward {
    pub fn size_bytes(&self) -> usize {
        32 + self.chain.len() + self.submission.as_ref().map_or(0, Submission::size_bytes)
    }
}

impl ChainBody {
    pub fn is_empty(&self) -> bool {
        self.forwards.len() + self.probes.len() + self.replies.len() + self.timers.len() == 0
    }

    pub fn validate(&self) -> Result<(), DecodeError> {
        for forward in &self.forwards {
            let kind = Chain::decode(&forward.chain)?.kind();
            let base = forward.submission.as_ref().map_or(0, |it| it.base);
            require(base < u64::MAX / 2, "a forwarded command's version is impossible")?;
            let operation = forward.submission.as_ref().and_then(|it| it.operation.as_ref());
            let is_valid = |it: &Operation| it.kind() == kind && it.validate().is_ok();
            require(operation.is_none_or(is_valid), "a forwarded command is impossible")?;
        }
        let probed = self.probes.iter().map(|probe| &probe.chain);
        let timed = self.timers.iter().map(|timer| &timer.chain);
        probed.chain(timed).try_for_each(|chain| Chain::decode(chain).map(drop))
    }
}
