//! A correct algorithm for any `f`, which decides with as few processes as `f` allows.
//!
//! It is `indulgent` with two quorums: `f + 1` votes for a value decide it, and a round ends with
//! the votes of all but `f`. With `f` = 0, process 1 decides alone.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    ProcessId,
    algorithm::{Algorithm, Description, Envelope, Origin, StepInput, StepOutput, StepResult},
    codec,
};

pub(super) struct Flexible {
    pub max_faulty: u32,
}

#[derive(Serialize, Deserialize)]
struct Vote {
    round: u64,
    value: Option<Bytes>,
}

#[derive(Serialize, Deserialize)]
struct State {
    estimate: Bytes,
    round: u64,
    has_voted: bool,
    votes: Vec<Vote>,
}

impl Algorithm for Flexible {
    fn describe(&self, _: u32) -> Description {
        Description { name: "flexible".to_owned(), version: 1, max_faulty: self.max_faulty }
    }

    fn step(&self, input: &StepInput) -> StepResult {
        let mut state = match &input.from {
            Origin::State(state) => codec::decode(state).unwrap(),
            Origin::Proposal(value) => {
                State { estimate: value.clone(), round: 1, has_voted: false, votes: Vec::new() }
            }
        };
        state.votes.extend(input.received.iter().map(|vote| codec::decode(&vote.payload).unwrap()));
        let (mut output, round) = (StepOutput::default(), state.round);
        let coordinator =
            ProcessId::from_index((round - 1) as usize % input.process_count as usize);
        let votes = |state: &State| -> Vec<Option<Bytes>> {
            let current = state.votes.iter().filter(|vote| vote.round == round);
            current.map(|vote| vote.value.clone()).collect()
        };
        let value = match input.process == coordinator {
            true => Some(state.estimate.clone()),
            false => votes(&state).into_iter().flatten().next(),
        };
        if !state.has_voted && (value.is_some() || input.suspects.contains(coordinator)) {
            let vote = Vote { round, value };
            let payload = Bytes::from(codec::encode(&vote));
            let others = ProcessId::all(input.process_count).filter(|peer| *peer != input.process);
            output.sends.extend(others.map(|peer| Envelope { peer, payload: payload.clone() }));
            state.has_voted = true;
            state.votes.push(vote);
        }
        let votes = votes(&state);
        let value = votes.iter().flatten().next().cloned();
        if votes.iter().flatten().count() > self.max_faulty as usize {
            output.decision = value;
        } else if state.has_voted && votes.len() as u32 >= input.process_count - self.max_faulty {
            state.estimate = value.unwrap_or(state.estimate);
            state.votes.retain(|vote| vote.round > round);
            (state.round, state.has_voted, output.runnable) = (round + 1, false, true);
        }
        Ok(StepOutput { state: codec::encode(&state).into(), round: state.round, ..output })
    }
}
