//! The checker passes sound algorithms, and finds each flaw whatever its seed.

use std::sync::atomic::Ordering;

use super::flawed::{Family, Flaw, Flawed};
use crate::{
    algorithm::{Algorithm, BUILT_IN_NAMES, Description, StepInput, StepResult, built_in},
    sim::{CheckError, CheckOptions, DEFAULT_CHECK_RUNS, Property, Report, Subject, check},
};

const FAMILIES: [Family; 2] = [Family::Centralised, Family::Voting];

/// What a slow algorithm, at 20,000 steps a second, does in half of the ten seconds that it has.
const MAX_STEPS: u64 = 100_000;

fn checked(mut algorithm: &dyn Algorithm, options: CheckOptions) -> Report {
    check(&mut algorithm, options, |_| {}).unwrap()
}

/// A third of the default effort must do, from each of many seeds, so that the default has margin.
fn assert_found(flaw: Flaw, expected: &[Property]) {
    for (family, attempt) in
        FAMILIES.into_iter().flat_map(|family| (0..20).map(move |n| (family, n)))
    {
        let algorithm = Flawed::new(family, Some(flaw));
        let report = checked(
            &algorithm,
            CheckOptions { runs: DEFAULT_CHECK_RUNS / 3, seed: attempt * 10_000 },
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
}

impl<'a> Metered<'a> {
    fn new(algorithm: &'a dyn Algorithm) -> Self {
        Self { algorithm, max_faulty: None, calls: 0, steps: 0, call_limit: u64::MAX }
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
        let report = check(&mut subject, CheckOptions::default(), |runs| finished = runs).unwrap();
        println!("{report}\n{} steps in {} calls", subject.steps, subject.calls);
        assert_eq!((&report.counterexample, report.runs), (&None, DEFAULT_CHECK_RUNS), "{report}");
        assert_eq!(finished, DEFAULT_CHECK_RUNS);
        assert!(report.to_string().contains("evidence, not proof"));
        assert!(report.bounds.round_messages > 0 && report.bounds.round_gap > 0);
        assert!(subject.steps < MAX_STEPS && subject.calls < 2000);
    }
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
