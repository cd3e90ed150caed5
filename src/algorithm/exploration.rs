//! Explores every run of three processes for a bounded number of rounds, with stateright.
//!
//! Processes start at any time with different inputs, messages arrive in any order or never, and
//! every step may suspect anyone. A crash is a process that is not scheduled again. The model
//! drives the algorithms through their bytes, as the wrapper does.
//!
//! `YOLMT_SOAK=1` raises the bounds, and `YOLMT_EXPLORE_ROUNDS` sets them to any number.

use bytes::Bytes;
use stateright::{Checker, HasDiscoveries, Model, Property};

use super::{Algorithm, Envelope, Origin, StepInput, StepOutput, built_in, encoding::Reader};
use crate::{ProcessId, ProcessSet};

const INPUTS: [&[u8]; 3] = [b"a", b"b", b"c"];
const COUNT: u32 = INPUTS.len() as u32;

struct Runs {
    algorithm: &'static dyn Algorithm,
    rounds: u64,
    /// Whether one process may forget its decision and start again, which the algorithms forbid.
    amnesia: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Local {
    Unstarted,
    Running { state: Bytes, round: u64 },
    Decided,
    PastTheBound,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Configuration {
    processes: [Local; INPUTS.len()],
    /// Recipients and their messages, sorted.
    in_flight: Vec<(ProcessId, Envelope)>,
    /// The distinct decisions, sorted.
    decisions: Vec<Bytes>,
    forgotten: bool,
}

#[derive(Debug, Clone, PartialEq)]
enum Action {
    Step { process: ProcessId, message: Option<usize>, suspects: ProcessSet },
    Forget(ProcessId),
}

/// Every message of both algorithms starts with its round.
fn round_of(message: &Envelope) -> u64 {
    Reader::new(&message.payload).and_then(|mut reader| reader.round()).unwrap()
}

impl Runs {
    fn step(
        &self,
        local: &Local,
        process: ProcessId,
        received: Option<Envelope>,
        suspects: ProcessSet,
    ) -> StepOutput {
        let from = match local {
            Local::Running { state, .. } => Origin::State(state.clone()),
            _ => Origin::Proposal(Bytes::from_static(INPUTS[process.index()])),
        };
        let input = StepInput { process_count: COUNT, process, from, received, suspects };
        self.algorithm.step(&input).unwrap()
    }

    /// Whether a message can still matter. Dropping the others early merges equivalent states.
    fn matters(&self, local: &Local, recipient: ProcessId, message: &Envelope) -> bool {
        match local {
            Local::Decided | Local::PastTheBound => false,
            Local::Running { state, round } if round_of(message) < *round => {
                let output = self.step(local, recipient, Some(message.clone()), ProcessSet::EMPTY);
                assert!(output.state == state && output.sends.is_empty(), "B1: rounds are closed");
                false
            }
            _ => round_of(message) <= self.rounds,
        }
    }

    /// Whether the processes other than `crashed` all wait for ever, given a perfect detector.
    fn is_stuck(&self, now: &Configuration, crashed: ProcessSet) -> bool {
        let correct = |process: &ProcessId| !crashed.contains(*process);
        now.in_flight.iter().all(|(to, message)| !correct(to) || !correct(&message.peer))
            && ProcessId::all(COUNT).filter(correct).all(|process| {
                let local = &now.processes[process.index()];
                matches!(local, Local::Running { state, .. }
                    if self.step(local, process, None, crashed).state == state)
            })
    }
}

impl Model for Runs {
    type State = Configuration;
    type Action = Action;

    fn init_states(&self) -> Vec<Configuration> {
        let processes = INPUTS.map(|_| Local::Unstarted);
        vec![Configuration { processes, in_flight: vec![], decisions: vec![], forgotten: false }]
    }

    fn actions(&self, now: &Configuration, actions: &mut Vec<Action>) {
        for (process, local) in ProcessId::all(COUNT).zip(&now.processes) {
            if self.amnesia && !now.forgotten && *local == Local::Decided {
                actions.push(Action::Forget(process));
            }
            if matches!(local, Local::Decided | Local::PastTheBound) {
                continue;
            }
            let deliverable = (0..now.in_flight.len())
                .filter(|&index| *local != Local::Unstarted && now.in_flight[index].0 == process);
            for message in deliverable.map(Some).chain([None]) {
                for bits in (0..1 << COUNT).filter(|bits| bits >> process.index() & 1 == 0) {
                    let suspected = |other: &ProcessId| bits >> other.index() & 1 == 1;
                    let suspects = ProcessId::all(COUNT).filter(suspected).collect();
                    actions.push(Action::Step { process, message, suspects });
                }
            }
        }
    }

    fn next_state(&self, now: &Configuration, action: Action) -> Option<Configuration> {
        let mut next = now.clone();
        let (process, message, suspects) = match action {
            Action::Step { process, message, suspects } => (process, message, suspects),
            Action::Forget(process) => {
                (next.processes[process.index()], next.forgotten) = (Local::Unstarted, true);
                return Some(next);
            }
        };
        let received = message.map(|index| next.in_flight.remove(index).1);
        let output = self.step(&now.processes[process.index()], process, received, suspects);
        next.processes[process.index()] = match output.decision {
            Some(value) => {
                next.decisions.push(value);
                next.decisions.sort();
                next.decisions.dedup();
                Local::Decided
            }
            None if output.round > self.rounds => Local::PastTheBound,
            None => Local::Running { state: output.state, round: output.round },
        };
        for Envelope { peer, payload } in output.sends {
            next.in_flight.push((peer, Envelope { peer: process, payload }));
        }
        next.in_flight.retain(|(to, sent)| self.matters(&next.processes[to.index()], *to, sent));
        next.in_flight.sort();
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::<Self>::always("agreement", |_, now| now.decisions.len() <= 1),
            Property::<Self>::always("validity", |_, now| {
                now.decisions.iter().all(|value| INPUTS.contains(&&value[..]))
            }),
            Property::<Self>::always("no deadlock with at most one crash", |runs, now| {
                let one_crash =
                    ProcessId::all(COUNT).map(|process| [process].into_iter().collect());
                !one_crash.chain([ProcessSet::EMPTY]).any(|crashed| runs.is_stuck(now, crashed))
            }),
            Property::<Self>::sometimes("the first input wins", |_, now| now.decisions == ["a"]),
            Property::<Self>::sometimes("the second input wins", |_, now| now.decisions == ["b"]),
        ]
    }
}

fn explore(name: &str, usual: u64) {
    let rounds = std::env::var("YOLMT_EXPLORE_ROUNDS")
        .map_or(usual, |text| text.parse().expect("YOLMT_EXPLORE_ROUNDS is a number"));
    let runs = Runs { algorithm: built_in(name).unwrap(), rounds, amnesia: false };
    let checker = runs.checker().finish_when(HasDiscoveries::AnyFailures).spawn_dfs().join();
    checker.assert_properties();
    println!("{name}: {COUNT} processes, {rounds} rounds, {} states", checker.unique_state_count());
}

#[test]
fn indulgent_is_safe_in_every_bounded_run() {
    let soak = std::env::var("YOLMT_SOAK").is_ok_and(|value| value == "1");
    explore("indulgent", if soak { 6 } else { 4 });
}

#[test]
fn chandra_toueg_is_safe_in_every_bounded_run() {
    explore("chandra-toueg", 3);
}

#[test]
fn the_model_finds_disagreement_when_a_process_forgets() {
    for name in super::BUILT_IN_NAMES {
        let runs = Runs { algorithm: built_in(name).unwrap(), rounds: 2, amnesia: true };
        let found = HasDiscoveries::AnyOf(["agreement"].into());
        runs.checker().finish_when(found).spawn_dfs().join().assert_any_discovery("agreement");
    }
}
