mod chains;
mod checker;
mod flawed;
mod flexible;
mod lasting;
mod models;
mod paper;
mod planted;

use self::flexible::Flexible;
use super::{Model, Simulation};
use crate::algorithm::{Algorithm, BUILT_IN_NAMES, built_in};

fn simulation(algorithm: &str, member_count: u32, model: Model) -> Simulation<'static> {
    Simulation { algorithm: built_in(algorithm).unwrap(), member_count, model, max_steps: 100_000 }
}

/// A number from the environment.
fn setting(variable: &str, default: u64) -> u64 {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{variable} is no number"));
    std::env::var(variable).map_or(default, parse)
}

/// Calls `run` with `count` seeds from `YOLMT_SIM_SEED` on, on every core.
fn for_each_seed(count: u64, run: impl Fn(u64) + Sync) {
    let first = setting("YOLMT_SIM_SEED", 0);
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| {
        for thread in 0..threads as u64 {
            let run = &run;
            scope.spawn(move || (first + thread..first + count).step_by(threads).for_each(run));
        }
    });
}

/// The algorithm and the size for a seed. Each size meets both algorithms.
fn subject(seed: u64) -> (&'static str, u32) {
    const SIZES: [u32; 13] = [3, 3, 3, 5, 3, 5, 3, 3, 2, 4, 3, 1, 3];
    let member_count = match seed % 251 {
        249 => 7,
        250 => 9,
        _ => SIZES[seed as usize % SIZES.len()],
    };
    (BUILT_IN_NAMES[seed as usize % 2], member_count)
}

/// Runs `check` on `member_count` members of the seed's algorithm: a built-in one, or one for any `f`.
fn with_any_algorithm<T>(
    seed: u64,
    member_count: u32,
    check: impl FnOnce(Simulation<'_>) -> T,
) -> T {
    let flexible = Flexible { max_faulty: (seed / 33) as u32 % member_count.div_ceil(2) };
    let algorithm = match BUILT_IN_NAMES.get(seed as usize % 3) {
        Some(name) => built_in(name).unwrap(),
        None => &flexible as &dyn Algorithm,
    };
    check(Simulation { algorithm, member_count, model: Model::Eager, max_steps: 0 })
}
