//! Chandra and Toueg's rotating-coordinator algorithm of 1996.
//!
//! ```text
//! for round = 1, 2, ...
//!     phase 1   send the coordinator the estimate, with the round in which it was adopted
//!     phase 2   the coordinator waits for a majority of estimates and proposes the newest
//!     phase 3   wait for the proposal, adopt it and ack; or suspect the coordinator and nack
//!     phase 4   the coordinator waits for a majority of replies, and decides on a majority of acks
//! ```
//!
//! A decided value was adopted by a majority, so it is the newest estimate that any later
//! coordinator can hear of. The wrapper takes the place of the closing reliable broadcast.

use std::fmt::{self, Display};

use bytes::Bytes;

use super::{
    encoding::{Encoded, Reader, Writer},
    process::{Process, Progress, Recipients, World},
    rounds::Rounds,
    text::Shown,
};
use crate::{ProcessId, ProcessSet};

pub(super) struct ChandraToueg {
    estimate: Bytes,
    /// The round in which the estimate was adopted, or 0 for the input.
    timestamp: u64,
    phase: Phase,
    rounds: Rounds<Heard>,
}

#[derive(Clone, Copy)]
enum Phase {
    SendEstimate = 1,
    Propose = 2,
    Reply = 3,
    Conclude = 4,
}

pub(super) struct Message {
    round: u64,
    body: Body,
}

enum Body {
    Estimate { value: Bytes, timestamp: u64 },
    Proposal(Bytes),
    Ack,
    Nack,
}

#[derive(Default)]
struct Heard {
    estimated: ProcessSet,
    newest: Option<Bytes>,
    newest_timestamp: u64,
    proposal: Option<Bytes>,
    replied: ProcessSet,
    acked: ProcessSet,
}

impl Process for ChandraToueg {
    const NAME: &'static str = "chandra-toueg";
    const VERSION: u32 = 1;
    type Message = Message;

    fn start(input: Bytes) -> Self {
        Self { estimate: input, timestamp: 0, phase: Phase::SendEstimate, rounds: Rounds::first() }
    }

    fn receive(&mut self, sender: ProcessId, message: Message) {
        let Some(heard) = self.rounds.tally(message.round) else { return };
        match message.body {
            Body::Estimate { value, timestamp } => {
                heard.estimated.insert(sender);
                if heard.newest.is_none() || timestamp > heard.newest_timestamp {
                    (heard.newest, heard.newest_timestamp) = (Some(value), timestamp);
                }
            }
            Body::Proposal(value) => heard.proposal = Some(value),
            Body::Ack => {
                heard.replied.insert(sender);
                heard.acked.insert(sender);
            }
            Body::Nack => heard.replied.insert(sender),
        }
    }

    fn advance(&mut self, world: &mut World<'_, Message>) -> Progress {
        let (round, heard) = (self.rounds.number, &self.rounds.current);
        let coordinator = world.coordinator(round);
        let coordinating = world.me() == coordinator;
        self.phase = match self.phase {
            Phase::SendEstimate => {
                let (value, timestamp) = (self.estimate.clone(), self.timestamp);
                let body = Body::Estimate { value, timestamp };
                world.send(Recipients::One(coordinator), Message { round, body });
                if coordinating { Phase::Propose } else { Phase::Reply }
            }
            Phase::Propose => match &heard.newest {
                Some(newest) if heard.estimated.len() >= world.majority() => {
                    let body = Body::Proposal(newest.clone());
                    world.send(Recipients::All, Message { round, body });
                    Phase::Reply
                }
                _ => return Progress::Waiting,
            },
            Phase::Reply => {
                let body = if let Some(proposal) = &heard.proposal {
                    (self.estimate, self.timestamp) = (proposal.clone(), round);
                    Body::Ack
                } else if world.suspects(coordinator) {
                    Body::Nack
                } else {
                    return Progress::Waiting;
                };
                world.send(Recipients::One(coordinator), Message { round, body });
                Phase::Conclude
            }
            Phase::Conclude => {
                if coordinating && heard.replied.len() < world.majority() {
                    return Progress::Waiting;
                }
                // A coordinator never suspects itself, so its estimate is its proposal.
                if coordinating && heard.acked.len() >= world.majority() {
                    return Progress::Decided(self.estimate.clone());
                }
                self.rounds.enter_next();
                Phase::SendEstimate
            }
        };
        Progress::Moved
    }

