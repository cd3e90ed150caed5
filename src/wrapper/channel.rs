//! One instance's traffic with one peer.

use bytes::Bytes;
use smallvec::SmallVec;

use super::Numbers;
use crate::{
    Pacing,
    codec::Packed,
    frame::Message,
    limits::{MAX_BUFFERED_BYTES, MAX_BUFFERED_MESSAGES},
    store::ChannelRecord,
};

#[derive(Debug)]
struct Buffered {
    message: Message,
    /// Whether it goes into the next frame.
    due: bool,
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
    pub received: Numbers,
    acknowledgements: SmallVec<[u64; 2]>,
    /// Whether the peer has the instance on disk.
    pub told: bool,
    /// Until then every parcel carries the input. This is the tick of the last.
    input_sent_at: u64,
    /// Whether the next frame carries a parcel even if there is no message.
    pub announce: bool,
    /// Whether the instance is in the link's queue of parcels to send.
    pub queued: bool,
    /// Whether the instance is in the link's queue of parcels to resend.
    pub timed: bool,
}

/// What a frame took from a channel.
pub(crate) struct Taken {
    pub messages: SmallVec<[Message; 1]>,
    pub acknowledgements: SmallVec<[u64; 2]>,
    pub resent: u64,
}

impl Channel {
    pub fn restore(record: ChannelRecord, input: &[u8]) -> Self {
        let buffered = |(number, packed): &(u64, Packed)| Buffered {
            message: Message { number: *number, payload: packed.unpack(input) },
            due: true,
            sent_at: Some(0),
        };
        Self {
            last_number: record.last_number,
            buffer: record.buffer.iter().map(buffered).collect(),
            received: record.received,
            told: record.told,
            announce: !record.told,
            ..Self::default()
        }
    }

    pub fn record(&self, input: &[u8]) -> ChannelRecord {
        let packed = |Buffered { message, .. }: &Buffered| {
            (message.number, Packed::new(&message.payload, input))
        };
        ChannelRecord {
            last_number: self.last_number,
            buffer: self.buffer.iter().map(packed).collect(),
            received: self.received.clone(),
            told: self.told,
        }
    }

    /// Gives `payload` its number. It is buffered later, once its step is on disk.
    pub fn number(&mut self, payload: Bytes) -> Message {
        self.last_number += 1;
        Message { number: self.last_number, payload }
    }

    pub fn push(&mut self, message: Message) {
        self.buffer.push(Buffered { message, due: true, sent_at: None });
    }

    pub fn acknowledge(&mut self, number: u64) {
        // An acknowledgement that does not fit is asked for again by the next resend.
        if self.acknowledgements.len() < MAX_BUFFERED_MESSAGES
            && !self.acknowledgements.contains(&number)
        {
            self.acknowledgements.push(number);
        }
    }

    pub fn handle_acknowledgement(&mut self, number: u64) {
        self.told = true;
        self.buffer.retain(|buffered| buffered.message.number != number);
    }

    pub fn buffered_count(&self) -> usize {
        self.buffer.len()
    }

    pub fn is_full(&self) -> bool {
        let sizes = self.buffer.iter().map(|buffered| buffered.message.payload.len());
        self.buffer.len() >= MAX_BUFFERED_MESSAGES || sizes.sum::<usize>() >= MAX_BUFFERED_BYTES
    }

    pub fn awaits_acknowledgement(&self) -> bool {
        !self.told || !self.buffer.is_empty()
    }

    /// Treats all that is unacknowledged, and was sent before the tick `before`, as lost.
    pub fn resend(&mut self, before: u64) {
        self.announce |= !self.told && self.input_sent_at < before;
        self.buffer.iter_mut().for_each(|buffered| buffered.due |= buffered.sent_at < Some(before));
    }

    pub fn is_due(&self) -> bool {
        self.announce
            || !self.acknowledgements.is_empty()
            || self.buffer.iter().any(|buffered| buffered.due)
    }

    /// Takes the acknowledgements and, newest first, the messages for one frame.
    pub fn take(&mut self, pacing: Pacing, max_bytes: usize, now: u64) -> Taken {
        let acknowledgements = std::mem::take(&mut self.acknowledgements);
        let mut taken = Taken { messages: SmallVec::new(), acknowledgements, resent: 0 };
        let mut size_bytes = 0;
        (self.announce, self.input_sent_at) = (false, now);
        for buffered in self.buffer.iter_mut().rev().filter(|buffered| buffered.due) {
            taken.messages.push(buffered.message.clone());
            taken.resent += u64::from(buffered.sent_at.replace(now).is_some());
            // In lockstep the top stays due, and hides the rest, until it is acknowledged.
            buffered.due = pacing == Pacing::Lockstep;
            size_bytes += buffered.message.payload.len();
            if buffered.due || size_bytes >= max_bytes {
                break;
            }
        }
        taken
    }
}
