//! Two algorithms written apart from the built-in ones, in which a flaw can be switched on.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    ProcessId,
    algorithm::{
        Algorithm, Description, Envelope, Origin, StepFailure, StepInput, StepOutput, StepResult,
    },
    codec,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Flaw {
    SmallQuorum,
    IgnoresLocks,
    NeverSuspects,
    NeverDecides,
    Random,
    InventsValue,
    HidesRunnable,
    Fails,
    SendsToNobody,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Family {
    /// Estimates go to the coordinator, and so do the replies to its proposal.
    Centralised,
    /// Everyone sends everyone a vote.
    Voting,
}

pub(super) struct Flawed {
    pub family: Family,
    pub flaw: Option<Flaw>,
    /// How many steps it was asked for.
    pub steps: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Kind {
    Estimate,
    Proposal,
    Vote,
}

#[derive(Clone, Serialize, Deserialize)]
struct Message {
    round: u64,
    kind: Kind,
    value: Option<Bytes>,
    timestamp: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct State {
    input: Bytes,
    estimate: Bytes,
    timestamp: u64,
    round: u64,
    phase: u8,
    heard: Vec<Message>,
    die: u64,
}

impl Flawed {
    pub fn new(family: Family, flaw: Option<Flaw>) -> Self {
        Self { family, flaw, steps: AtomicU64::new(0) }
    }

    fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    /// Takes the next phase, if it can. Returns whether it has.
    fn advance(&self, state: &mut State, input: &StepInput, output: &mut StepOutput) -> bool {
        let (round, count) = (state.round, input.process_count);
        let quorum = count as usize / 2 + usize::from(!self.has(Flaw::SmallQuorum));
        let coordinator = ProcessId::from_index((round - 1) as usize % count as usize);
        let (leads, is_central) =
            (input.process == coordinator, matches!(self.family, Family::Centralised));
        let heard = |kind| {
            state.heard.iter().filter(move |heard| (heard.round, heard.kind) == (round, kind))
        };
        let mut send = |to_all: bool, kind, value, timestamp| {
            let payload = Bytes::from(codec::encode(&Message { round, kind, value, timestamp }));
            let recipients = ProcessId::all(count).filter(|peer| to_all || *peer == coordinator);
            output.sends.extend(recipients.map(|peer| Envelope { peer, payload: payload.clone() }));
        };
        match state.phase {
            0 if is_central => {
                send(false, Kind::Estimate, Some(state.estimate.clone()), state.timestamp)
            }
            1 if leads && is_central && heard(Kind::Estimate).count() < quorum => return false,
            1 if leads => {
                let value = match heard(Kind::Estimate).max_by_key(|heard| heard.timestamp) {
                    _ if self.has(Flaw::IgnoresLocks) => Some(state.input.clone()),
                    Some(newest) => newest.value.clone(),
                    None => Some(state.estimate.clone()),
                };
                send(true, Kind::Proposal, value, 0);
            }
            2 => {
                let value = heard(Kind::Proposal).find_map(|heard| heard.value.clone());
                match &value {
                    Some(value) => (state.estimate, state.timestamp) = (value.clone(), round),
                    None if input.suspects.contains(coordinator)
                        && !self.has(Flaw::NeverSuspects) => {}
                    None => return false,
                }
                send(!is_central, Kind::Vote, value, 0);
            }
            3 if leads || !is_central => {
                if heard(Kind::Vote).count() < quorum {
                    return false;
                }
                let values: Vec<_> =
                    heard(Kind::Vote).filter_map(|heard| heard.value.clone()).collect();
                if let Some(value) = values.first() {
                    state.estimate = value.clone();
                    output.decision = (values.len() >= quorum).then(|| value.clone());
                }
            }
            _ => {}
        }
        state.phase = (state.phase + 1) % 4;
        if state.phase == 0 {
            state.round += 1;
            state.heard.retain(|heard| heard.round > round);
        }
        true
    }
}

impl Algorithm for Flawed {
    fn describe(&self, process_count: u32) -> Description {
        Description { name: "flawed\n".to_owned(), version: 1, max_faulty: (process_count - 1) / 2 }
    }

    fn step(&self, input: &StepInput) -> StepResult {
        let step_number = self.steps.fetch_add(1, Ordering::Relaxed);
        let mut state: State = match &input.from {
            Origin::State(state) => codec::decode(state).unwrap(),
            Origin::Proposal(value) => State {
                input: value.clone(),
                estimate: value.clone(),
                round: 1,
                ..State::default()
            },
        };
        state.heard.extend(input.received.iter().map(|sent| codec::decode(&sent.payload).unwrap()));
        let (mut output, round) = (StepOutput::default(), state.round);
        while state.round == round && self.advance(&mut state, input, &mut output) {}
        output.runnable = state.round > round;
        match self.flaw {
            Some(Flaw::Random) if round > 1 => state.die = crate::sim::random(step_number).u64(..2),
            Some(Flaw::InventsValue) => output.decision = output.decision.map(|_| "\x1b[2J".into()),
            Some(Flaw::NeverDecides) => output.decision = None,
            Some(Flaw::HidesRunnable) => output.runnable = false,
            Some(Flaw::Fails) if round > 1 => {
                return Err(StepFailure::Failed("no\x1b[2J".to_owned()));
            }
            Some(Flaw::SendsToNobody) => output.sends.iter_mut().for_each(|sent| sent.peer.0 += 1),
            _ => {}
        }
        Ok(StepOutput { state: codec::encode(&state).into(), round: state.round, ..output })
    }
}
