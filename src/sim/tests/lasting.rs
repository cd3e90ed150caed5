//! A healthy quorum decides whatever stays broken around it, for every size and every `f`.
//!
//! `YOLMT_SIM_SEED=N YOLMT_SIM_RUNS=1`, with `--nocapture`, prints the whole of one run.

use super::{for_each_seed, setting, with_any_algorithm};
use crate::{
    Fault, Pacing,
    sim::{Faults, Measure, Property, Simulation, Violation, World},
};

const QUICK_RUNS: u64 = 2000;
const SOAK_RUNS: u64 = 200_000;

fn with_subject<T>(seed: u64, check: impl FnOnce(Simulation<'_>) -> T) -> T {
    const SIZES: [u32; 11] = [2, 3, 3, 4, 5, 5, 5, 5, 5, 6, 7];
    with_any_algorithm(seed, SIZES[seed as usize % SIZES.len()], check)
}

#[test]
fn a_healthy_quorum_decides() {
    let usual = if setting("YOLMT_SOAK", 0) == 1 { SOAK_RUNS } else { QUICK_RUNS };
    let runs = setting("YOLMT_SIM_RUNS", usual);
    for_each_seed(runs, |seed| {
        with_subject(seed, |simulation| {
            let outcome = match runs {
                1 => simulation
                    .trace_with_lasting_faults(seed, |time, text| println!("{time} {text}")),
                _ => simulation.run_with_lasting_faults(seed),
            };
            let (count, algorithm) = (simulation.member_count, simulation.algorithm);
            if let Err(violation) = outcome {
                panic!("seed {seed}, {count} of {:?}: {violation}", algorithm.describe(count));
            }
        })
    });
}

/// Many members and narrow links give a member in lockstep the most steps to fit into one tick.
#[test]
fn a_bare_quorum_of_nine_decides_in_lockstep() {
    let usual = if setting("YOLMT_SOAK", 0) == 1 { SOAK_RUNS / 50 } else { QUICK_RUNS / 10 };
    for_each_seed(setting("YOLMT_SIM_RUNS", usual), |seed| {
        with_any_algorithm(seed, 9, |simulation| {
            let world =
                World::new(simulation.cluster(seed, None), simulation.algorithm, Faults::Lasting);
            if world.config().pacing == Pacing::Lockstep && world.config().frame_bytes == 1 {
                world
                    .with_chains()
                    .run()
                    .unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
            }
        })
    });
}

fn run_with(fault: Fault, seed: u64) -> Result<Measure, Violation> {
    with_subject(seed, |simulation| {
        let mut cluster = simulation.cluster(seed, None);
        cluster.config.planted = Some(fault);
        World::new(cluster, simulation.algorithm, Faults::Lasting).run()
    })
}

fn assert_caught(fault: Fault, property: Property, detail: &str) {
    let is_it = |found: Violation| found.property == property && found.detail.contains(detail);
    let seed = (0..QUICK_RUNS).find(|seed| run_with(fault, *seed).is_err_and(is_it));
    println!("{fault:?}: run {}", seed.unwrap_or_else(|| panic!("every run misses {fault:?}")) + 1);
}

#[test]
fn trust_in_a_member_that_reaches_only_part_of_the_quorum_is_caught() {
    assert_caught(Fault::NoCliques, Property::Termination, "never decides");
}

#[test]
fn trust_in_a_member_whose_steps_fail_is_caught() {
    assert_caught(Fault::HidesFailures, Property::Termination, "never decides");
}

#[test]
fn a_retirement_that_leaves_enough_members_to_decide_is_caught() {
    assert_caught(Fault::RetireByMajority, Property::Retirement, "confirms");
}
