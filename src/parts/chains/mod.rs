//! The parts that run keys, locks and logs.

mod commands;
mod due;
mod forwarder;
mod heads;
mod reads;
mod receipt_cache;
mod support;
mod sweeps;
mod timers;

pub(crate) use self::{
    commands::{Commands, Route},
    due::Due,
    forwarder::Forwarder,
    heads::{Heads, Shown},
    reads::ChainReads,
    receipt_cache::ReceiptCache,
    support::Support,
    sweeps::Sweeps,
    timers::Timers,
};
use crate::chain::Chain;

/// A hash map whose order of iteration depends on what was done to it, never on the hashes.
type ChainMap<V> = indexmap::IndexMap<Chain, V, foldhash::fast::FixedState>;

fn chain_map<V>(seed: u64) -> ChainMap<V> {
    ChainMap::with_hasher(foldhash::fast::FixedState::with_seed(seed))
}
