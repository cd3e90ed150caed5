mod checker;
mod flawed;
mod models;
mod paper;
mod planted;
mod scenarios;

use super::{Model, Simulation};
use crate::algorithm::{BUILT_IN_NAMES, built_in};

fn simulation(algorithm: &str, member_count: u32, model: Model) -> Simulation<'static> {
    Simulation { algorithm: built_in(algorithm).unwrap(), member_count, model, max_steps: 100_000 }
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
