//! Finds a decision by its name.
//!
//! The log is the truth, and the index follows it. The newest names wait in memory and reach the
//! `names` family in sorted runs, which cost RocksDB a fraction of random insertions. A restart
//! reads those that had not from the log again.

use std::{
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use parking_lot::{Mutex, RwLock};
use rocksdb::{Direction, IteratorMode, WriteBatch};
use xxhash_rust::xxh3::xxh3_64_with_seed;
use yolmt_core::{EntryPayload, LogEntry, Name, codec};

use super::{
    Database, LOG, NAMES, StorageError, encoded, filter::Filter, location::Location, options,
    run::Run,
};

/// The position up to which `names` is complete.
pub(super) const INDEXED_KEY: &[u8] = b"indexed";

/// A run is due once its names take this much memory,
const RUN_BYTES: usize = 3 << 20;

/// or once a restart would have to read this much of the log.
const RUN_LOG_BYTES: usize = 32 << 20;

/// At this many times either limit, the writer stops to write the run itself.
const OVERDUE_FACTOR: usize = 4;

/// A run is written in pieces, so that no synced write waits long behind it.
const PIECE_NAMES: usize = 512;

/// How many names one step of building the filter reads.
const BUILD_STEP_NAMES: usize = 16_384;

/// The filter is built anew after this many insertions, to rid it of retired names.
const REBUILD_AFTER_NAMES: usize = 8 << 20;

/// A stored name is in `growing`, in `writing` or in `names`.
#[derive(Default)]
struct Memory {
    growing: Run,
    writing: Arc<Run>,
    /// Set once it holds every stored name.
    filter: Option<Filter>,
}

/// What memory alone says of a name.
enum Recalled {
    Undecided,
    At(Location),
    Unsure,
}

/// The state of whoever writes to `names` or builds a filter.
#[derive(Default)]
struct Upkeep {
    /// A filter that holds the names before a key, and all that were indexed since it was begun.
    building: Option<(Filter, Vec<u8>)>,
    names_since_build: usize,
}

pub(super) struct Index {
    memory: RwLock<Memory>,
    upkeep: Mutex<Upkeep>,
    /// New for every start, so that no client can choose names that collide.
    seed: u64,
}

impl Index {
    pub fn new() -> Self {
        let seed = RandomState::new().hash_one(());
        Self { memory: RwLock::default(), upkeep: Mutex::default(), seed }
    }

    fn hash(&self, name: &[u8]) -> u64 {
        xxh3_64_with_seed(name, self.seed)
    }

    fn recall(&self, name: &Name) -> Recalled {
        let hash = self.hash(name.as_bytes());
        let Memory { growing, writing, filter } = &*self.memory.read();
        if filter.as_ref().is_some_and(|filter| !filter.may_hold(hash)) {
            return Recalled::Undecided;
        }
        let found = growing.find(name, hash).or_else(|| writing.find(name, hash));
        found.map_or(Recalled::Unsure, Recalled::At)
    }

    /// Whether the waiting names have passed `factor` times a limit.
    fn exceeds(&self, factor: usize) -> bool {
        let run = &self.memory.read().growing;
        run.size_bytes() >= factor * RUN_BYTES || run.log_bytes >= factor * RUN_LOG_BYTES
    }
}

impl Database {
    /// Reads the names that had not reached `names` when the last run ended.
    pub(super) fn recover_index(&self) -> Result<(), StorageError> {
        let indexed =
            self.db.get(INDEXED_KEY)?.map(|bytes| codec::decode::<u64>(&bytes)).transpose();
        let indexed = indexed.map_err(|error| StorageError::corrupt("index position", error))?;
        let first = indexed.unwrap_or(0).saturating_add(1).to_be_bytes();
        let from = IteratorMode::From(&first, Direction::Forward);
        for item in self.db.iterator_cf_opt(self.family(LOG), options::scan(), from) {
            let (key, chunk) = item?;
            let entries = LogEntry::decode_all(&chunk)
                .map_err(|error| StorageError::corrupt("log chunk", error))?;
            self.note_chunk(super::number_from_key(&key)?, &entries);
        }
        Ok(())
    }

    /// Makes the decisions of a stored chunk findable.
    pub(super) fn note_chunk(&self, key: u64, entries: &[LogEntry]) {
        let Memory { growing, filter, .. } = &mut *self.index.memory.write();
        let earlier = growing.len();
        for LogEntry { position, fact: payload, .. } in entries {
            if let EntryPayload::Decision { name, .. } = payload
                && name.version().is_none()
            {
                growing.push(name, self.index.hash(name.as_bytes()), Location::new(*position, key));
            }
            growing.log_bytes += payload.size_bytes();
        }
        growing.through = key;
        if let Some(filter) = filter {
            filter.insert(growing.hashes(earlier));
        }
    }

    pub(super) fn locate(&self, name: &Name) -> Result<Option<Location>, StorageError> {
        match self.index.recall(name) {
            Recalled::Undecided => Ok(None),
            Recalled::At(location) => Ok(Some(location)),
            Recalled::Unsure => {
                let (names, key) = (self.family(NAMES), name.as_bytes());
                let found = self.db.get_pinned_cf_opt(names, key, &self.read_options)?;
                found.map(|location| Location::decode(&location)).transpose()
            }
        }
    }

    /// Whether memory alone shows that `name` has no decision.
    pub(super) fn rules_out(&self, name: &Name) -> bool {
        name.version().is_none() && matches!(self.index.recall(name), Recalled::Undecided)
    }

    /// The wanted names that may not be in `names` yet, in order. Take them before the iterator
    /// that they complete, or a run could move from one to the other unseen.
    pub(super) fn unindexed(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<(Name, Location)> {
        let memory = self.index.memory.read();
        let all = memory.growing.iter().chain(memory.writing.iter());
        let owned = |(name, at)| (Name::new(name).expect("it came from a name"), at);
        let mut wanted: Vec<_> = all.filter(|(name, _)| is_wanted(name)).map(owned).collect();
        drop(memory);
        wanted.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        wanted
    }

    /// Keeps the waiting names bounded when [`Self::maintain_index`] falls behind.
    pub(super) fn write_run_if_overdue(&self) -> Result<(), StorageError> {
        if self.index.exceeds(OVERDUE_FACTOR) { self.write_run() } else { Ok(()) }
    }

    /// Does one bounded piece of background work. Returns whether there was any.
    pub(super) fn maintain_index(&self) -> Result<bool, StorageError> {
        if self.index.exceeds(1) { self.write_run().map(|()| true) } else { self.build_filter() }
    }

    /// Moves every waiting name to `names`.
    pub(super) fn write_run(&self) -> Result<(), StorageError> {
        let mut upkeep = self.index.upkeep.lock();
        let run = {
            let mut memory = self.index.memory.write();
            if memory.writing.len() > 0 {
                return Err(StorageError::WriteFailed(
                    "an earlier write to the index failed".into(),
                ));
            }
            if memory.growing.log_bytes == 0 {
                return Ok(());
            }
            let successor = memory.growing.successor();
            memory.writing = Arc::new(std::mem::replace(&mut memory.growing, successor));
            Arc::clone(&memory.writing)
        };
        if let Some((filter, _)) = &mut upkeep.building {
            filter.insert(run.hashes(0));
        }
        let (names, mut buffer) = (self.family(NAMES), Vec::new());
        let mut sorted = run.sorted().peekable();
        while sorted.peek().is_some() {
            let mut batch = WriteBatch::default();
            for (name, location) in sorted.by_ref().take(PIECE_NAMES) {
                batch.put_cf(names, name, encoded(&location, &mut buffer));
            }
            self.write_unsynced(batch)?;
        }
        let mut batch = WriteBatch::default();
        batch.put(INDEXED_KEY, codec::encode(&run.through));
        self.write_completion(batch)?;
        self.index.memory.write().writing = Arc::default();
        upkeep.names_since_build += run.len();
        Ok(())
    }

    fn build_filter(&self) -> Result<bool, StorageError> {
        let upkeep = &mut *self.index.upkeep.lock();
        let is_due = self.index.memory.read().filter.is_none()
            || upkeep.names_since_build >= REBUILD_AFTER_NAMES;
        let (mut filter, next) = match upkeep.building.take() {
            Some(building) => building,
            None if is_due => (Filter::new(), Vec::new()),
            None => return Ok(false),
        };
        let mut cursor = self.db.raw_iterator_cf_opt(self.family(NAMES), options::scan_under(""));
        cursor.seek(next);
        for _ in 0..BUILD_STEP_NAMES {
            let Some(name) = cursor.key() else { break };
            filter.insert([self.index.hash(name)]);
            cursor.next();
        }
        // An iterator that failed looks like one that has ended, and the filter would deny names.
        cursor.status()?;
        if let Some(next) = cursor.key() {
            upkeep.building = Some((filter, next.into()));
        } else {
            let mut memory = self.index.memory.write();
            filter.insert(memory.growing.hashes(0).chain(memory.writing.hashes(0)));
            memory.filter = Some(filter);
            upkeep.names_since_build = 0;
        }
        Ok(true)
    }
}
