mod checker;
mod flawed;
mod flexible;
mod lasting;
mod models;
mod paper;
mod planted;

use super::{Model, Simulation};
use crate::algorithm::{BUILT_IN_NAMES, built_in};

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
