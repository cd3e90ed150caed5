//! A member's data directory: one RocksDB database.
//!
//! | column family | key | value |
//! | --- | --- | --- |
//! | `default` | `format`, `charter`, `cluster`, `algorithm`, `ledger`, `indexed`, `condemned`, `swept`, `write/…` | one record each |
//! | `open` | a chunk's number, big-endian | states, buffers and acknowledgements: see [`open_instances`] |
//! | `log` | the last position of a chunk, big-endian | the chunk's decisions and retirements |
//! | `names` | instance name | where in the log its decision is: see [`index`]; also the index of [`chains`] |
//! | `retired` | prefix | whether its decisions have been swept |
//!
//! `charter` holds the [`DirectoryOwner`], and `ledger` the hard state.
//!
//! Values live only in `log`, whose keys rise, so compaction moves its files without rewriting
//! them. The randomly ordered `names` stays small.

mod chains;
mod compaction;
mod directory;
mod error;
mod files;
mod filter;
mod index;
mod location;
mod open_instances;
mod options;
mod owner;
mod reader;
mod recovery;
mod run;
mod salvage;
mod sweep;
#[cfg(test)]
mod tests;
mod write_numbers;
mod writes;

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

pub use chains::{LogRead, NewHeads, StoredVersion};
pub use error::StorageError;
pub use owner::DirectoryOwner;
use parking_lot::{Mutex, RwLock};
pub use reader::{Page, Reader, Stored};
use rocksdb::{ColumnFamily, DB, IteratorMode, ReadOptions, WriteBatch};
pub(crate) use salvage::{Losses, salvage};
pub use sweep::Sweeper;
use tempfile::TempDir;
use yolmt_core::{
    Batch, EntryPayload, HardState, Identity, LogEntry, Name, Recovered, Retired, WriteHistory,
    codec::{self, CHAINS_FORMAT_VERSION, FORMAT_VERSION},
};

#[allow(deprecated)]
pub use crate::deprecated::Charter;

use self::{
    chains::ChainState, directory::Directory, index::Index, open_instances::OpenInstances,
    recovery::TornTails, write_numbers::WriteNumbers, writes::WriteLocks,
};

const OPEN: &str = "open";
const LOG: &str = "log";
const NAMES: &str = "names";
const RETIRED: &str = "retired";
const FAMILIES: [&str; 5] = ["default", OPEN, LOG, NAMES, RETIRED];

const FORMAT_KEY: &[u8] = b"format";
const HARD_STATE_KEY: &[u8] = b"ledger";

const UNSWEPT: &[u8] = &[0];
const SWEPT: &[u8] = &[1];

/// A chunk ends once it passes this size. Reading one decision reads its chunk.
const CHUNK_BYTES: usize = 16 << 10;

/// New proposals are refused from this share of the quota, which leaves room for the instances
/// that are open and for the sweep that frees space.
const FULL_PERCENT: u64 = 90;

/// Whether a directory of this size takes no new proposals.
pub(crate) fn is_full(size_bytes: u64, quota_bytes: u64) -> bool {
    size_bytes >= quota_bytes / 100 * FULL_PERCENT
}

/// Turns off the counters that RocksDB keeps for each thread. It would count every comparison.
pub(crate) fn prepare_thread() {
    rocksdb::perf::set_perf_stats(rocksdb::PerfStatsLevel::Disable);
}

/// What readers, the writer and the sweeper share.
struct Database {
    path: PathBuf,
    db: DB,
    read_options: ReadOptions,
    /// The retirements that are on disk.
    retired: RwLock<Retired>,
    index: Index,
    chains: ChainState,
    write_numbers: WriteNumbers,
    open_instances: Mutex<OpenInstances>,
    /// The writes that are on disk.
    write_history: RwLock<WriteHistory>,
    write_locks: WriteLocks,
    /// Set if the database is open for writing. Like `scratch`, it must be dropped after `db`.
    directory: Option<Directory>,
    /// Where the files are, if they are temporary.
    scratch: Option<TempDir>,
}

