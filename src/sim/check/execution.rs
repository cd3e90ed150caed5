//! The steps of a bare algorithm in the crash-stop model, which can be taken back.
//!
//! Every wrapped run is such an execution (the superword lemma), but here a step costs nothing
//! else, and a schedule can hold back what the wrapper would hurry to deliver: a decision.

use std::rc::Rc;

use bytes::Bytes;

use super::{
    failure::{Ending, Failure},
    oracle::{Answer, Digest, Key, Oracle},
    report::Bounds,
};
use crate::{
    ProcessId, ProcessSet,
    algorithm::{Envelope, Origin, Shown, StepInput, StepOutput},
    limits::MAX_MEMBERS,
    sim::{
        Violation,
        violation::{Checked, ensure},
    },
};

pub(super) struct Message {
    pub from: ProcessId,
    pub to: ProcessId,
    pub payload: Digest,
    /// The step that sent it, and its place among that step's messages.
    pub step: usize,
    place: usize,
    pub is_received: bool,
}

struct Taken {
    answer: Rc<Answer>,
    message: Option<usize>,
    /// The step that the same process took before.
    previous: Option<usize>,
    /// Whether it had no message, sent none, and kept its state.
    is_void: bool,
    /// How many messages the process has sent to each other in its round.
    sent_in_round: [u32; MAX_MEMBERS],
}

pub(super) struct Execution<'a> {
    oracle: &'a Oracle,
    pub max_faulty: usize,
    inputs: Vec<(Bytes, Digest)>,
    steps: Vec<Taken>,
    /// All that were sent, in order.
    pub messages: Vec<Message>,
    /// Each process's last step.
    last: [Option<usize>; MAX_MEMBERS],
    pub decided: ProcessSet,
    pub bounds: Bounds,
    /// The stable period, once it has begun, and how many steps came before it.
    pub ending: Option<(usize, Ending)>,
    /// A step that got no valid output.
    failed: Option<StepInput>,
}

impl<'a> Execution<'a> {
    pub fn new(oracle: &'a Oracle, max_faulty: u32, inputs: &[Bytes]) -> Self {
        Self {
            oracle,
            max_faulty: max_faulty as usize,
            inputs: inputs.iter().map(|input| (input.clone(), Digest::of(input))).collect(),
            steps: Vec::new(),
            messages: Vec::new(),
            last: [None; MAX_MEMBERS],
            decided: ProcessSet::EMPTY,
            bounds: Bounds::default(),
            ending: None,
            failed: None,
        }
    }

    pub fn process_count(&self) -> usize {
        self.inputs.len()
    }

    pub fn ids(&self) -> impl Iterator<Item = ProcessId> + Clone + use<> {
        ProcessId::all(self.inputs.len() as u32)
    }

    pub fn len(&self) -> usize {
        self.steps.len()
    }

    pub fn largest_input_bytes(&self) -> usize {
        self.inputs.iter().map(|(input, _)| input.len()).max().unwrap_or(0)
    }

    pub fn output(&self, step: usize) -> &StepOutput {
        &self.steps[step].answer.step.output
    }

    pub fn process(&self, step: usize) -> ProcessId {
        self.steps[step].answer.step.input.process
    }

    /// Whether the step that sent `message` sent the same to another process.
    pub fn is_broadcast(&self, message: usize) -> bool {
        let Message { step, payload, .. } = self.messages[message];
        self.steps[step].answer.payloads.iter().filter(|other| **other == payload).count() > 1
    }

    fn last(&self, process: ProcessId) -> Option<&Taken> {
        self.last[process.index()].map(|step| &self.steps[step])
    }

    pub fn has_started(&self, process: ProcessId) -> bool {
        self.last[process.index()].is_some()
    }

    pub fn round(&self, process: ProcessId) -> u64 {
        self.last(process).map_or(1, |last| last.answer.step.output.round)
    }

    /// Whether a step without a message could do anything.
    pub fn is_due(&self, process: ProcessId, suspects: ProcessSet) -> bool {
        self.last(process).is_none_or(|last| {
            let step = &last.answer.step;
            (step.output.runnable && !last.is_void) || step.input.suspects != suspects
        })
    }

    fn input(&self, key: Key, message: Option<usize>) -> StepInput {
        let from = match self.last(key.process) {
            Some(last) => Origin::State(last.answer.step.output.state.clone()),
            None => Origin::Proposal(self.inputs[key.process.index()].0.clone()),
        };
        let received = message.map(|message| {
            let Message { from, step, place, .. } = self.messages[message];
            Envelope { peer: from, payload: self.output(step).sends[place].payload.clone() }
        });
        let Key { process_count, process, suspects, .. } = key;
        StepInput { process_count, process, from, received, suspects }
    }

