//! Seeded runs of all four models.
//!
//! `YOLMT_SOAK=1` makes a soak of them. `YOLMT_SIM_RUNS` and `YOLMT_SIM_SEED` choose other runs.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{for_each_seed, setting, simulation, subject};
use crate::sim::{Model, Probabilities};

const QUICK_RUNS: u64 = 24_000;
const SOAK_RUNS: u64 = 1_000_000;

/// The options of `yolmt simulate` for `model`.
fn options(model: Model) -> String {
    match model {
        Model::CrashStop => "--model crash-stop".to_owned(),
        Model::Lockstep => "--model lockstep".to_owned(),
        Model::Eager => "--model eager".to_owned(),
        Model::Probabilistic(Probabilities { delivery, up, variation, dying }) => {
            format!("--delivery {delivery} --up {up} --variation {variation} --dying {dying}")
        }
    }
}

/// Does a quarter of all runs, on every core.
fn run_quarter(model_for: impl Fn(u64, u32) -> Model + Sync) {
    let usual = if setting("YOLMT_SOAK", 0) == 1 { SOAK_RUNS } else { QUICK_RUNS };
    let run = |seed| {
        let (algorithm, count) = subject(seed);
        let model = model_for(seed, count);
        let outcome =
            catch_unwind(AssertUnwindSafe(|| simulation(algorithm, count, model).run(seed)));
        let problem = match outcome {
            Ok(Ok(measure)) if measure.steps.is_some() || model == Model::Eager => return,
            Ok(Ok(_)) => "no decision".to_owned(),
            Ok(Err(violation)) => violation.to_string(),
            Err(_) => "a panic".to_owned(),
        };
        let options = options(model);
        panic!(
            "{problem}\nreplay: yolmt simulate {options} --algorithm {algorithm} --size {count} --seed {seed} --trace"
        );
    };
    for_each_seed(setting("YOLMT_SIM_RUNS", usual).div_ceil(4), run);
}

#[test]
fn crash_stop_with_reliable_links() {
    run_quarter(|_, _| Model::CrashStop);
}

#[test]
fn lossy_lockstep() {
    run_quarter(|_, _| Model::Lockstep);
}

#[test]
fn probabilistic_with_varying_chances_and_deaths() {
    run_quarter(|seed, member_count| {
        let mut random = crate::sim::random(!seed);
        let dying = random.u32(..=(member_count - 1) / 2);
        // Once every process that is left is needed, low chances make for very long runs.
        let lowest = if dying > 0 || member_count > 3 { 88 } else { 70 };
        let mut chance = || f64::from(random.u8(lowest..100)) / 100.0;
        let (delivery, up, variation) = (chance(), chance(), f64::from(random.u8(..3)) / 2.0);
        Model::Probabilistic(Probabilities { delivery, up, variation, dying })
    });
}

#[test]
fn eager_with_every_fault() {
    run_quarter(|_, _| Model::Eager);
}

#[test]
fn a_seed_replays_a_run_exactly() {
    let chances = Model::Probabilistic(Probabilities::uniform(0.8, 0.8));
    for model in [Model::CrashStop, Model::Lockstep, chances, Model::Eager] {
        let simulation = simulation("chandra-toueg", 3, model);
        let trace = |seed| {
            let mut lines = Vec::new();
            let measure = simulation.trace(seed, |time, text| lines.push(format!("{time} {text}")));
            assert_eq!(measure, simulation.run(seed), "a tracer changes the run");
            lines
        };
        for seed in 0..5 {
            assert_eq!(trace(seed), trace(seed));
            assert_ne!(trace(seed), trace(seed + 1));
        }
    }
}

/// A fault that no run meets is not tested, however many runs pass.
#[test]
fn eager_runs_reach_the_rare_cases() {
    let mut missing = vec![
        "gets an empty directory",
        "gets an old copy",
        "reports Joined",
        "reports StepFailed",
        "refusal: Former",
        "is deaf to",
        "is cut from",
        "is cancelled",
        "Ok(Stored)",
        "Ok(Undecided)",
        "Ok(Retired)",
        "Err(Retired",
        "Err(Joining)",
        "Err(NoMajority)",
        "Err(Stalled)",
        "Err(StorageFull)",
        "Err(TooManyOpen(",
        "Err(TooManyWaiters",
    ];
    let (simulation, mut has_refused) = (simulation("indulgent", 3, Model::Eager), false);
    for seed in 0..500 {
        let measure = simulation.trace(seed, |_, text| {
            let line = text.to_string();
            missing.retain(|case| !line.contains(case));
        });
        has_refused |= measure.unwrap().steps.is_none();
        if missing.is_empty() && has_refused {
            return;
        }
    }
    panic!("never reached: {missing:?}; refused after too many lost disks: {has_refused}");
}