impl Database {
    /// Checks the format, and loads all but the open instances' records.
    fn load(path: &Path, db: DB) -> Result<Self, StorageError> {
        let chains = ChainState::default();
        if let Some(format) = db.get(FORMAT_KEY)? {
            let version = format
                .try_into()
                .map_err(|_| StorageError::corrupt("format version", "wrong length"))?;
            match u32::from_be_bytes(version) {
                FORMAT_VERSION => {}
                CHAINS_FORMAT_VERSION => chains.set_in_use(),
                version => return Err(StorageError::UnknownFormat(version)),
            }
        }
        if FAMILIES[1..].iter().any(|name| db.cf_handle(name).is_none()) {
            return Err(StorageError::NotOurs);
        }
        let database = Self {
            path: path.into(),
            write_numbers: WriteNumbers::check(&db)?,
            db,
            read_options: ReadOptions::default(),
            retired: RwLock::default(),
            index: Index::new(),
            chains,
            open_instances: Mutex::default(),
            write_history: RwLock::default(),
            write_locks: WriteLocks::default(),
            directory: None,
            scratch: None,
        };
        let prefixes = database.scan(RETIRED).map(|item| name_from_key(&item?.0));
        *database.retired.write() = prefixes.collect::<Result<_, _>>()?;
        database.recover_index()?;
        database.recover_records()?;
        *database.open_instances.lock() = OpenInstances::read(&database)?.0;
        Ok(database)
    }

    fn family(&self, name: &str) -> &ColumnFamily {
        self.db.cf_handle(name).expect("checked when the database was opened")
    }

    fn directory(&self) -> &Directory {
        self.directory.as_ref().expect("only a store writes, and it has the directory")
    }

    fn scan(&self, family: &str) -> rocksdb::DBIterator<'_> {
        self.db.iterator_cf_opt(self.family(family), options::scan(), IteratorMode::Start)
    }

    fn size_bytes(&self) -> u64 {
        // A file may vanish between the listing and the look.
        let files = fs::read_dir(&self.path).into_iter().flatten().flatten();
        files
            .filter_map(|file| file.metadata().ok())
            .filter(fs::Metadata::is_file)
            .map(|file| file.len())
            .sum()
    }
}

fn scratch_directory() -> Result<TempDir, StorageError> {
    let made = TempDir::with_prefix("yolmt-");
    made.map_err(|error| StorageError::Io(format!("no temporary directory in $TMPDIR: {error}")))
}

fn name_from_key(key: &[u8]) -> Result<Name, StorageError> {
    let text = str::from_utf8(key).map_err(|error| StorageError::corrupt("name", error))?;
    Name::new(text).map_err(|error| StorageError::corrupt("name", error))
}

fn number_from_key(key: &[u8]) -> Result<u64, StorageError> {
    let number =
        key.try_into().ok().map(u64::from_be_bytes).filter(|number| *number < u64::MAX / 2);
    number.ok_or_else(|| StorageError::corrupt("chunk key", "it is not a number"))
}

/// The writing end of a data directory. Its calls block.
pub struct Store(Arc<Database>);

impl Store {
    /// Opens the directory, or starts a new one, and checks that it is `owner`'s.
    pub fn open(path: &Path, owner: &DirectoryOwner) -> Result<Self, StorageError> {
        let directory = Directory::claim(path)?;
        let lock = directory.lock_database()?;
        TornTails::find(path)?.cut()?;
        drop(lock);
        let db = options::open(path, options::Access::ReadWrite)?;
        directory.check(&db)?;
        let database = Database { directory: Some(directory), ..Database::load(path, db)? };
        let store = Self(Arc::new(database));
        owner::claim(&store.0, owner)?;
        let hard_state = store.hard_state()?;
        store.0.chains.raise_sweep_position(hard_state.last_retirement);
        *store.0.write_history.write() = hard_state.lineage;
        Ok(store)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0.path
    }

    /// A reading end.
    pub fn reader(&self) -> Reader {
        Reader(Arc::clone(&self.0))
    }

    /// The end that frees the space of retired decisions.
    pub fn sweeper(&self) -> Sweeper {
        Sweeper::new(Arc::clone(&self.0))
    }

    /// The stored hard state.
    pub fn hard_state(&self) -> Result<HardState, StorageError> {
        let bytes = self
            .0
            .db
            .get(HARD_STATE_KEY)?
            .ok_or_else(|| StorageError::corrupt("hard state", "it is missing"))?;
        HardState::decode(&bytes).map_err(|error| StorageError::corrupt("hard state", error))
    }

    /// Loads all that a member keeps in memory.
    pub fn recover(&self) -> Result<Recovered, StorageError> {
        Ok(Recovered {
            ledger: self.hard_state()?,
            instances: OpenInstances::read(&self.0)?.1,
            retired: self.0.retired.read().prefixes().cloned().collect(),
        })
    }

