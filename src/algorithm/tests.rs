//! Both built-in algorithms, driven through their bytes.

use bytes::Bytes;
use proptest::{collection::vec, prelude::*, sample::Index};

use super::*;
use crate::{ProcessId, ProcessSet, limits::MAX_INPUT_BYTES};

/// Processes joined by reliable links, stepped by hand.
struct Run {
    algorithm: &'static dyn Algorithm,
    outputs: Vec<StepOutput>,
    in_flight: Vec<(ProcessId, Envelope)>,
    /// Every input so far.
    history: Vec<StepInput>,
}

impl Run {
    fn start(name: &str, inputs: &[Bytes]) -> Self {
        let outputs = vec![StepOutput::default(); inputs.len()];
        let algorithm = built_in(name).unwrap();
        let mut run = Self { algorithm, outputs, in_flight: vec![], history: vec![] };
        for (process, input) in (1..).zip(inputs) {
            run.apply(process, Origin::Proposal(input.clone()), None, &[]);
        }
        run
    }

    fn apply(&mut self, process: u32, from: Origin, received: Option<Envelope>, suspects: &[u32]) {
        let (process, process_count) = (ProcessId(process), self.outputs.len() as u32);
        let suspects = suspects.iter().copied().map(ProcessId).collect();
        let input = StepInput { process_count, process, from, received, suspects };
        let output = self.algorithm.step(&input).unwrap();
        output.validate(process_count).unwrap();
        for Envelope { peer, payload } in output.sends.iter().cloned() {
            self.in_flight.push((peer, Envelope { peer: process, payload }));
        }
        self.outputs[process.index()] = output;
        self.history.push(input);
    }

    fn step(&mut self, process: u32, received: Option<Envelope>, suspects: &[u32]) {
        if self.of(process).decision.is_none() {
            self.apply(process, Origin::State(self.of(process).state.clone()), received, suspects);
        }
    }

    /// Delivers the newest message from `sender` to `recipient`.
    fn deliver(&mut self, sender: u32, recipient: u32, suspects: &[u32]) {
        let on_link =
            |(to, sent): &(ProcessId, Envelope)| (sent.peer.0, to.0) == (sender, recipient);
        let (_, message) = self.in_flight.remove(self.in_flight.iter().rposition(on_link).unwrap());
        self.step(recipient, Some(message), suspects);
    }

    fn of(&self, process: u32) -> &StepOutput {
        &self.outputs[process as usize - 1]
    }

    fn decisions(&self) -> Vec<Bytes> {
        self.outputs.iter().filter_map(|output| output.decision.clone()).collect()
    }

    /// Delivers everything, in a random order and with random suspicions.
    fn shake(&mut self, random: &mut fastrand::Rng, steps: usize) {
        let count = self.outputs.len() as u32;
        for _ in 0..steps {
            let suspects: Vec<u32> = (1..=count).filter(|_| random.bool()).collect();
            if self.in_flight.is_empty() || random.u8(..4) == 0 {
                self.step(random.u32(1..=count), None, &suspects);
            } else {
                let (to, message) =
                    self.in_flight.swap_remove(random.usize(..self.in_flight.len()));
                self.step(to.0, Some(message), &suspects);
            }
        }
    }

    /// Runs all but `crashed` with a perfect detector until nothing is left to do.
    fn settle(&mut self, crashed: &[u32]) {
        let correct: Vec<u32> =
            (1..=self.outputs.len() as u32).filter(|process| !crashed.contains(process)).collect();
        for _ in 0..10_000 {
            correct.iter().for_each(|&process| self.step(process, None, crashed));
            self.in_flight
                .retain(|(to, sent)| correct.contains(&to.0) && correct.contains(&sent.peer.0));
            if self.in_flight.is_empty() {
                return;
            }
            for (to, message) in std::mem::take(&mut self.in_flight) {
                self.step(to.0, Some(message), crashed);
            }
        }
        panic!("the run never settles");
    }
}

fn letters(count: u32) -> Vec<Bytes> {
    (0..count).map(|index| Bytes::from(vec![b'a' + index as u8])).collect()
}