    fn round(&self) -> u64 {
        self.rounds.number
    }
}

impl Encoded for ChandraToueg {
    fn write<'a>(&'a self, writer: &mut Writer<'a>) {
        writer.value(&self.estimate);
        writer.number(self.timestamp);
        writer.number(self.phase as u64);
        self.rounds.write(writer);
    }

    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let (estimate, timestamp) = (reader.value()?, reader.number()?);
        let phase = match reader.number()? {
            1 => Phase::SendEstimate,
            2 => Phase::Propose,
            3 => Phase::Reply,
            4 => Phase::Conclude,
            _ => return None,
        };
        Some(Self { estimate, timestamp, phase, rounds: Rounds::read(reader)? })
    }
}

impl Encoded for Message {
    fn write<'a>(&'a self, writer: &mut Writer<'a>) {
        writer.number(self.round);
        match &self.body {
            Body::Estimate { value, timestamp } => {
                writer.number(1);
                writer.value(value);
                writer.number(*timestamp);
            }
            Body::Proposal(value) => {
                writer.number(2);
                writer.value(value);
            }
            Body::Ack => writer.number(3),
            Body::Nack => writer.number(4),
        }
    }

    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let round = reader.round()?;
        let body = match reader.number()? {
            1 => Body::Estimate { value: reader.value()?, timestamp: reader.number()? },
            2 => Body::Proposal(reader.value()?),
            3 => Body::Ack,
            4 => Body::Nack,
            _ => return None,
        };
        Some(Self { round, body })
    }
}

impl Encoded for Heard {
    fn write<'a>(&'a self, writer: &mut Writer<'a>) {
        writer.processes(self.estimated);
        writer.optional_value(&self.newest);
        writer.number(self.newest_timestamp);
        writer.optional_value(&self.proposal);
        writer.processes(self.replied);
        writer.processes(self.acked);
    }

    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            estimated: reader.processes()?,
            newest: reader.optional_value()?,
            newest_timestamp: reader.number()?,
            proposal: reader.optional_value()?,
            replied: reader.processes()?,
            acked: reader.processes()?,
        })
    }
}

impl Display for ChandraToueg {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { estimate, timestamp, phase, rounds } = self;
        let phase = match phase {
            Phase::SendEstimate => "is about to send it",
            Phase::Propose => "waits for estimates",
            Phase::Reply => "waits for the proposal",
            Phase::Conclude => "has replied",
        };
        write!(formatter, "estimate {} of round {timestamp}, {phase}; {rounds}", Shown(estimate))
    }
}

impl Display for Message {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let round = self.round;
        match &self.body {
            Body::Estimate { value, timestamp } => {
                write!(formatter, "Estimate(round {round}, {} of round {timestamp})", Shown(value))
            }
            Body::Proposal(value) => write!(formatter, "Proposal(round {round}, {})", Shown(value)),
            Body::Ack => write!(formatter, "Ack(round {round})"),
            Body::Nack => write!(formatter, "Nack(round {round})"),
        }
    }
}

impl Display for Heard {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { estimated, newest, newest_timestamp, proposal, replied, acked } = self;
        let mut parts = Vec::new();
        if let Some(newest) = newest.as_deref().map(Shown) {
            parts.push(format!(
                "estimates of {estimated:?}, the newest {newest} of round {newest_timestamp}"
            ));
        }
        parts.extend(proposal.as_ref().map(|value| format!("proposal {}", Shown(value))));
        if !replied.is_empty() {
            parts.push(format!("replies of {replied:?}, of which {acked:?} acks"));
        }
        let text = parts.join(", ");
        formatter.write_str(if text.is_empty() { "nothing heard" } else { &text })
    }
}
