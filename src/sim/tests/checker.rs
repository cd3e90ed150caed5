//! The checker passes sound algorithms, and finds each flaw whatever its seed.

use std::{collections::BTreeSet, ops::ControlFlow, sync::atomic::Ordering};

use bytes::Bytes;

use super::flawed::{Family, Flaw, Flawed};
use crate::{
    algorithm::{Algorithm, BUILT_IN_NAMES, Description, Origin, StepInput, StepResult, built_in},
    limits::MAX_VALUE_BYTES,
    sim::{
        Cause, CheckError, CheckOptions, DEFAULT_CHECK_RUNS, Effect, Findings, Property, Report,
        Search, Subject, check, search,
    },
};

const FAMILIES: [Family; 2] = [Family::Centralised, Family::Voting];

/// What a slow algorithm, at 20,000 steps a second, does in half of the ten seconds that it has.
const MAX_STEPS: u64 = 100_000;

fn checked(mut algorithm: &dyn Algorithm, options: CheckOptions) -> Report {
    check(&mut algorithm, options, |_| {}).unwrap()
}

fn searched<S: Subject>(
    subject: &mut S,
    options: Search,
) -> Result<Findings, CheckError<S::Error>> {
    search(subject, &options, |_| ControlFlow::Continue(()))
}

/// A tenth of the default effort must do, from each of several seeds, so that the default has margin.
fn assert_found(flaw: Flaw, expected: &[Property]) {
    for (family, attempt) in
        FAMILIES.into_iter().flat_map(|family| (0..6).map(move |n| (family, n)))
    {
        let algorithm = Flawed::new(family, Some(flaw));
        let report = checked(
            &algorithm,
            CheckOptions { runs: DEFAULT_CHECK_RUNS / 10, seed: attempt * 10_000 },
        );
        let text = report.to_string();
        let found =
            report.counterexample.unwrap_or_else(|| panic!("{family:?}, {attempt}: {text}"));
        assert!(expected.contains(&found.violation.property), "{family:?}: {text}");
        assert!((1..=60).contains(&found.trace.len()), "{text}");
        assert!(text.contains(&format!("--seed {} --runs 1", found.seed)));
        assert!(!text.contains('\x1b') && text.starts_with("flawed\\n version 1"), "{text:?}");
        assert!(algorithm.steps.load(Ordering::Relaxed) < MAX_STEPS);
        if attempt == 0 {
            println!("{text}");
        }
        if flaw != Flaw::Random {
            let replayed = checked(&algorithm, CheckOptions { runs: 1, seed: found.seed });
            assert_eq!(replayed.counterexample, Some(found));
        }
    }
}

#[test]
fn finds_a_quorum_that_is_one_too_small() {
    assert_found(Flaw::SmallQuorum, &[Property::Agreement]);
}

#[test]
fn finds_a_coordinator_that_ignores_locked_estimates() {
    assert_found(Flaw::IgnoresLocks, &[Property::Agreement]);
}

#[test]
fn finds_an_algorithm_that_never_acts_on_suspicion() {
    assert_found(Flaw::NeverSuspects, &[Property::Termination]);
}

#[test]
fn finds_randomness() {
    assert_found(Flaw::Random, &[Property::Determinism]);
}

#[test]
fn finds_breaches_of_validity_and_of_the_contract() {
    assert_found(Flaw::InventsValue, &[Property::Validity]);
    assert_found(Flaw::HidesRunnable, &[Property::Boundedness, Property::Termination]);
    assert_found(Flaw::Fails, &[Property::Contract]);
    assert_found(Flaw::SendsToNobody, &[Property::Contract]);
}

/// Counts what a remote algorithm would be asked.
struct Metered<'a> {
    algorithm: &'a dyn Algorithm,
    max_faulty: Option<u32>,
    calls: u64,
    steps: u64,
    call_limit: u64,
    /// Each size and input that it has started with.
    starts: BTreeSet<(u32, Bytes)>,
}

impl<'a> Metered<'a> {
    fn new(algorithm: &'a dyn Algorithm) -> Self {
        Self {
            algorithm,
            max_faulty: None,
            calls: 0,
            steps: 0,
            call_limit: u64::MAX,
            starts: BTreeSet::new(),
        }
    }
}

impl Subject for Metered<'_> {
    type Error = &'static str;

    fn describe(&mut self, process_count: u32) -> Result<Description, Self::Error> {
        let description = self.algorithm.describe(process_count);
        Ok(Description {
            max_faulty: self.max_faulty.unwrap_or(description.max_faulty),
            ..description
        })
    }

    fn step(&mut self, inputs: &[StepInput]) -> Result<Vec<StepResult>, Self::Error> {
        self.calls += 1;
        self.steps += inputs.len() as u64;
        for input in inputs {
            if let Origin::Proposal(value) = &input.from {
                self.starts.insert((input.process_count, value.clone()));
            }
        }
        let results = || inputs.iter().map(|input| self.algorithm.step(input)).collect();
        (self.calls <= self.call_limit).then(results).ok_or("gone")
    }
}