#[test]
fn built_ins_describe_themselves() {
    assert_eq!(BUILT_IN_NAMES, ["indulgent", "chandra-toueg"]);
    assert!(built_in("paxos").is_none());
    for name in BUILT_IN_NAMES {
        for (count, max_faulty) in (1..).zip([0, 0, 1, 1, 2, 2, 3, 3, 4]) {
            let expected = Description { name: name.to_owned(), version: 1, max_faulty };
            assert_eq!(built_in(name).unwrap().describe(count), expected);
        }
    }
}

#[test]
fn any_majority_agrees_after_a_hostile_start() {
    for name in BUILT_IN_NAMES {
        for seed in 0..900 {
            let (mut random, count) = (fastrand::Rng::with_seed(seed), seed as u32 % 9 + 1);
            let mut run = Run::start(name, &letters(count));
            let steps = random.usize(..300);
            run.shake(&mut random, steps);
            run.settle(&random.choose_multiple(1..=count, (count as usize - 1) / 2));
            let decisions = run.decisions();
            assert!(!decisions.is_empty(), "{name}, seed {seed}: nobody decided");
            assert!(decisions.iter().all(|value| *value == decisions[0]), "{name}, seed {seed}");
            assert!(letters(count).contains(&decisions[0]), "{name}, seed {seed}");
        }
    }
}

#[test]
fn half_of_the_processes_decide_nothing() {
    for name in BUILT_IN_NAMES {
        for count in 2..=9 {
            let mut run = Run::start(name, &letters(count));
            run.settle(&(count / 2 + 1..=count).collect::<Vec<_>>());
            assert!(run.decisions().is_empty(), "{name} with {count} processes");
        }
    }
}

#[test]
fn the_empty_value_can_be_decided() {
    for name in BUILT_IN_NAMES {
        let mut run = Run::start(name, &[Bytes::new(), Bytes::new(), Bytes::new()]);
        run.settle(&[]);
        assert_eq!(run.decisions().first(), Some(&Bytes::new()), "{name}");
    }
}

#[test]
fn an_indulgent_peer_decides_on_the_first_coordinators_vote() {
    let mut run = Run::start("indulgent", &letters(3));
    assert!(run.of(2).sends.is_empty() && run.of(3).sends.is_empty());
    run.deliver(1, 3, &[]);
    assert_eq!((run.of(3).decision.as_deref(), run.of(3).round), (Some(&b"a"[..]), 1));
}

#[test]
fn an_indulgent_process_follows_a_majority_that_gave_up_on_the_coordinator() {
    let mut run = Run::start("indulgent", &letters(5));
    for sender in 3..=5 {
        assert_eq!(run.of(2).round, 1);
        run.step(sender, None, &[1]);
        run.deliver(sender, 2, &[]);
    }
    assert_eq!(run.of(2).round, 2);
}

#[test]
fn catching_up_on_many_rounds_of_the_longest_values_keeps_the_limits() {
    let values: Vec<Bytes> = (0..9).map(|byte| vec![byte; MAX_INPUT_BYTES].into()).collect();
    let mut run = Run::start("indulgent", &values);
    // Process 9 hears, newest first, of 20 rounds that each had a value and no decision.
    for round in (1..=20u8).rev().filter(|round| round % 9 != 0) {
        let value = [&[2, round, 1, 0], &values[usize::from(round - 1) % 9][..]].concat();
        run.step(9, Some(Envelope { peer: ProcessId(1), payload: value.into() }), &[]);
        run.history.clear();
    }
    assert!(run.of(9).state.len() < 9 * MAX_INPUT_BYTES + 1024, "each value is held once");
    for round in (1..=20).rev() {
        for peer in (2..=5).map(ProcessId) {
            run.step(9, Some(Envelope { peer, payload: vec![2, round, 0, 0].into() }), &[]);
            run.history.clear();
        }
    }
    let mut pauses = 0;
    while run.of(9).runnable {
        run.step(9, None, &[]);
        pauses += 1;
    }
    assert!(pauses > 0);
    assert_eq!(run.of(9).round, 21);
}

