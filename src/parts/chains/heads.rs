//! The heads of the chains that are in use. The others are on disk.

use std::{collections::VecDeque, sync::Arc};

use super::{ChainMap, chain_map};
use crate::{
    Fault, LogReadError, Planted, StoredLog,
    chain::{Chain, ChainConfig, Version},
    parts::{Durable, Guarded, Log},
    wrapper::Instances,
};

/// How many positions of the log have their time noted, over twice a receipt's life.
const SAMPLE_COUNT: usize = 128;

/// What a head takes beyond its name and its value.
const OVERHEAD_BYTES: usize = 640;

/// A version that is on some disk, so that clients may see it and others may be built on it.
#[derive(Debug, Clone)]
pub(crate) struct Shown {
    number: u64,
    version: Arc<Version>,
}

impl Shown {
    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn version(&self) -> &Version {
        &self.version
    }
}

/// A chain's highest decided version. Without one, it is version 0.
#[derive(Debug)]
pub(crate) struct Head {
    number: u64,
    version: Arc<Version>,
    entry: Option<Guarded>,
    /// It had been proposed by this time.
    known_since_us: u64,
}

impl Head {
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Its entry in the log, unless it is version 0.
    pub fn entry(&self) -> Option<&Guarded> {
        self.entry.as_ref()
    }

    /// The version, if rule 1 lets it out.
    pub fn shown(&self, log: &Log) -> Option<Shown> {
        self.entry.as_ref().is_none_or(|entry| log.is_on_a_disk(entry)).then(|| self.show())
    }

    /// The version, on a disk or not, if the fault is planted that breaks rule 1.
    pub fn leak(&self, planted: Planted) -> Option<Shown> {
        planted.has(Fault::BuildsOnUnsyncedHead).then(|| self.show())
    }

    fn show(&self) -> Shown {
        Shown { number: self.number, version: Arc::clone(&self.version) }
    }

    /// The least time that has passed since it was proposed.
    pub fn elapsed_us(&self, time_us: u64) -> u64 {
        time_us.saturating_sub(self.known_since_us)
    }

    pub fn supersedes(&self, number: u64, older: &Version) -> bool {
        self.version.supersedes(number, older.next_offset)
    }

    fn size_bytes(&self) -> usize {
        OVERHEAD_BYTES
            + self.entry.as_ref().map_or(0, Guarded::size_bytes)
            + size_of_val(&self.version.receipts[..])
            + size_of_val(&self.version.entries[..])
            + size_of_val(&self.version.earlier[..])
    }
}

#[derive(Debug)]
pub(crate) struct Heads {
    config: ChainConfig,
    cached: ChainMap<Head>,
    /// The chains in `cached`, oldest first.
    order: VecDeque<Chain>,
    size_bytes: usize,
    /// Where the log ended at some earlier times, oldest first. They date the heads that are read
    /// from the disk.
    samples: VecDeque<(u64, u64)>,
}

fn decode(value: &bytes::Bytes, chain: &Chain) -> Result<Version, LogReadError> {
    Version::from_value(value)
        .map_err(|error| LogReadError(format!("a version of the {chain:?} is corrupt: {error}")))
}

impl Heads {
    pub fn new(config: ChainConfig, seed: u64, last_position: u64) -> Self {
        let (cached, samples) = (chain_map(seed), [(last_position, 0)].into());
        Self { config, cached, order: VecDeque::new(), size_bytes: 0, samples }
    }

    /// The head of a chain that is not retired.
    pub fn get(
        &mut self,
        chain: &Chain,
        time_us: u64,
        stored: &dyn StoredLog,
    ) -> Result<&Head, LogReadError> {
        if let Some(index) = self.cached.get_index_of(chain) {
            return Ok(&self.cached[index]);
        }
        let head = match stored.head(chain)? {
            None => Head { number: 0, version: Arc::default(), entry: None, known_since_us: 0 },
            Some(entry) => {
                let (_, number, value) = entry.fact.version().expect("a head is a version");
                let sample = self.samples.partition_point(|(end, _)| *end < entry.position);
                Head {
                    number,
                    version: decode(value, chain)?.into(),
                    known_since_us: self.samples.get(sample).map_or(time_us, |(_, at_us)| *at_us),
                    entry: Some(Guarded::of(&entry)),
                }
            }
        };
        self.insert(chain, head);
        Ok(&self.cached[chain])
    }

    /// The head, if it is in memory. That of a chain with an open instance always is.
    pub fn peek(&self, chain: &Chain) -> Option<&Head> {
        self.cached.get(chain)
    }

    /// Makes the newest entry of `log` the head of its chain.
    pub fn advance(
        &mut self,
        (chain, number): (&Chain, u64),
        version: Version,
        known_since_us: u64,
        log: &Log,
    ) {
        assert!(self.peek(chain).is_none_or(|head| head.number < number), "a head only rises");
        let (version, entry) = (version.into(), Some(log.last()));
        self.insert(chain, Head { number, version, entry, known_since_us });
    }

    fn insert(&mut self, chain: &Chain, head: Head) {
        self.size_bytes += head.size_bytes();
        match self.cached.insert(chain.clone(), head) {
            Some(former) => self.size_bytes -= former.size_bytes(),
            None => {
                self.size_bytes += chain.name().len();
                self.order.push_back(chain.clone());
            }
        }
    }

    /// Notes that the version in `entry` is on a disk.
    pub fn confirm(&mut self, entry: &Durable) {
        let (chain, number, _) = entry.payload().version().expect("the entry is a version");
        let head = self.cached.get_mut(chain).filter(|head| head.number == number);
        head.and_then(|head| head.entry.as_mut()).into_iter().for_each(|it| it.confirm(entry));
    }

    /// The version in `entry`.
    pub fn show(&self, entry: &Durable) -> Result<Shown, LogReadError> {
        let (chain, number, value) = entry.payload().version().expect("the entry is a version");
        match self.cached.get(chain).filter(|head| head.number == number) {
            Some(head) => Ok(head.show()),
            None => Ok(Shown { number, version: decode(value, chain)?.into() }),
        }
    }

    /// Forgets the oldest heads that the disk has and that no open instance follows.
    pub fn trim(&mut self, log: &Log, instances: &Instances) {
        let mut skipped_count = 0;
        while self.size_bytes > self.config.cached_head_bytes
            && skipped_count < self.order.len().min(64)
        {
            let chain = self.order.pop_front().expect("it is not empty");
            let head = &self.cached[&chain];
            if head.entry.as_ref().is_some_and(|entry| !log.is_synced(entry))
                || instances.find(&chain.version(head.number + 1)).is_some()
            {
                self.order.push_back(chain);
                skipped_count += 1;
            } else {
                self.size_bytes -= head.size_bytes() + chain.name().len();
                self.cached.swap_remove(&chain);
            }
        }
    }

    pub fn tick(&mut self, time_us: u64, last_position: u64) {
        let interval_us = 2 * self.config.retention_us() / SAMPLE_COUNT as u64;
        if self.samples.back().is_none_or(|(_, at_us)| time_us > at_us + interval_us) {
            self.samples.push_back((last_position, time_us));
        }
        if self.samples.len() > SAMPLE_COUNT {
            self.samples.pop_front();
        }
    }
}
