//! The stored records. Their encoding is part of [`FORMAT_VERSION`](crate::codec::FORMAT_VERSION).

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Identity, Lineage, Mark, MemberSet, Name,
    codec::{self, DecodeError, Packed, require},
    limits::{MAX_MEMBERS, MAX_MESSAGE_BYTES, MAX_STATE_BYTES, MAX_VALUE_BYTES},
    wrapper::Numbers,
};

/// No counter gets this far, and below it none can overflow.
const MAX_COUNTER: u64 = u64::MAX / 2;

/// Something that stays true for ever, and that every member must learn.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fact {
    /// An instance is decided.
    Decision {
        /// The instance.
        name: Name,
        /// Its decision.
        value: Bytes,
    },
    /// Every name under a prefix is closed.
    Retirement(Name),
}

impl Fact {
    /// Roughly what the fact takes in memory.
    pub fn size_bytes(&self) -> usize {
        const OVERHEAD_BYTES: usize = 128;
        match self {
            Self::Decision { name, value } => OVERHEAD_BYTES + name.len() + value.len(),
            Self::Retirement(prefix) => OVERHEAD_BYTES + prefix.len(),
        }
    }

    pub(crate) fn validate(&self) -> Result<(), DecodeError> {
        match self {
            Self::Decision { value, .. } => {
                require(value.len() <= MAX_VALUE_BYTES, "a value is too long")
            }
            Self::Retirement(_) => Ok(()),
        }
    }
}

/// A fact, numbered in the order in which this member came to know it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogEntry {
    /// From 1.
    pub position: u64,
    /// The peers that are known to have the fact on disk, and so need not be sent it.
    pub holders: MemberSet,
    /// The fact.
    pub fact: Fact,
}

impl LogEntry {
    /// Reads a list of entries, as [`codec::encode`] writes a slice of them.
    pub fn decode_all(bytes: &[u8]) -> Result<Vec<Self>, DecodeError> {
        let entries: Vec<Self> = codec::decode(bytes)?;
        require(
            entries.is_sorted_by(|a, b| a.position < b.position),
            "log entries are out of order",
        )?;
        entries.iter().try_for_each(|entry| entry.fact.validate())?;
        Ok(entries)
    }

    /// Finds the decision of `name` in such a list, without copying the others.
    pub fn find_decision<'a>(bytes: &'a [u8], name: &str) -> Result<Option<&'a [u8]>, DecodeError> {
        #[derive(Deserialize)]
        enum BorrowedFact<'a> {
            Decision(&'a [u8], &'a [u8]),
            Retirement(#[expect(dead_code)] &'a [u8]),
        }
        let (count, mut rest) = postcard::take_from_bytes::<usize>(bytes)?;
        for _ in 0..count {
            let ((_, _, fact), following) = postcard::take_from_bytes::<(u64, MemberSet, _)>(rest)?;
            match fact {
                BorrowedFact::Decision(found, value) if found == name.as_bytes() => {
                    return Ok(Some(value));
                }
                _ => rest = following,
            }
        }
        Ok(None)
    }
}

/// What a member knows of itself and its peers. Every write replaces it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    /// This directory's.
    pub identity: Identity,
    /// Whether the member has finished joining.
    pub joined: bool,
    /// This directory's writes.
    pub lineage: Lineage,
    /// The last position of the log.
    pub log_head: u64,
    /// The position of the newest retirement, or 0.
    pub last_retirement: u64,
    /// One for each member. The member's own holds only its identity.
    pub peers: Vec<PeerRecord>,
}

/// What a member knows of one peer.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerRecord {
    /// The only directory that is heeded as this peer.
    pub identity: Option<Identity>,
    /// Its newest former directories, which are refused.
    pub former: Vec<Identity>,
    /// Whether it lost a directory that may have voted, and has not been seen to join since.
    pub lost: bool,
    /// The log's head when `identity` was recorded. Older entries' holders mean a former directory.
    pub recorded_at: u64,
    /// Its newest write that was seen.
    pub seen: Option<Mark>,
    /// How far its log has been copied.
    pub copied: u64,
}

impl Ledger {
    /// The ledger of an empty directory.
    pub fn new(identity: Identity, member_count: u32) -> Self {
        Self {
            identity,
            joined: false,
            lineage: Lineage::default(),
            log_head: 0,
            last_retirement: 0,
            peers: vec![PeerRecord::default(); member_count as usize],
        }
    }

    /// Reads a ledger, as [`codec::encode`] writes it.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let ledger: Self = codec::decode(bytes)?;
        require((1..=MAX_MEMBERS).contains(&ledger.peers.len()), "the member count is impossible")?;
        require(ledger.lineage.is_plausible(), "the lineage is impossible")?;
        require(ledger.log_head < MAX_COUNTER, "the log is impossibly long")?;
        require(ledger.last_retirement <= ledger.log_head, "a retirement lies past the log")?;
        Ok(ledger)
    }

    /// Every member's directory, once all are known.
    pub(crate) fn view(&self) -> Option<Vec<Identity>> {
        self.peers.iter().map(|peer| peer.identity).collect()
    }
}

/// An open instance: the paper's `(st, buff, acks)`, and the input.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct InstanceRecord {
    /// The first proposed value that the member learned.
    pub input: Bytes,
    /// The algorithm's state, unless it has yet to take its first step.
    pub state: Option<Packed>,
    /// The round of that state.
    pub round: u64,
    /// Messages to self that the algorithm has not received yet, newest first.
    pub own_messages: Vec<Packed>,
    /// One for each member. The member's own is unused.
    pub channels: Vec<ChannelRecord>,
}

/// One instance's traffic with one peer.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChannelRecord {
    /// The number of the newest message for the peer.
    pub last_number: u64,
    /// The messages that await acknowledgement, oldest first.
    pub buffer: Vec<(u64, Packed)>,
    /// The peer's messages that the algorithm has received.
    pub received: Numbers,
    /// Whether the peer has the instance on disk.
    pub told: bool,
}

impl InstanceRecord {
    /// Reads a record, as [`codec::encode`] writes it.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let record: Self = codec::decode(bytes)?;
        let within = |blob: &Packed, limit| blob.unpacked_len(&record.input) <= limit;
        require(record.input.len() <= MAX_VALUE_BYTES, "an input is too long")?;
        require(
            record.state.iter().all(|state| within(state, MAX_STATE_BYTES)),
            "a state is too long",
        )?;
        let buffered =
            record.channels.iter().flat_map(|channel| &channel.buffer).map(|(_, blob)| blob);
        let mut messages = buffered.chain(&record.own_messages);
        require(
            messages.all(|message| within(message, MAX_MESSAGE_BYTES)),
            "a message is too long",
        )?;
        for channel in &record.channels {
            let numbered = |(number, _): &(u64, Packed)| (1..=channel.last_number).contains(number);
            require(channel.last_number < MAX_COUNTER, "a message number is impossible")?;
            require(
                channel.buffer.iter().all(numbered),
                "a buffered message has an unused number",
            )?;
        }
        Ok(record)
    }
}
