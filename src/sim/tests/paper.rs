//! The results of "You Only Live Multiple Times", on the production core.

use std::cmp::Reverse;

use bytes::Bytes;

use super::{simulation, subject};
use crate::{
    MemberId, MemberSet, ProcessId,
    algorithm::{BUILT_IN_NAMES, Origin},
    sim::{
        Model, Probabilities, Simulation,
        failure_pattern::{FailurePattern, Label},
        lockstep::Lockstep,
    },
};

/// A wrapped run that has taken some lossy steps.
fn reach<'a>(simulation: &'a Simulation<'_>, seed: u64) -> Lockstep<'a> {
    let mut cluster = simulation.cluster(seed, None);
    let random = &mut cluster.random;
    let chances = Probabilities { variation: 1.0, ..Probabilities::uniform(0.5, 0.7) };
    let mut pattern = FailurePattern::probabilistic(chances, simulation.member_count, random);
    let (length, restarts) = (random.u64(1..60), random.bool());
    let mut run = Lockstep::new(cluster, restarts);
    for step in 1..=length {
        let label = pattern.label(step, &mut run.cluster.random);
        run.step(simulation.algorithm, label).unwrap();
        if !run.decided().is_empty() {
            break;
        }
    }
    run
}

/// Section 5, "Crash-recovery traces have crash-stop superwords". The crash-stop run is built here
/// from the steps' labels alone, by the algorithm itself, and must end in the states and with the
/// messages in flight that the disks hold.
#[test]
fn every_wrapped_run_replays_as_a_crash_stop_run() {
    let mut compared_messages = 0;
    for seed in 0..1000 {
        let (algorithm, count) = subject(seed);
        let simulation = simulation(algorithm, count, Model::Lockstep);
        let run = reach(&simulation, seed);
        let Some(history) = run.cluster.auditor.instances.get(&run.name) else { continue };
        let mut states: Vec<Option<Bytes>> = vec![None; count as usize];
        let mut decisions = states.clone();
        let mut in_flight: Vec<(ProcessId, ProcessId, Bytes)> = Vec::new();
        for step in &history.steps {
            let (mut input, process) = (step.input.clone(), step.input.process);
            if let Some(state) = states[process.index()].take() {
                input.from = Origin::State(state);
            }
            if let Some(message) = &input.received {
                let message = (message.peer, process, message.payload.clone());
                let place = in_flight.iter().position(|sent| *sent == message);
                in_flight.swap_remove(place.expect("the message is in flight"));
            }
            let output = simulation.algorithm.step(&input).unwrap();
            in_flight
                .extend(output.sends.into_iter().map(|sent| (process, sent.peer, sent.payload)));
            (states[process.index()], decisions[process.index()]) =
                (Some(output.state), output.decision);
        }
        let record = |id: MemberId| run.cluster.disk(id).open().get(&run.name);
        for from in MemberId::all(count) {
            let sender = history.rotation.process(from);
            let decision = run.cluster.disk(from).decisions().get(&run.name);
            assert_eq!(decision, decisions[sender.index()].as_ref(), "seed {seed}");
            let Some(ours) = record(from) else { continue };
            let state = ours.state.as_ref().map(|state| state.unpack(&ours.input));
            assert_eq!(state, states[sender.index()], "seed {seed}");
            for to in MemberId::all(count).filter(|to| *to != from && !run.decided().contains(*to))
            {
                let is_received = |number| {
                    record(to).is_some_and(|theirs| {
                        theirs.channels[from.index()].received.contains(number)
                    })
                };
                let buffer = ours.channels[to.index()].buffer.iter();
                let unreceived = buffer.filter(|(number, _)| !is_received(*number));
                let mut buffered: Vec<_> =
                    unreceived.map(|(_, packed)| packed.unpack(&ours.input)).collect();
                let link = (sender, history.rotation.process(to));
                let on_link = in_flight.iter().filter(|(from, to, _)| (*from, *to) == link);
                let mut flying: Vec<_> = on_link.map(|(_, _, payload)| payload.clone()).collect();
                buffered.sort();
                flying.sort();
                assert_eq!(buffered, flying, "seed {seed}");
                compared_messages += flying.len();
            }
        }
    }
    assert!(compared_messages > 1000, "only {compared_messages} messages were in flight");
}

/// The theorem's `B_slow * B_iter`, with the constants of section 6.3. Its rounds are phases, in
/// each of which a process sends another at most one message.
fn theorem_bound(algorithm: &str, count: u64) -> u64 {
    let (phases, round_gap) = if algorithm == "indulgent" { (2, 2) } else { (4, 4 * count) };
    (round_gap + 1) * count * (round_gap + phases * (count / 2))
}

/// Section 6.2, "Bounded selective stable period termination".
#[test]
fn from_any_reached_state_a_selective_stable_period_decides_within_the_bound() {
    for (algorithm, count) in BUILT_IN_NAMES.into_iter().flat_map(|name| [(name, 3), (name, 5)]) {
        let simulation = simulation(algorithm, count, Model::Lockstep);
        let (bound, mut longest) = (theorem_bound(algorithm, count.into()), 0);
        for seed in 0..300 {
            let mut run = reach(&simulation, seed);
            let round = |id: MemberId| match run.cluster.disk(id).open().get(&run.name) {
                _ if run.decided().contains(id) => u64::MAX,
                record => record.map_or(0, |record| record.round),
            };
            let mut ids: Vec<_> = MemberId::all(count).collect();
            ids.sort_by_key(|id| Reverse(round(*id)));
            let fastest: MemberSet = ids.into_iter().take(count as usize / 2 + 1).collect();
            let mut length = 0;
            while !fastest.iter().all(|id| run.decided().contains(id)) {
                length += 1;
                assert!(length <= bound, "{algorithm}, {count} processes, seed {seed}");
                run.step(simulation.algorithm, Label::stable(fastest)).unwrap();
            }
            longest = longest.max(length);
        }
        println!("{algorithm}, {count} processes: at most {longest} steps, of the bound's {bound}");
    }
}

/// The paper gives bounds and no medians, so the figures here are this simulator's own, rounded.
/// They guard against a change that makes decisions take markedly more steps, or suspiciously few.
#[test]
fn median_steps_stay_within_a_factor_of_two() {
    let table = [(3, 1.0, [5, 3]), (3, 0.9, [7, 5]), (3, 0.7, [43, 14]), (5, 0.9, [10, 5])];
    for (count, chance, medians) in table {
        for (algorithm, expected) in ["chandra-toueg", "indulgent"].into_iter().zip(medians) {
            let model = Model::Probabilistic(Probabilities::uniform(chance, chance));
            let simulation = simulation(algorithm, count, model);
            let mut steps: Vec<_> =
                (0..300).map(|seed| simulation.run(seed).unwrap().steps.unwrap()).collect();
            steps.sort_unstable();
            let median = steps[steps.len() / 2];
            let cell =
                format!("{algorithm}, {count} processes, {chance}: {median}, against {expected}");
            println!("{cell}");
            let slack = if chance < 1.0 { 2 } else { 1 };
            assert!(median <= expected * slack && expected <= median * slack, "{cell}");
        }
    }
}

/// Appendix D needs enough processes to stay. Without them a run is safe, and is given up.
#[test]
fn a_run_in_which_a_majority_dies_early_does_not_decide() {
    let model =
        Model::Probabilistic(Probabilities { dying: 2, ..Probabilities::uniform(0.2, 0.5) });
    let simulation = Simulation { max_steps: 100, ..simulation("chandra-toueg", 3, model) };
    assert!((0..20).all(|seed| simulation.run(seed).unwrap().steps.is_none()));
}
