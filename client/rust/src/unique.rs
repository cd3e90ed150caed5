//! Numbers that no other client draws.

use std::hash::{BuildHasher, RandomState};

/// Not from `fastrand`, whose seed is the time since boot, and so can repeat on another host.
/// Each `RandomState` has keys of its own, which stem from the operating system's generator.
pub(crate) fn unique_number() -> u128 {
    let state = RandomState::new();
    u128::from(state.hash_one(0_u8)) << 64 | u128::from(state.hash_one(1_u8))
}
