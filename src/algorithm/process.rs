//! Turns a typed process, written as in a textbook, into an [`Algorithm`] over bytes.

use std::{fmt::Display, marker::PhantomData};

use bytes::Bytes;
use smallvec::SmallVec;

use super::{
    Algorithm, Blob, Description, Envelope, Origin, StepFailure, StepInput, StepOutput, StepResult,
    encoding::Encoded,
};
use crate::{
    ProcessId,
    limits::{MAX_INPUT_BYTES, MAX_MEMBERS, MAX_SENT_BYTES_PER_STEP},
};

/// A step that has sent this many messages stops and is `runnable`. One more transition, with the
/// longest value to every process, still keeps the limits. Only catching up gets this far.
const ENOUGH_SENDS: usize = MAX_SENT_BYTES_PER_STEP / (MAX_INPUT_BYTES + 64) - MAX_MEMBERS;

/// The state of one process of an algorithm that needs a correct majority.
pub(super) trait Process: Encoded + Display {
    const NAME: &'static str;
    const VERSION: u32;
    type Message: Encoded + Display;

    fn start(input: Bytes) -> Self;

    /// Takes note of a message, without acting on it.
    fn receive(&mut self, sender: ProcessId, message: Self::Message);

    /// Takes one transition, which sends at most one message to each process.
    fn advance(&mut self, world: &mut World<'_, Self::Message>) -> Progress;

    fn round(&self) -> u64;
}

/// What came of a transition.
pub(super) enum Progress {
    Moved,
    Waiting,
    Decided(Bytes),
}

/// What a process sees of the others during a step.
pub(super) struct World<'a, Message> {
    input: &'a StepInput,
    outbox: SmallVec<[(Recipients, Message); 2]>,
    send_count: usize,
}

/// Who gets a message.
#[derive(Clone, Copy)]
pub(super) enum Recipients {
    One(ProcessId),
    Others,
    All,
}

impl<Message: Encoded> World<'_, Message> {
    pub fn me(&self) -> ProcessId {
        self.input.process
    }

    pub fn majority(&self) -> usize {
        self.input.process_count as usize / 2 + 1
    }

    pub fn coordinator(&self, round: u64) -> ProcessId {
        ProcessId::from_index(((round - 1) % u64::from(self.input.process_count)) as usize)
    }

    pub fn suspects(&self, process: ProcessId) -> bool {
        process != self.me() && self.input.suspects.contains(process)
    }

    pub fn send(&mut self, to: Recipients, message: Message) {
        self.send_count += self.list(to).count();
        self.outbox.push((to, message));
    }

    fn list(&self, recipients: Recipients) -> impl Iterator<Item = ProcessId> {
        ProcessId::all(self.input.process_count).filter(move |&process| match recipients {
            Recipients::One(recipient) => process == recipient,
            Recipients::Others => process != self.me(),
            Recipients::All => true,
        })
    }

    fn envelopes(&self) -> Vec<Envelope> {
        let mut sends = Vec::with_capacity(self.send_count);
        for (to, message) in &self.outbox {
            let payload = message.encode();
            sends.extend(self.list(*to).map(|peer| Envelope { peer, payload: payload.clone() }));
        }
        sends
    }
}

/// The algorithm whose processes are `P`.
pub(super) struct BuiltIn<P>(pub PhantomData<fn() -> P>);

impl<P: Process> Algorithm for BuiltIn<P> {
    fn describe(&self, process_count: u32) -> Description {
        let max_faulty = process_count.saturating_sub(1) / 2;
        Description { name: P::NAME.to_owned(), version: P::VERSION, max_faulty }
    }

    fn step(&self, input: &StepInput) -> StepResult {
        check_numbers(input)?;
        let not_ours = |what| {
            StepFailure::Failed(format!("the {what} is not of {} version {}", P::NAME, P::VERSION))
        };
        let mut process = match &input.from {
            Origin::Proposal(value) => P::start(value.clone()),
            Origin::State(state) => P::decode(state).ok_or_else(|| not_ours("state"))?,
        };
        if let Some(Envelope { peer, payload }) = &input.received {
            process.receive(*peer, Encoded::decode(payload).ok_or_else(|| not_ours("message"))?);
        }
        let mut world = World { input, outbox: SmallVec::new(), send_count: 0 };
        let runnable = loop {
            match process.advance(&mut world) {
                Progress::Moved if world.send_count < ENOUGH_SENDS => {}
                Progress::Moved => break true,
                Progress::Waiting => break false,
                // The wrapper drops the state and the buffers, and tells everyone the decision.
                Progress::Decided(value) => {
                    let (decision, round) = (Some(value), process.round());
                    return Ok(StepOutput { decision, round, ..StepOutput::default() });
                }
            }
        };
        let (state, sends, round) = (process.encode(), world.envelopes(), process.round());
        Ok(StepOutput { state, sends, decision: None, round, runnable })
    }

    fn to_text(&self, blob: &Blob) -> Option<String> {
        match blob {
            Blob::State(state) => Some(P::decode(state)?.to_string()),
            Blob::Message(payload) => Some(P::Message::decode(payload)?.to_string()),
        }
    }
}

fn check_numbers(input: &StepInput) -> Result<(), StepFailure> {
    let within = |what, number: u32, limit: u32| {
        if (1..=limit).contains(&number) {
            Ok(())
        } else {
            Err(StepFailure::Failed(format!("the {what} is {number}, but must be 1 to {limit}")))
        }
    };
    within("process count", input.process_count, MAX_MEMBERS as u32)?;
    within("process", input.process.0, input.process_count)?;
    let sender = input.received.as_ref().map_or(input.process, |message| message.peer);
    within("sender", sender.0, input.process_count)
}
