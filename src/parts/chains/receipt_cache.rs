//! The receipts of the chains that this member has lately proposed in.

use super::{ChainMap, Shown, chain_map};
use crate::{
    LogReadError, StoredLog,
    chain::{Chain, ChainConfig, Receipts, Version},
    parts::Log,
};

/// What a chain counts for beyond its receipts.
const OVERHEAD_RECEIPTS: usize = 16;

/// A chain that has gone quiet gets one more version if that frees this much.
const MIN_TIDIED_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub(crate) struct ReceiptCache {
    config: ChainConfig,
    random: fastrand::Rng,
    /// Each with the time at which it was last used.
    cached: ChainMap<(Receipts, u64)>,
    count: usize,
    /// The quiet chains whose receipts are all old, and keep large versions on the disk.
    untidy: ChainMap<()>,
}

impl ReceiptCache {
    pub fn new(config: ChainConfig, seed: u64) -> Self {
        let (cached, untidy) = (chain_map(seed), chain_map(seed));
        Self { config, random: fastrand::Rng::with_seed(seed), cached, count: 0, untidy }
    }

    /// Runs `with` on the receipts that count after `head`, unless one of their versions has yet
    /// to be copied from a peer.
    pub fn with<T>(
        &mut self,
        (chain, head): (&Chain, &Shown),
        time_us: u64,
        (log, stored): (&Log, &dyn StoredLog),
        with: impl FnOnce(&Receipts) -> T,
    ) -> Result<Option<T>, LogReadError> {
        let mut receipts = self.remove(chain).unwrap_or_else(|| Receipts::new(self.random.u64(..)));
        let mut is_complete = true;
        while let Some(number) = receipts.next_needed(head.number(), head.version()) {
            if number == head.number() {
                receipts.add(head.version(), prost::Message::encoded_len(head.version()));
                continue;
            }
            let entry = log.find(&chain.version(number), stored)?;
            let entry = entry.and_then(|entry| log.release_to_client(entry));
            let Some((.., value)) = entry.as_ref().and_then(|it| it.payload().version()) else {
                is_complete = false;
                break;
            };
            let corrupt = |error| LogReadError(format!("a version of the {chain:?}: {error}"));
            receipts.add(&Version::from_value(value).map_err(corrupt)?, value.len());
        }
        let result = is_complete.then(|| with(&receipts));
        // Most chains have so few that their head holds them all.
        if head.version().receipts_from < head.number() {
            self.insert(chain, receipts, time_us);
        }
        Ok(result)
    }

    fn remove(&mut self, chain: &Chain) -> Option<Receipts> {
        let (receipts, _) = self.cached.swap_remove(chain)?;
        self.count -= receipts.len() + OVERHEAD_RECEIPTS;
        Some(receipts)
    }

    fn insert(&mut self, chain: &Chain, receipts: Receipts, time_us: u64) {
        self.count += receipts.len() + OVERHEAD_RECEIPTS;
        // Chains that are written in turn would all miss if the oldest went first.
        while self.count > self.config.cached_receipts && !self.cached.is_empty() {
            let (other, _) = self.cached.get_index(self.random.usize(..self.cached.len())).unzip();
            self.remove(&other.expect("the index is in range").clone());
        }
        self.cached.insert(chain.clone(), (receipts, time_us));
    }

    /// Forgets the chains that have been quiet for as long as a receipt is kept. Returns those
    /// that should get one more version.
    pub fn forget_quiet(&mut self, time_us: u64) -> Vec<Chain> {
        let quiet_us = self.config.retention_us() + self.config.retention_us() / 8;
        let quiet = self.cached.iter().filter(|(_, (_, used_us))| used_us + quiet_us < time_us);
        let mut quiet: Vec<Chain> = quiet.map(|(chain, _)| chain.clone()).collect();
        quiet.retain(|chain| {
            self.remove(chain).is_some_and(|it| it.held_bytes() >= MIN_TIDIED_BYTES)
        });
        self.untidy = chain_map(self.random.u64(..));
        self.untidy.extend(quiet.iter().map(|chain| (chain.clone(), ())));
        quiet
    }

    /// Whether `chain` was among those, and has not been asked about since.
    pub fn take_untidy(&mut self, chain: &Chain) -> bool {
        !self.untidy.is_empty() && self.untidy.swap_remove(chain).is_some()
    }

    pub fn len(&self) -> usize {
        self.count
    }
}