    /// Writes `batch` atomically and syncs it. Returns its size. After an error, stop.
    pub fn write(&self, batch: &Batch) -> Result<usize, StorageError> {
        self.write_with(batch, None)
    }

    /// Like [`write`](Self::write), and stores the cluster's identity in the same write.
    pub fn write_with(
        &self,
        batch: &Batch,
        cluster_id: Option<Identity>,
    ) -> Result<usize, StorageError> {
        let database = &*self.0;
        let (mut out, mut buffer) = (WriteBatch::default(), Vec::with_capacity(4096));
        cluster_id.into_iter().for_each(|id| out.put(owner::CLUSTER_ID_KEY, id.0));
        database.write_run_if_overdue()?;
        out.put(HARD_STATE_KEY, encoded(&batch.ledger, &mut buffer));
        database.write_numbers.extend(&mut out);
        database.open_instances.lock().update(batch, database, &mut out);
        let stores_records = database.index_versions(batch, &mut out)?;
        let mut chunk_bytes = 0;
        let share_chunk = |entry: &LogEntry, next: &LogEntry| {
            chunk_bytes += entry.fact.size_bytes();
            let has_version = entry.fact.version().or(next.fact.version()).is_some();
            let ends = chunk_bytes >= CHUNK_BYTES || has_version;
            chunk_bytes = if ends { 0 } else { chunk_bytes };
            !ends
        };
        let keyed = |chunk: &[LogEntry]| chunk.last().map_or(0, |last| last.position);
        let chunks: Vec<_> =
            batch.log.chunk_by(share_chunk).map(|chunk| (keyed(chunk), chunk)).collect();
        for (key, chunk) in &chunks {
            out.put_cf(database.family(LOG), key.to_be_bytes(), encoded(chunk, &mut buffer));
        }
        let retired = self.put_retirements(batch, &mut out);
        let size_bytes = out.size_in_bytes();
        database.write_synced(out)?;
        database.note_synced(batch, stores_records);
        database.write_history.write().clone_from(&batch.ledger.lineage);
        for (key, chunk) in chunks {
            database.note_chunk(key, chunk);
        }
        for (prefix, position) in retired {
            database.retired.write().insert(prefix, position);
        }
        Ok(size_bytes)
    }

    /// Does one bounded piece of the index's background work. Returns whether there was any.
    pub fn maintain_index(&self) -> Result<bool, StorageError> {
        self.0.maintain_index()
    }

    fn put_retirements(&self, batch: &Batch, out: &mut WriteBatch) -> Vec<(Name, u64)> {
        let mut added: Vec<(Name, u64)> = Vec::new();
        for entry in &batch.log {
            let EntryPayload::Retirement(prefix) = &entry.fact else { continue };
            let (family, retired) = (self.0.family(RETIRED), self.0.retired.read());
            let added_here =
                added.iter().map(|(name, _)| name).filter(|name| name.starts_with(&**prefix));
            for covered in retired.under(prefix).chain(added_here) {
                out.delete_cf(family, covered.as_bytes());
            }
            out.put_cf(family, prefix.as_bytes(), UNSWEPT);
            added.push((prefix.clone(), entry.position));
        }
        added
    }

    /// Reads every table, so that damage shows now and not when a client needs the data.
    /// Gives up, with `Ok`, once `keep_going` says no.
    pub fn scrub(&self, keep_going: impl Fn() -> bool) -> Result<(), StorageError> {
        for family in FAMILIES {
            let mut cursor = self.0.db.raw_iterator_cf_opt(self.0.family(family), options::scan());
            cursor.seek_to_first();
            while cursor.valid() && keep_going() {
                cursor.next();
            }
            cursor.status()?;
        }
        Ok(())
    }

    /// Fails if the directory, or a file that a restart needs, has been deleted or replaced.
    pub(crate) fn check_files(&self) -> Result<(), StorageError> {
        self.0.directory().check(&self.0.db)
    }

    /// Frees the write-ahead log.
    pub fn flush(&self) {
        self.0.flush();
    }

    /// The size of the directory's files.
    pub fn size_bytes(&self) -> u64 {
        self.0.size_bytes()
    }

    /// Ends RocksDB's background work, which must not outlive the process's `main`.
    pub fn close(&self) {
        self.0.db.cancel_all_background_work(true);
    }
}

fn encoded<'a, T: serde::Serialize + ?Sized>(value: &T, buffer: &'a mut Vec<u8>) -> &'a [u8] {
    buffer.clear();
    codec::encode_into(value, buffer);
    buffer
}
