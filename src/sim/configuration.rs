//! The paper's crash-stop configuration of one instance, and the steps that are legal in it.

use std::fmt;

use bytes::Bytes;

use super::violation::{Checked, Shown, ensure, violation};
use crate::{
    ProcessId, ProcessSet,
    algorithm::{Algorithm, Blob, Envelope, Origin, StepInput, StepOutput, plain_text},
};

/// One crash-stop step.
#[derive(Debug, Clone)]
pub(super) struct Step {
    pub input: StepInput,
    pub output: StepOutput,
}

#[derive(Debug, Clone)]
pub(super) struct Sent {
    pub payload: Bytes,
    pub received: bool,
}

/// The states, and every message that was ever sent.
#[derive(Debug)]
pub(super) struct Configuration {
    states: Vec<Option<Bytes>>,
    decided: Vec<bool>,
    /// By sender, then recipient. A message's place is one less than the wrapper's number for it.
    links: Vec<Vec<Sent>>,
}

impl Configuration {
    pub fn new(process_count: u32) -> Self {
        let count = process_count as usize;
        Self {
            states: vec![None; count],
            decided: vec![false; count],
            links: vec![Vec::new(); count * count],
        }
    }

    pub fn state(&self, process: ProcessId) -> Option<&Bytes> {
        self.states[process.index()].as_ref()
    }

    pub fn sent(&self, from: ProcessId, to: ProcessId) -> &[Sent] {
        &self.links[from.index() * self.states.len() + to.index()]
    }

    fn sent_mut(&mut self, from: ProcessId, to: ProcessId) -> &mut Vec<Sent> {
        &mut self.links[from.index() * self.states.len() + to.index()]
    }

    /// Whether `to` has received `payload`. A step does not say which of two equal messages it got.
    pub fn has_received(&self, from: ProcessId, to: ProcessId, payload: &Bytes) -> bool {
        self.sent(from, to).iter().any(|sent| sent.received && sent.payload == payload)
    }

    /// Takes `step`, if the crash-stop model allows it here.
    pub fn apply(&mut self, Step { input, output }: &Step) -> Checked {
        let process = input.process;
        ensure!(!self.decided[process.index()], Integrity, "p{process} steps after its decision");
        ensure!(!input.suspects.contains(process), Contract, "p{process} suspects itself");
        let follows = match (&input.from, self.state(process)) {
            (Origin::Proposal(_), None) => input.received.is_none(),
            (Origin::State(from), Some(state)) => from == state,
            _ => false,
        };
        ensure!(follows, ExactlyOnce, "a step of p{process} does not start where the last ended");
        if let Some(Envelope { peer, payload }) = &input.received {
            let mut link = self.sent_mut(*peer, process).iter_mut();
            let sent =
                link.find(|sent| !sent.received && sent.payload == payload).ok_or_else(|| {
                    let message = Shown(payload);
                    violation!(
                        ExactlyOnce,
                        "p{process} receives {message} more often than p{peer} sent it"
                    )
                })?;
            sent.received = true;
        }
        self.states[process.index()] = Some(output.state.clone());
        // A decision short-circuits: the wrapper drops what its step sends.
        self.decided[process.index()] = output.decision.is_some();
        for Envelope { peer, payload } in output.sends.iter().filter(|_| output.decision.is_none())
        {
            self.sent_mut(process, *peer).push(Sent { payload: payload.clone(), received: false });
        }
        Ok(())
    }

    /// Takes back every step of `process`.
    pub fn erase(&mut self, process: ProcessId) {
        (self.states[process.index()], self.decided[process.index()]) = (None, false);
        for other in ProcessId::all(self.states.len() as u32) {
            self.sent_mut(process, other).clear();
            self.sent_mut(other, process).iter_mut().for_each(|sent| sent.received = false);
        }
    }
}

/// Shows a step, with its messages in the algorithm's words if there are any.
pub(super) struct ShownStep<'a>(pub &'a Step, pub Option<&'a dyn Algorithm>);

impl fmt::Display for ShownStep<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(Step { input, output }, algorithm) = self;
        let message = |payload: &Bytes| {
            let text = algorithm.and_then(|it| it.to_text(&Blob::Message(payload.clone())));
            text.map_or_else(|| Shown(payload).to_string(), |text| plain_text(&text))
        };
        let StepInput { process, from, received, suspects, .. } = input;
        match (from, received) {
            (Origin::Proposal(value), _) => {
                write!(formatter, "p{process} starts with {}", Shown(value))?
            }
            (_, Some(Envelope { peer, payload })) => {
                write!(formatter, "p{process} receives {} from p{peer}", message(payload))?;
            }
            (_, None) => write!(formatter, "p{process} steps")?,
        }
        if !suspects.is_empty() {
            write!(formatter, ", suspects {suspects:?}")?;
        }
        if let Some(value) = &output.decision {
            return write!(formatter, ", DECIDES {} [round {}]", Shown(value), output.round);
        }
        for sends in output.sends.chunk_by(|a, b| a.payload == b.payload) {
            let recipients: ProcessSet = sends.iter().map(|send| send.peer).collect();
            write!(formatter, ", sends {} to {recipients:?}", message(&sends[0].payload))?;
        }
        write!(formatter, " [round {}]", output.round)
    }
}
