//! Cuts a run down to the steps that explain its violation.

use crate::{
    ProcessSet,
    algorithm::{Origin, StepInput},
    sim::{
        Property,
        configuration::{Cause, Step},
        violation::Shown,
    },
};

/// A longer trace loses its middle.
const MAX_LINES: usize = 60;

/// `failed` are the steps that the run was waiting for, if one of them got no valid output.
pub(super) fn shorten(steps: &[Step], property: Property, failed: &[StepInput]) -> Vec<String> {
    let mut kept: Vec<&Step> = match property {
        Property::Termination | Property::Contract => steps.iter().collect(),
        _ => causes(steps, property),
    };
    let last = kept.pop();
    kept.retain(|step| has_effect(step));
    let mut lines: Vec<String> = kept.into_iter().chain(last).map(Step::to_string).collect();
    lines.extend(failed.iter().map(|input| format!("{}, with no result", Cause(input))));
    if lines.len() > MAX_LINES {
        let gap = format!("... {} more steps ...", lines.len() - MAX_LINES + 1);
        lines.splice(MAX_LINES / 2..lines.len() + 1 - MAX_LINES / 2, [gap]);
    }
    lines
}

/// Two outputs of one input, with their states from where those differ.
pub(super) fn contrast(first: &Step, second: &Step) -> Vec<String> {
    let states = first.output.state.iter().zip(&second.output.state);
    let start = states.take_while(|(first, second)| first == second).count().saturating_sub(8);
    let line = |step: &Step| {
        let (state, runnable) = (Shown(&step.output.state[start..]), step.output.runnable);
        format!("{step}; runnable: {runnable}; state from byte {start}: {state}")
    };
    vec![line(first), line(second)]
}

fn has_effect(Step { input, output }: &Step) -> bool {
    let is_same = matches!(&input.from, Origin::State(state) if *state == output.state);
    !is_same || !output.sends.is_empty() || output.decision.is_some()
}

/// The last step, the first decision if that is contradicted, and all that led to them.
fn causes(steps: &[Step], property: Property) -> Vec<&Step> {
    let first_decision = steps.iter().position(|step| step.output.decision.is_some());
    let contradicted = first_decision.filter(|_| property == Property::Agreement);
    let (mut involved, mut received, mut kept) = (ProcessSet::EMPTY, Vec::new(), Vec::new());
    for (place, step) in steps.iter().enumerate().rev() {
        let process = step.input.process;
        let is_heard = step
            .output
            .sends
            .iter()
            .any(|sent| received.contains(&(process, sent.peer, &sent.payload)));
        if is_heard || place + 1 == steps.len() || Some(place) == contradicted {
            involved.insert(process);
        }
        if involved.contains(process) {
            let message = step.input.received.as_ref().filter(|_| has_effect(step));
            received.extend(message.map(|message| (message.peer, process, &message.payload)));
            kept.push(step);
        }
    }
    kept.reverse();
    kept
}
