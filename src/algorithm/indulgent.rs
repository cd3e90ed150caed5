//! The two-phase failure-detector algorithm in the family of Mostéfaoui and Raynal, and of
//! Guerraoui and Raynal's indulgent framework.
//!
//! ```text
//! for round = 1, 2, ...
//!     phase 1   the coordinator votes for its estimate; any other process waits to hear of that
//!               value and votes for it too, or gives up on the coordinator and votes for none
//!     phase 2   wait for the votes of a majority
//!               if a majority voted for the value, decide it
//!               if any did, it becomes the estimate
//! ```
//!
//! A round has only one value. If it is decided, every majority of that round's votes holds it,
//! so no other estimate reaches the next round.

use std::fmt::{self, Display};

use bytes::Bytes;

use super::{
    encoding::{Encoded, Reader, Writer},
    process::{Process, Progress, Recipients, World},
    rounds::Rounds,
    text::Shown,
};
use crate::{ProcessId, ProcessSet};

pub(super) struct Indulgent {
    estimate: Bytes,
    rounds: Rounds<Votes>,
}

/// The only message. The coordinator's vote doubles as its announcement of the value.
pub(super) struct Vote {
    round: u64,
    value: Option<Bytes>,
}

#[derive(Default)]
struct Votes {
    voters: ProcessSet,
    /// The voters who voted for `value`.
    supporters: ProcessSet,
    value: Option<Bytes>,
}

impl Process for Indulgent {
    const NAME: &'static str = "indulgent";
    const VERSION: u32 = 1;
    type Message = Vote;

    fn start(input: Bytes) -> Self {
        Self { estimate: input, rounds: Rounds::first() }
    }

    fn receive(&mut self, sender: ProcessId, vote: Vote) {
        let Some(votes) = self.rounds.tally(vote.round) else { return };
        votes.voters.insert(sender);
        if let Some(value) = vote.value {
            votes.supporters.insert(sender);
            votes.value.get_or_insert(value);
        }
    }

    fn advance(&mut self, world: &mut World<'_, Vote>) -> Progress {
        let (round, votes) = (self.rounds.number, &self.rounds.current);
        let coordinator = world.coordinator(round);
        let majority_voted = votes.voters.len() >= world.majority();

        // Phase 1. A vote for none is always safe, and loses nothing once a majority has cast it.
        if !votes.voters.contains(world.me()) {
            let value = if world.me() == coordinator {
                Some(self.estimate.clone())
            } else if votes.value.is_some() || world.suspects(coordinator) || majority_voted {
                votes.value.clone()
            } else {
                return Progress::Waiting;
            };
            world.send(Recipients::Others, Vote { round, value: value.clone() });
            self.receive(world.me(), Vote { round, value });
            return Progress::Moved;
        }

        // Phase 2.
        if !majority_voted {
            return Progress::Waiting;
        }
        if let Some(value) = votes.value.clone() {
            if votes.supporters.len() >= world.majority() {
                return Progress::Decided(value);
            }
            self.estimate = value;
        }
        self.rounds.enter_next();
        Progress::Moved
    }

    fn round(&self) -> u64 {
        self.rounds.number
    }
}

impl Encoded for Indulgent {
    fn write<'a>(&'a self, writer: &mut Writer<'a>) {
        writer.value(&self.estimate);
        self.rounds.write(writer);
    }

    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { estimate: reader.value()?, rounds: Rounds::read(reader)? })
    }
}

impl Encoded for Vote {
    fn write<'a>(&'a self, writer: &mut Writer<'a>) {
        writer.number(self.round);
        writer.optional_value(&self.value);
    }

    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { round: reader.round()?, value: reader.optional_value()? })
    }
}

impl Encoded for Votes {
    fn write<'a>(&'a self, writer: &mut Writer<'a>) {
        writer.processes(self.voters);
        writer.processes(self.supporters);
        writer.optional_value(&self.value);
    }

    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            voters: reader.processes()?,
            supporters: reader.processes()?,
            value: reader.optional_value()?,
        })
    }
}

impl Display for Indulgent {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "estimate {}; {}", Shown(&self.estimate), self.rounds)
    }
}

impl Display for Vote {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.value {
            Some(value) => write!(formatter, "Vote(round {}, {})", self.round, Shown(value)),
            None => write!(formatter, "Vote(round {}, none)", self.round),
        }
    }
}

impl Display for Votes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { voters, supporters, value } = self;
        write!(formatter, "votes of {voters:?}")?;
        let Some(value) = value else { return Ok(()) };
        write!(formatter, ", of which {supporters:?} for {}", Shown(value))
    }
}
