//! What one member sends another: the peer protocol.
//!
//! Frames may be lost, repeated, delayed or reordered. Each stands alone.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{
    Fact, Identity, Lineage, Mark, MemberSet, Name,
    codec::{self, DecodeError, require},
    limits::{MAX_FRAME_BYTES, MAX_MESSAGE_BYTES, MAX_VALUE_BYTES},
};

/// One frame. Without a body it is the paper's heartbeat.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frame {
    /// The sender's directory.
    pub identity: Identity,
    /// The directory that the sender has on disk for the recipient. No other heeds the frame.
    pub recipient: Option<Identity>,
    /// The sender's newest synced write.
    pub mark: Mark,
    /// The sender's history, until the recipient has seen its current epoch.
    pub lineage: Option<Lineage>,
    /// The recipient's newest write that the sender has seen.
    pub seen: Option<Mark>,
    /// Whether the sender votes.
    pub standing: Standing,
    /// Whom the sender suspects, for operators.
    pub suspects: MemberSet,
    /// Whom the sender has not heard for a long time.
    pub unheard: MemberSet,
    /// How many instances the sender has open, for operators.
    pub open_instances: u64,
    /// How far the sender has the recipient's log on disk.
    pub copied: u64,
    /// A welcome for a recipient that is joining, or why nobody can.
    pub verdict: Option<Verdict>,
    /// All that is not a heartbeat.
    pub body: Body,
}

/// Whether a member takes algorithm steps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// It started with an empty directory, and may have forgotten steps.
    Joining,
    /// It has restarted, and gives its peers a moment to object to its directory.
    Starting,
    /// It takes steps.
    Voting,
}

/// A member's answer to a newcomer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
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
    /// The next stretch of the sender's log.
    pub span: Option<Span>,
    /// Facts that the recipient needs sooner than the log would bring them.
    pub answers: Vec<Fact>,
    /// Messages and acknowledgements, by instance.
    pub parcels: Vec<Parcel>,
    /// Reads that ask whether the recipient has started an instance.
    pub questions: Vec<Question>,
    /// Replies to the recipient's questions.
    pub findings: Vec<Finding>,
}

/// The log entries in `after + 1 ..= through`, less those that are retired or that the recipient
/// is known to hold.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// The position before the first.
    pub after: u64,
    /// The last position.
    pub through: u64,
    /// The entries, in order.
    pub facts: Vec<Fact>,
}

/// All that a frame carries for one instance.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parcel {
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

/// How a parcel carries the input.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Input {
    /// It does not.
    Absent,
    /// As it is.
    Whole(Bytes),
    /// As the last so many bytes of the first message, which spares the link a second copy.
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
pub struct Question {
    /// Never used before, so that a reply was made after the read began.
    pub id: u64,
    /// The instance.
    pub name: Name,
}

/// The reply to a [`Question`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    /// The question's.
    pub id: u64,
    /// Whether the instance is open, decided or retired at the sender.
    pub started: bool,
}

impl Body {
    /// The instances and prefixes that the body is about.
    pub fn names(&self) -> impl Iterator<Item = &Name> {
        let facts = self.span.iter().flat_map(|span| &span.facts).chain(&self.answers);
        let of_facts = facts.map(|(Fact::Decision { name, .. } | Fact::Retirement(name))| name);
        let of_parcels = self.parcels.iter().map(|parcel| &parcel.name);
        of_facts.chain(of_parcels).chain(self.questions.iter().map(|question| &question.name))
    }
}

impl Parcel {
    /// The sender's input, if the parcel carries it.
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
                self.input().is_some_and(|input| input.len() <= MAX_VALUE_BYTES),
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
            frame.lineage.as_ref().is_none_or(Lineage::is_plausible),
            "the lineage is too long",
        )?;
        let Body { span, answers, parcels, .. } = &frame.body;
        require(
            span.as_ref().is_none_or(|span| span.after <= span.through),
            "a span runs backwards",
        )?;
        span.iter().flat_map(|span| &span.facts).chain(answers).try_for_each(Fact::validate)?;
        parcels.iter().try_for_each(Parcel::validate)?;
        Ok(frame)
    }
}
