//! One instance's traffic with one peer.

use std::num::NonZeroU64;

use bytes::Bytes;
use smallvec::SmallVec;

use crate::{
    codec::Packed,
    frame::Message,
    limits::{MAX_BUFFERED_BYTES, MAX_BUFFERED_MESSAGES},
    pacing::Resend,
    store::{ChannelRecord, Numbers},
};

/// What a member tells a peer to be on its disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Acknowledgement {
    /// The instance, so that the peer can stop sending its input.
    Start,
    /// The step that received this message of the peer.
    Message(NonZeroU64),
}

impl Acknowledgement {
    /// On the wire the start is number 0.
    pub fn from_number(number: u64) -> Self {
        NonZeroU64::new(number).map_or(Self::Start, Self::Message)
    }

    pub fn number(self) -> u64 {
        match self {
            Self::Start => 0,
            Self::Message(number) => number.get(),
        }
    }
}

#[derive(Debug)]
struct Buffered {
    message: Message,
    /// Whether it goes into the next frame.
    is_due: bool,
    /// The tick at which it was last sent.
    sent_at: Option<u64>,
}

/// All that is in here may be sent: its step is on disk.
#[derive(Debug, Default)]
pub(crate) struct Channel {
    last_number: u64,
    /// The paper's `buff(q)`, with its top at the end.
    buffer: SmallVec<[Buffered; 1]>,
    /// The paper's `acks(q)`.
    received: Numbers,
    acknowledgements: SmallVec<[Acknowledgement; 2]>,
    /// Whether the peer has the instance on disk. Until then it is sent the input every time.
    peer_has_started: bool,
    /// The tick at which it was last sent anything.
    sent_at: u64,
    /// Whether the next frame names the instance even if there is no message.
    announces: bool,
}

/// What a frame took from a channel.
pub(crate) struct Taken {
    pub messages: SmallVec<[Message; 1]>,
    pub acknowledgements: SmallVec<[u64; 2]>,
    /// How many of the messages had been sent before.
    pub resent: u64,
}

impl Channel {
    pub(super) fn restore(record: ChannelRecord, input: &[u8]) -> Self {
        let buffered = |(number, packed): &(u64, Packed)| Buffered {
            message: Message { number: *number, payload: packed.unpack(input) },
            is_due: true,
            sent_at: Some(0),
        };
        Self {
            last_number: record.last_number,
            buffer: record.buffer.iter().map(buffered).collect(),
            received: record.received,
            peer_has_started: record.told,
            announces: !record.told,
            ..Self::default()
        }
    }

    pub(super) fn record(&self, input: &[u8]) -> ChannelRecord {
        let packed = |Buffered { message, .. }: &Buffered| {
            (message.number, Packed::new(&message.payload, input))
        };
        ChannelRecord {
            last_number: self.last_number,
            buffer: self.buffer.iter().map(packed).collect(),
            received: self.received.clone(),
            told: self.peer_has_started,
        }
    }

    /// Gives `payload` its number. It is buffered later, once its step is on disk.
    pub(super) fn number(&mut self, payload: Bytes) -> Message {
        self.last_number += 1;
        Message { number: self.last_number, payload }
    }

    pub(super) fn push(&mut self, message: Message) {
        assert!(message.number <= self.last_number, "a message is numbered by its channel");
        self.buffer.push(Buffered { message, is_due: true, sent_at: None });
    }

    pub(super) fn acknowledge(&mut self, acknowledgement: Acknowledgement) {
        // An acknowledgement that does not fit is asked for again by the next resend.
        if self.acknowledgements.len() < MAX_BUFFERED_MESSAGES
            && !self.acknowledgements.contains(&acknowledgement)
        {
            self.acknowledgements.push(acknowledgement);
        }
    }

    pub(super) fn has_received(&self, number: u64) -> bool {
        self.received.contains(number)
    }

    pub(super) fn mark_received(&mut self, number: u64) {
        self.received.insert(number);
    }

    /// The paper's rule, for [`Fault::LastMessageRule`](crate::Fault).
    pub fn remember_only(&mut self, number: u64) {
        self.received = Numbers::only(number);
    }

    pub fn handle_acknowledgement(&mut self, acknowledgement: Acknowledgement) {
        self.peer_has_started = true;
        if let Acknowledgement::Message(number) = acknowledgement {
            self.buffer.retain(|buffered| buffered.message.number != number.get());
        }
    }

    pub fn peer_has_started(&self) -> bool {
        self.peer_has_started
    }

    pub fn announce(&mut self) {
        self.announces = true;
    }

    /// The unacknowledged messages, newest first.
    pub fn buffered(&self) -> impl Iterator<Item = &Message> {
        self.buffer.iter().rev().map(|buffered| &buffered.message)
    }

    pub fn buffered_count(&self) -> usize {
        self.buffer.len()
    }

    pub(super) fn is_full(&self) -> bool {
        let sizes = self.buffer.iter().map(|buffered| buffered.message.payload.len());
        self.buffer.len() >= MAX_BUFFERED_MESSAGES || sizes.sum::<usize>() >= MAX_BUFFERED_BYTES
    }

    pub fn awaits_acknowledgement(&self) -> bool {
        !self.peer_has_started || !self.buffer.is_empty()
    }

    /// Treats all that is unacknowledged, and was sent before the tick `before`, as lost.
    pub fn resend(&mut self, before: u64) {
        self.announces |= !self.peer_has_started && self.sent_at < before;
        for buffered in &mut self.buffer {
            buffered.is_due |= buffered.sent_at < Some(before);
        }
    }

    pub fn is_due(&self) -> bool {
        self.announces
            || !self.acknowledgements.is_empty()
            || self.buffer.iter().any(|buffered| buffered.is_due)
    }

    /// Takes the acknowledgements and, newest first, the messages for one frame.
    pub fn take(&mut self, resend: Resend, max_bytes: usize, now: u64) -> Taken {
        let acknowledgements =
            self.acknowledgements.drain(..).map(Acknowledgement::number).collect();
        let mut taken = Taken { messages: SmallVec::new(), acknowledgements, resent: 0 };
        let (repeats, mut size_bytes) = (resend == Resend::EveryTick, 0);
        (self.announces, self.sent_at) = (repeats && !self.peer_has_started, now);
        for buffered in self.buffer.iter_mut().rev().filter(|buffered| buffered.is_due) {
            taken.messages.push(buffered.message.clone());
            taken.resent += u64::from(buffered.sent_at.replace(now).is_some());
            buffered.is_due = repeats;
            size_bytes += buffered.message.payload.len();
            if repeats || size_bytes >= max_bytes {
                break;
            }
        }
        taken
    }
}
