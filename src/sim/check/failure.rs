//! A run that broke a property, and which of its steps led there.

use bytes::Bytes;

use crate::{
    ProcessSet,
    algorithm::{Envelope, Origin, StepInput},
    sim::{Property, Violation, configuration::Step},
};

/// How the stable period at the end of a run goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Ending {
    pub crashed: ProcessSet,
    /// Draws the order of messages, and which of those from the crashed are lost. Without it,
    /// the oldest message goes first, and all from the crashed are lost.
    pub seed: Option<u64>,
}

#[derive(Debug, Clone)]
pub(super) struct Failure {
    pub violation: Violation,
    /// One for each process.
    pub inputs: Vec<Bytes>,
    pub steps: Vec<Step>,
    /// One more step, which got no valid output.
    pub failed: Option<StepInput>,
    /// The stable period, if it had begun, and how many steps came before it.
    pub ending: Option<(usize, Ending)>,
}

impl Failure {
    /// The input of every step, the failed one included.
    pub fn step_inputs(&self) -> impl Iterator<Item = &StepInput> {
        self.steps.iter().map(|step| &step.input).chain(&self.failed)
    }

    /// For each of the first `count` steps, the one that sent its message.
    pub fn senders(&self, count: usize) -> Vec<Option<usize>> {
        let mut in_flight: Vec<Vec<(usize, &Envelope)>> = vec![Vec::new(); self.inputs.len()];
        let sender = |(place, input): (usize, &StepInput)| {
            let sender = input.received.as_ref().and_then(|received| {
                let outbox = &mut in_flight[received.peer.index()];
                let is_it = |(_, sent): &(usize, &Envelope)| {
                    sent.peer == input.process && sent.payload == received.payload
                };
                Some(outbox.remove(outbox.iter().position(is_it)?).0)
            });
            let sends = self.steps.get(place).into_iter().flat_map(|step| &step.output.sends);
            in_flight[input.process.index()].extend(sends.map(|sent| (place, sent)));
            sender
        };
        self.step_inputs().take(count).enumerate().map(sender).collect()
    }

    /// The places of the last step, of a decision that it contradicts, and of all that led to them.
    /// If the run did not terminate, those of the steps before its stable period.
    pub fn causes(&self) -> Vec<usize> {
        let property = self.violation.property;
        if property == Property::Termination {
            return (0..self.ending.map_or(self.steps.len(), |(start, _)| start)).collect();
        }
        let inputs: Vec<_> = self.step_inputs().collect();
        let senders = self.senders(inputs.len());
        let mut is_needed = vec![false; inputs.len()];
        let first_decision = self.steps.iter().position(|step| step.output.decision.is_some());
        let contradicted = first_decision.filter(|_| property == Property::Agreement);
        for place in inputs.len().checked_sub(1).into_iter().chain(contradicted) {
            is_needed[place] = true;
        }
        let mut involved = ProcessSet::EMPTY;
        for (place, input) in inputs.iter().enumerate().rev() {
            // B2 is about what a process saw in its step before, whatever came of that.
            let counts = || property == Property::Boundedness || has_effect(&self.steps[place]);
            if is_needed[place] || (involved.contains(input.process) && counts()) {
                involved.insert(input.process);
                for needed in senders[place].into_iter().chain([place]) {
                    is_needed[needed] = true;
                }
            }
        }
        (0..inputs.len()).filter(|place| is_needed[*place]).collect()
    }
}

fn has_effect(Step { input, output }: &Step) -> bool {
    let is_same = matches!(&input.from, Origin::State(state) if *state == output.state);
    !is_same || !output.sends.is_empty() || output.decision.is_some()
}
