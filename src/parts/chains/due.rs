//! The chains in which something may be ready: a read to answer, or a version to propose.

use super::{ChainMap, chain_map};
use crate::chain::Chain;

#[derive(Debug)]
pub(crate) struct Due {
    now: ChainMap<()>,
    /// Those that lack room for an instance, or a version that is still being copied.
    next_tick: ChainMap<()>,
}

impl Due {
    pub fn new(seed: u64) -> Self {
        Self { now: chain_map(seed), next_tick: chain_map(seed) }
    }

    pub fn push(&mut self, chain: &Chain) {
        self.now.insert(chain.clone(), ());
    }

    pub fn push_for_next_tick(&mut self, chain: &Chain) {
        self.next_tick.insert(chain.clone(), ());
    }

    pub fn tick(&mut self) {
        self.now.extend(self.next_tick.drain(..));
    }

    pub fn take(&mut self) -> Vec<Chain> {
        self.now.drain(..).map(|(chain, ())| chain).collect()
    }

    pub fn is_any_due(&self) -> bool {
        !self.now.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.now.is_empty() && self.next_tick.is_empty()
    }
}

impl Extend<Chain> for Due {
    fn extend<I: IntoIterator<Item = Chain>>(&mut self, chains: I) {
        self.now.extend(chains.into_iter().map(|chain| (chain, ())));
    }
}