#[test]
fn passes_sound_algorithms_in_few_calls() {
    let sound = FAMILIES.map(|family| Flawed::new(family, None));
    let built_ins = BUILT_IN_NAMES.map(|name| built_in(name).unwrap());
    for algorithm in built_ins.into_iter().chain(sound.iter().map(|sound| sound as &dyn Algorithm))
    {
        let (mut subject, mut finished) = (Metered::new(algorithm), 0);
        let options = CheckOptions { runs: 300, seed: 1 };
        let report = check(&mut subject, options, |runs| finished = runs).unwrap();
        println!("{report}\n{} steps in {} calls", subject.steps, subject.calls);
        assert_eq!((&report.counterexample, report.runs), (&None, options.runs), "{report}");
        assert_eq!(finished, options.runs);
        assert!(report.to_string().contains("evidence, not proof"));
        assert!(report.bounds.round_messages > 0 && report.bounds.round_gap > 0);
        assert!(subject.steps < MAX_STEPS && subject.calls < 2000);
    }
}

#[test]
fn a_default_search_varies_sizes_and_inputs_within_its_work() {
    let mut subject = Metered::new(built_in("indulgent").unwrap());
    let findings = searched(&mut subject, Search::default()).unwrap();
    assert!(findings.to_string().contains("runs with 1 to 7 processes"), "{findings}");
    assert!(subject.steps < Search::default().work + 1000, "{}", subject.steps);
    let sizes: BTreeSet<_> = subject.starts.iter().map(|(size, _)| *size).collect();
    assert!(sizes.into_iter().eq(1..=7));
    let inputs = || subject.starts.iter().map(|(_, input)| input);
    assert!(inputs().any(Bytes::is_empty));
    assert!(inputs().any(|input| input.len() == MAX_VALUE_BYTES));
    assert!(inputs().any(|input| str::from_utf8(input).is_err()));
}

#[test]
fn leaves_out_default_sizes_that_are_too_small_for_the_algorithm() {
    let mut subject =
        Metered { max_faulty: Some(1), ..Metered::new(built_in("indulgent").unwrap()) };
    let text =
        searched(&mut subject, Search { runs: 20, ..Search::default() }).unwrap().to_string();
    assert!(
        text.contains("3 to 7 processes") && text.ends_with("not for them: 1 and 2."),
        "{text}"
    );
    assert_eq!(
        searched(&mut subject, Search { sizes: vec![3, 2], ..Search::default() }).unwrap_err(),
        CheckError::Resilience { process_count: 2, max_faulty: 1 }
    );
}

#[test]
fn a_shrunk_schedule_is_whole_and_names_the_sender_of_each_message() {
    for (flaw, crashes, decisions, max_events) in
        [(Flaw::IgnoresLocks, 0, 2, 16), (Flaw::NeverSuspects, 1, 0, 3)]
    {
        let algorithm = Flawed::new(Family::Voting, Some(flaw));
        let options = Search { sizes: vec![3], ..Search::default() };
        let findings = searched(&mut (&algorithm as &dyn Algorithm), options).unwrap();
        assert!(findings.to_string().ends_with("--runs 1 --size 3"), "{findings}");
        let events = &findings.schedule.events;
        let count =
            |is_it: fn(&Effect) -> bool| events.iter().filter(|it| is_it(&it.effect)).count();
        assert_eq!(count(|effect| *effect == Effect::Crash), crashes, "{findings}");
        assert_eq!(count(|effect| matches!(effect, Effect::Decision { .. })), decisions);
        assert!(events.len() <= max_events, "{findings}");
        for event in events {
            if let Cause::Message { text, from, sent_at } = &event.cause {
                let sender = &events[sent_at.unwrap()];
                assert_eq!(sender.process, *from);
                assert!(
                    sender.sends.iter().any(|(it, to)| it == text && to.contains(event.process))
                );
            }
        }
    }
}

#[test]
fn shows_only_the_start_of_a_run_that_never_ends() {
    let algorithm = Flawed::new(Family::Voting, Some(Flaw::NeverDecides));
    let options = Search { sizes: vec![3], runs: 10, ..Search::default() };
    let findings = searched(&mut (&algorithm as &dyn Algorithm), options).unwrap();
    assert_eq!(findings.schedule.events.len(), 45, "{findings}");
    assert!(findings.to_string().contains("It goes on for 855 more steps"), "{findings}");
}

#[test]
fn says_why_it_cannot_check() {
    let metered = || Metered::new(built_in("indulgent").unwrap());
    let error = |mut subject| check(&mut subject, CheckOptions::default(), |_| {}).unwrap_err();
    assert_eq!(error(Metered { call_limit: 3, ..metered() }), CheckError::Subject("gone"));
    assert_eq!(
        error(Metered { max_faulty: Some(2), ..metered() }),
        CheckError::Resilience { process_count: 3, max_faulty: 2 }
    );
}