/// These bytes are on users' disks. If this test fails, raise the algorithm's version.
#[test]
fn indulgent_version_1_keeps_its_bytes() {
    let mut run = Run::start("indulgent", &letters(5));
    assert_eq!(run.of(1).state, b"\x06\x01\x01\x01\x01\x01\x00\x00a"[..]);
    assert_eq!(run.of(1).sends[0].payload, b"\x02\x01\x01\x00a"[..]);
    run.step(3, None, &[1]);
    assert_eq!(run.of(3).sends[0].payload, b"\x02\x01\x00\x00"[..]);
    run.deliver(1, 2, &[]);
    run.deliver(3, 2, &[]);
    run.deliver(2, 5, &[]);
    // Process 5 is in round 1, and holds process 2's vote of round 2 beside its own estimate.
    assert_eq!(run.of(5).state, b"\x0a\x01\x01\x00\x00\x00\x01\x02\x02\x02\x02\x01\x01ae"[..]);
}

/// These bytes are on users' disks. If this test fails, raise the algorithm's version.
#[test]
fn chandra_toueg_version_1_keeps_its_bytes() {
    let mut run = Run::start("chandra-toueg", &letters(3));
    assert_eq!(run.of(2).sends[0].payload, b"\x04\x01\x01\x01\x00\x00b"[..]);
    run.deliver(2, 1, &[]);
    run.deliver(1, 1, &[]);
    assert_eq!(run.of(1).sends[0].payload, b"\x03\x01\x02\x01\x00b"[..]);
    run.step(3, None, &[1]);
    assert_eq!(run.of(3).sends[0].payload, b"\x02\x01\x04\x00"[..]);
    run.deliver(1, 2, &[]);
    assert_eq!(run.of(2).sends[0].payload, b"\x02\x01\x03\x00"[..]);
    assert_eq!(run.of(2).sends[1].payload, b"\x04\x02\x01\x01\x01\x00b"[..]);
    run.deliver(3, 1, &[]);
    run.deliver(2, 1, &[]);
    assert_eq!(run.of(1).state, b"\x0b\x01\x00\x03\x01\x03\x02\x00\x00\x06\x02\x00\x01\x01ba"[..]);
}

#[test]
fn a_bad_input_fails_with_its_cause() {
    for name in BUILT_IN_NAMES {
        let good = StepInput {
            process_count: 3,
            process: ProcessId(1),
            from: Origin::Proposal("a".into()),
            received: None,
            suspects: ProcessSet::EMPTY,
        };
        let from = |peer| Some(Envelope { peer: ProcessId(peer), payload: Bytes::new() });
        for (input, cause) in [
            (StepInput { process_count: 0, ..good.clone() }, "the process count is 0"),
            (StepInput { process_count: 10, ..good.clone() }, "the process count is 10"),
            (StepInput { process: ProcessId(4), ..good.clone() }, "the process is 4"),
            (StepInput { received: from(0), ..good.clone() }, "the sender is 0"),
            (StepInput { received: from(2), ..good.clone() }, "the message is not of"),
            (StepInput { from: Origin::State("x".into()), ..good.clone() }, "the state is not of"),
        ] {
            let result = built_in(name).unwrap().step(&input);
            assert!(matches!(&result, Err(StepFailure::Failed(text)) if text.starts_with(cause)));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn damaged_states_and_messages_fail_or_give_a_sound_output(
        name in prop::sample::select(&BUILT_IN_NAMES[..]),
        seed: u64,
        which: Index,
        edits in vec((any::<bool>(), any::<Index>(), vec(prop_oneof![0..8u8, any::<u8>()], 0..3)), 1..4),
    ) {
        let mut run = Run::start(name, &letters(5));
        run.shake(&mut fastrand::Rng::with_seed(seed), 40);
        let mut input = which.get(&run.history).clone();
        for (in_message, at, replacement) in edits {
            let blob = match (&mut input.received, &mut input.from) {
                (Some(message), _) if in_message => &mut message.payload,
                (_, Origin::State(blob) | Origin::Proposal(blob)) => blob,
            };
            let mut bytes = blob.to_vec();
            let at = at.index(bytes.len() + 1);
            bytes.splice(at..bytes.len().min(at + 1), replacement);
            *blob = bytes.into();
        }
        match run.algorithm.step(&input) {
            Ok(output) => prop_assert_eq!(output.validate(5), Ok(())),
            Err(failure) => prop_assert!(matches!(failure, StepFailure::Failed(_))),
        }
    }
}