    /// Takes a step of a process that has not decided. Its first step has no message.
    pub async fn take(
        &mut self,
        process: ProcessId,
        message: Option<usize>,
        suspects: ProcessSet,
    ) -> Checked {
        let last = self.last(process);
        let key = Key {
            process_count: self.inputs.len() as u32,
            process,
            is_first: last.is_none(),
            from: last.map_or(self.inputs[process.index()].1, |last| last.answer.state),
            received: message.map(|it| (self.messages[it].from, self.messages[it].payload)),
            suspects,
        };
        let answer = self.oracle.step(key, || self.input(key, message)).await;
        let answer = answer.inspect_err(|_| self.failed = Some(self.input(key, message)))?;
        let (output, round) = (&answer.step.output, self.round(process));
        let is_idle = message.is_none()
            && self.last(process).is_some_and(|last| {
                !last.answer.step.output.runnable && last.answer.step.input.suspects == suspects
            });
        self.record(key, message, answer.clone());
        ensure!(
            !is_idle
                || (output.sends.is_empty() && output.decision.is_none() && output.round == round),
            Boundedness,
            "B2: p{process} moves on with no message and no change of suspects, but had not said that it is runnable"
        );
        if let Some(value) = &output.decision {
            return self.decide(process, value);
        }
        ensure!(
            output.round >= round,
            Boundedness,
            "B1: p{process} enters round {}, but rounds start at 1 and never go back",
            output.round
        );
        if output.round > round {
            let mut rounds: Vec<_> = self.ids().map(|id| self.round(id)).collect();
            rounds.sort_unstable();
            let round_gap = rounds[rounds.len() - 1] - rounds[self.max_faulty];
            self.bounds.widen(Bounds { round_gap, ..Bounds::default() });
        }
        Ok(())
    }

    fn record(&mut self, key: Key, message: Option<usize>, answer: Rc<Answer>) {
        let (from, step, output) = (key.process, self.steps.len(), &answer.step.output);
        // A step that crosses rounds does not say which round each message belongs to.
        let stays = output.round == self.round(from);
        let last = self.last(from).filter(|_| stays);
        let mut sent_in_round = last.map_or([0; MAX_MEMBERS], |last| last.sent_in_round);
        // A decision short-circuits: the wrapper drops what its step sends.
        let sends = output.sends.iter().zip(&answer.payloads).filter(|_| output.decision.is_none());
        for (place, (sent, &payload)) in sends.enumerate() {
            let to = sent.peer;
            self.messages.push(Message { from, to, payload, step, place, is_received: false });
            sent_in_round[to.index()] += u32::from(stays);
            let round_messages = sent_in_round[to.index()].into();
            self.bounds.round_messages = self.bounds.round_messages.max(round_messages);
        }
        if let Some(message) = message {
            self.messages[message].is_received = true;
        }
        let is_void = !key.is_first
            && message.is_none()
            && output.sends.is_empty()
            && answer.state == key.from;
        let previous = self.last[from.index()].replace(step);
        self.steps.push(Taken { answer, message, previous, is_void, sent_in_round });
    }

    fn decide(&mut self, process: ProcessId, value: &Bytes) -> Checked {
        let shown = Shown(value);
        ensure!(
            self.ids().any(|id| self.has_started(id) && self.inputs[id.index()].0 == value),
            Validity,
            "p{process} decides {shown}, which no process has proposed"
        );
        if let Some((other, first)) = self.decision() {
            ensure!(
                first == value,
                Agreement,
                "p{other} decides {}, but p{process} decides {shown}",
                Shown(first)
            );
        }
        self.decided.insert(process);
        Ok(())
    }

    /// Who decided first, and what.
    pub fn decision(&self) -> Option<(ProcessId, &Bytes)> {
        let process = self.decided.iter().min_by_key(|id| self.last[id.index()])?;
        Some((process, self.last(process)?.answer.step.output.decision.as_ref()?))
    }

    /// Takes back all but the first `length` steps.
    pub fn rewind(&mut self, length: usize) {
        for Taken { answer, message, previous, .. } in self.steps.drain(length..).rev() {
            let process = answer.step.input.process;
            self.last[process.index()] = previous;
            self.decided.remove(process);
            if let Some(message) = message {
                self.messages[message].is_received = false;
            }
        }
        self.messages.truncate(self.messages.partition_point(|message| message.step < length));
    }

    /// Of the steps from `start` on, takes back all but `steps` and those that led to them.
    pub async fn keep_only(&mut self, start: usize, steps: &[usize]) -> Checked {
        let mut is_kept: Vec<_> =
            (0..self.len()).map(|it| it < start || steps.contains(&it)).collect();
        let mut again = Vec::new();
        for (step, taken) in self.steps.iter().enumerate().skip(start).rev() {
            if is_kept[step] {
                let sender = taken.message.map(|message| self.messages[message].step);
                taken.previous.into_iter().chain(sender).for_each(|cause| is_kept[cause] = true);
                let StepInput { process, suspects, .. } = taken.answer.step.input;
                again.push((process, taken.message, suspects));
            }
        }
        let kept: Vec<_> =
            (0..self.messages.len()).filter(|it| is_kept[self.messages[*it].step]).collect();
        self.rewind(start);
        for (process, message, suspects) in again.into_iter().rev() {
            let message = message.map(|old| kept.partition_point(|other| *other < old));
            self.take(process, message, suspects).await?;
        }
        Ok(())
    }

    pub fn into_failure(self, violation: Violation) -> Failure {
        Failure {
            violation,
            inputs: self.inputs.into_iter().map(|(input, _)| input).collect(),
            steps: self.steps.iter().map(|taken| taken.answer.step.clone()).collect(),
            failed: self.failed,
            ending: self.ending,
        }
    }
}
