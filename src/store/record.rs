//! The stored records. Their encoding is part of [`FORMAT_VERSION`](crate::codec::FORMAT_VERSION).

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::numbers::Numbers;
use crate::{
    Identity, MemberId, Membership, WriteHistory, WriteId,
    codec::{self, DecodeError, Packed, require},
    limits::{MAX_INPUT_BYTES, MAX_MEMBERS, MAX_MESSAGE_BYTES, MAX_STATE_BYTES},
};

/// No counter gets this far, and below it none can overflow.
const MAX_COUNTER: u64 = u64::MAX / 2;

/// What a member knows of itself and its peers. Every write replaces it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct HardState {
    /// This directory's.
    pub identity: Identity,
    /// Whether the member has finished joining.
    pub joined: bool,
    /// This directory's writes.
    pub lineage: WriteHistory,
    /// The last position of the log.
    pub log_head: u64,
    /// Every gap in the log is explained by a retirement or a head at or before this position.
    /// Without chains it is the position of the newest retirement, or 0.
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
    /// The log's last position when `identity` was recorded. Older entries' holders mean a former directory.
    pub recorded_at: u64,
    /// Its newest write that was seen.
    pub seen: Option<WriteId>,
    /// How far its log has been copied.
    pub copied: u64,
}

impl HardState {
    /// The hard state of an empty directory.
    pub fn new(identity: Identity, member_count: u32) -> Self {
        Self {
            identity,
            joined: false,
            lineage: WriteHistory::default(),
            log_head: 0,
            last_retirement: 0,
            peers: vec![PeerRecord::default(); member_count as usize],
        }
    }

    /// Reads a hard state, as [`codec::encode`] writes it.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let state: Self = codec::decode(bytes)?;
        require((1..=MAX_MEMBERS).contains(&state.peers.len()), "the member count is impossible")?;
        require(state.lineage.is_plausible(), "the write history is impossible")?;
        require(state.log_head < MAX_COUNTER, "the log is impossibly long")?;
        require(state.last_retirement <= state.log_head, "a retirement lies past the log")?;
        Ok(state)
    }

    /// Takes on what was read from the disk, unless it is of a cluster of another size.
    pub(crate) fn load(mut self, membership: Membership) -> Result<Self, DecodeError> {
        require(
            self.peers.len() == membership.size(),
            "the hard state is of a cluster of another size",
        )?;
        self.peers[membership.id().index()].identity = Some(self.identity);
        Ok(self)
    }

    pub(crate) fn peer(&self, member: MemberId) -> &PeerRecord {
        &self.peers[member.index()]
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
        require(record.input.len() <= MAX_INPUT_BYTES, "an input is too long")?;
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
