//! Keys, locks and logs under every fault, and the bugs that those runs must catch.
//!
//! `YOLMT_SIM_SEED=N YOLMT_SIM_RUNS=1`, with `--nocapture`, prints the whole of one run.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Mutex,
};

use super::{for_each_seed, setting, subject, with_any_algorithm};
use crate::{
    Fault,
    sim::{Property, Simulation},
};

const QUICK_RUNS: u64 = 2000;
const SOAK_RUNS: u64 = 1_000_000;

/// How many runs a planted fault may take to show.
const PLANTED_RUNS: u64 = QUICK_RUNS;

fn with_subject<T>(seed: u64, check: impl FnOnce(Simulation<'_>) -> T) -> T {
    with_any_algorithm(seed, subject(seed).1, check)
}

#[test]
fn every_fault() {
    let usual = if setting("YOLMT_SOAK", 0) == 1 { SOAK_RUNS } else { QUICK_RUNS };
    let (runs, failed) = (setting("YOLMT_SIM_RUNS", usual), Mutex::new(Vec::new()));
    for_each_seed(runs, |seed| {
        let run = |simulation: Simulation<'_>| match runs {
            1 => simulation.trace_with_chains(seed, |time, text| println!("{time} {text}")),
            _ => simulation.run_with_chains(seed),
        };
        match catch_unwind(AssertUnwindSafe(|| with_subject(seed, run))) {
            Ok(Ok(_)) => return,
            Ok(Err(violation)) => println!("seed {seed}: {violation}"),
            Err(_) => println!("seed {seed}: a panic"),
        }
        let mut failed = failed.lock().unwrap();
        failed.push(seed);
        assert!(failed.len() < 20, "these seeds fail: {failed:?}");
    });
    assert_eq!(failed.into_inner().unwrap(), [0; 0], "these seeds fail");
}

/// A case that no run meets is not tested, however many runs pass.
#[test]
fn runs_reach_the_rare_cases() {
    let mut missing = vec![
        "Key { outcome: Mismatch",
        "Key { outcome: Fenced",
        "Lock { outcome: Mismatch",
        "Log { outcome: Fenced",
        "Err(TooLate)",
        "Err(TooManyTimers",
        "Err(MemberUnheard",
        "Err(Member(Retired",
        "Err(Member(StorageFull",
        "Err(Member(NoMajority",
        "a waiter leaves",
        "lock \"a/0\" has ",
        "answer version",
    ];
    for seed in 0..1000 {
        let note = |_, text: std::fmt::Arguments<'_>| {
            let line = text.to_string();
            missing.retain(|case| !line.contains(case));
        };
        with_subject(seed, |simulation| simulation.trace_with_chains(seed, note)).unwrap();
        if missing.is_empty() {
            return;
        }
    }
    panic!("never reached: {missing:?}");
}

fn assert_caught(fault: Fault, property: Property, detail: &str) {
    let caught = (0..PLANTED_RUNS).find_map(|seed| {
        let violation = with_subject(seed, |simulation| {
            let mut cluster = simulation.cluster(seed, None);
            cluster.config.planted = Some(fault);
            simulation.run_with_chains_in(cluster).err()
        })?;
        (violation.property == property && violation.detail.contains(detail))
            .then_some((seed, violation))
    });
    let (seed, violation) = caught.unwrap_or_else(|| panic!("{PLANTED_RUNS} runs miss {fault:?}"));
    println!("{fault:?}, run {}: {violation}", seed + 1);
}

#[test]
fn planted_proposal_from_an_unsynced_head() {
    assert_caught(Fault::BuildsOnUnsyncedHead, Property::SyncBeforeEffect, "builds on");
}

#[test]
fn planted_vote_without_the_version_before() {
    assert_caught(Fault::SkipsVersions, Property::Integrity, "does not follow its head");
}

#[test]
fn planted_read_of_the_local_head() {
    assert_caught(Fault::AnswersFromLocalHead, Property::Linearizability, "answers a read");
}

#[test]
fn planted_comparison_with_the_local_head() {
    assert_caught(Fault::ComparesWithLocalHead, Property::Linearizability, "answers a write");
}

#[test]
fn planted_retry_that_ignores_its_receipt() {
    assert_caught(Fault::IgnoresReceipts, Property::Linearizability, "twice");
}

#[test]
fn planted_command_that_outlives_its_receipt() {
    assert_caught(Fault::AppliesLateCommands, Property::Linearizability, "twice");
}

#[test]
fn planted_belief_that_a_skipped_version_was_lost() {
    assert_caught(Fault::TakesSkippedVersionsForLost, Property::Linearizability, "twice");
}

#[test]
fn planted_ttl_in_ticks() {
    assert_caught(Fault::CountsTicks, Property::Linearizability, "expires a TTL");
}

#[test]
fn planted_renewal_by_a_rival() {
    assert_caught(Fault::RivalsRenew, Property::Linearizability, "wrong timer");
}
