//! What one member sends another: the peer protocol.
//!
//! Frames may be lost, repeated, delayed or reordered. Each stands alone.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub use crate::deprecated::in_frame::*;
use crate::{
    EntryPayload, Identity, MemberSet, Name, WriteHistory, WriteId,
    codec::{self, DecodeError, require},
    limits::{MAX_FRAME_BYTES, MAX_MESSAGE_BYTES},
};

/// One frame. Without a body it is the paper's heartbeat.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    /// The sender's directory.
    pub identity: Identity,
    /// The directory that the sender has on disk for the recipient. No other heeds the frame.
    pub recipient: Option<Identity>,
    /// The sender's newest synced write.
    pub mark: WriteId,
    /// The sender's history, until the recipient has seen its current epoch.
    pub lineage: Option<WriteHistory>,
    /// The recipient's newest write that the sender has seen.
    pub seen: Option<WriteId>,
    /// Whether the sender votes.
    pub standing: VotingState,
    /// Whom the sender suspects, for operators.
    pub suspects: MemberSet,
    /// Whom the sender has not heard for a long time.
    pub unheard: MemberSet,
    /// How many instances the sender has open, for operators.
    pub open_instances: u64,
    /// How far the sender has the recipient's log on disk.
    pub copied: u64,
    /// A welcome for a recipient that is joining, or why nobody can.
    pub verdict: Option<JoinReply>,
    /// All that is not a heartbeat.
    pub body: Body,
}

/// Whether a member takes algorithm steps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum VotingState {
    /// It started with an empty directory, and may have forgotten steps.
    Joining,
    /// It has restarted, and gives its peers a moment to object to its directory.
    Starting,
    /// It takes steps.
    Voting,
}

/// A member's answer to a newcomer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinReply {
    /// Every instance that a former directory may have influenced here is closed.
    Welcome {
        /// The only directories that the sender heeds, by member.
        view: Vec<Identity>,
        /// How much of the sender's log the newcomer must hold.
        through: u64,
    },
    /// These members lost their disks, which is more than the algorithm tolerates.
    TooManyLost(MemberSet),
}

/// The payloads of a frame.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Body {
    /// The next range of the sender's log.
    pub span: Option<LogRange>,
    /// Log entries that the recipient needs sooner than the log would bring them.
    pub answers: Vec<EntryPayload>,
    /// Messages and acknowledgements, by instance.
    pub parcels: Vec<InstanceMessages>,
    /// Reads that ask whether the recipient has started an instance.
    pub questions: Vec<ReadProbe>,
    /// Replies to the recipient's read probes.
    pub findings: Vec<ReadProbeReply>,
}

/// The log entries in `after + 1 ..= through`, less those that are retired or that the recipient
/// is known to hold.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogRange {
    /// The position before the first.
    pub after: u64,
    /// The last position.
    pub through: u64,
    /// The entries, in order.
    pub facts: Vec<EntryPayload>,
}

/// All that a frame carries for one instance.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct InstanceMessages {
    /// The instance.
    pub name: Name,
    /// The sender's input, until it knows that the recipient has started.
    pub input: Input,
    /// Whether a client of the sender waits, so that the decision should not wait for a tick.
    pub awaited: bool,
    /// Algorithm messages, newest first.
    pub messages: SmallVec<[Message; 1]>,
    /// The numbers of messages whose steps are on the sender's disk. Number 0 stands for the start.
    pub acknowledgements: SmallVec<[u64; 2]>,
}

/// How [`InstanceMessages`] carry the input.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Input {
    /// They do not.
    Absent,
    /// As it is.
    Whole(Bytes),
    /// As the last so many bytes of the first message, which saves the link a second copy.
    Suffix(u32),
}

/// An algorithm message, numbered from 1 for its instance and link.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    /// What its acknowledgement names.
    pub number: u64,
    /// Opaque to all but the algorithm.
    pub payload: Bytes,
}

/// "Have you started this instance?"
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadProbe {
    /// Never used before, so that a reply was made after the read began.
    pub id: u64,
    /// The instance.
    pub name: Name,
}

/// The reply to a [`ReadProbe`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadProbeReply {
    /// The probe's.
    pub id: u64,
    /// Whether the instance is open, decided or retired at the sender.
    pub started: bool,
}

impl Body {
    /// The instances and prefixes that the body is about.
    pub fn names(&self) -> impl Iterator<Item = &Name> {
        let instances = self.parcels.iter().map(|messages| &messages.name);
        let probes = self.questions.iter().map(|probe| &probe.name);
        self.entries().map(EntryPayload::name).chain(instances).chain(probes)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &EntryPayload> {
        self.span.iter().flat_map(|range| &range.facts).chain(&self.answers)
    }
}

/// "Do not leave me out of any instance: a client of mine waits for this one."
///
/// A frame has no field for it, so it travels as [`InstanceMessages`] that hold nothing.
#[derive(Debug)]
pub(crate) struct OptOut(pub Name);

impl OptOut {
    pub fn is_carried_by(received: &InstanceMessages) -> bool {
        received.awaited
            && received.input == Input::Absent
            && received.messages.is_empty()
            && received.acknowledgements.is_empty()
    }
}

impl From<OptOut> for InstanceMessages {
    fn from(OptOut(name): OptOut) -> Self {
        let (messages, acknowledgements) = Default::default();
        Self { name, input: Input::Absent, awaited: true, messages, acknowledgements }
    }
}

impl InstanceMessages {
    /// The sender's input, if it is carried.
    pub fn input(&self) -> Option<Bytes> {
        match &self.input {
            Input::Absent => None,
            Input::Whole(input) => Some(input.clone()),
            Input::Suffix(length) => {
                let payload = &self.messages.first()?.payload;
                Some(payload.slice(payload.len().checked_sub(*length as usize)?..))
            }
        }
    }

    pub(crate) fn size_bytes(&self) -> usize {
        let input = if let Input::Whole(input) = &self.input { input.len() } else { 0 };
        let messages: usize = self.messages.iter().map(|message| message.payload.len() + 16).sum();
        16 + self.name.len() + input + messages + 10 * self.acknowledgements.len()
    }

    fn validate(&self) -> Result<(), DecodeError> {
        for message in &self.messages {
            require(message.number > 0, "a message has number 0")?;
            require(message.payload.len() <= MAX_MESSAGE_BYTES, "a message is too long")?;
        }
        match self.input {
            Input::Absent => Ok(()),
            _ => require(
                self.input().is_some_and(|input| input.len() <= self.name.max_value_bytes()),
                "an input has an impossible length",
            ),
        }
    }
}

impl Frame {
    /// Whether the frame has no body, so that it can wait for the recipient's next tick.
    pub fn is_heartbeat(&self) -> bool {
        self.body == Body::default()
    }

    /// The frame's bytes on the wire.
    pub fn encode(&self) -> Vec<u8> {
        codec::encode(self)
    }

    /// Reads a frame and checks its limits.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        require(bytes.len() <= MAX_FRAME_BYTES, "the frame is too long")?;
        let frame: Self = codec::decode(bytes)?;
        require(
            frame.lineage.as_ref().is_none_or(WriteHistory::is_plausible),
            "the write history is too long",
        )?;
        let body = &frame.body;
        require(
            body.span.iter().all(|range| range.after <= range.through),
            "a log range runs backwards",
        )?;
        body.entries().try_for_each(EntryPayload::validate)?;
        body.parcels.iter().try_for_each(InstanceMessages::validate)?;
        Ok(frame)
    }
}
