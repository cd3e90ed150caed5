//! Cuts off the writes that a power cut has torn, before RocksDB sees them.
//!
//! Of what was written since the last sync, any sectors may be missing. RocksDB forgives only a
//! file that ends early. Here a tail is cut off if missing sectors explain its first fault, and
//! nothing shows that the faulty write had been synced. All other damage is refused.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use rocksdb::DB;

use super::{
    FAMILIES, FORMAT_KEY, HARD_STATE_KEY, RETIRED, SWEPT, StorageError,
    files::{
        self, Listing, batch,
        log::{self, Fault, Record},
        table::Table,
    },
    index::INDEXED_KEY,
    options::{self, Access},
    write_numbers::{self, WriteNumbers},
};

/// Where a starting member tries out a cut. It may be unable to write outside its directory.
const TRIAL_DIRECTORY: &str = "recovery-trial";

/// The torn ends of a directory's files.
pub(super) struct TornTails {
    directory: PathBuf,
    listing: Listing,
    manifest: Option<PathBuf>,
    /// Each file that must be cut, with the length to keep, oldest first.
    cuts: Vec<(PathBuf, u64)>,
    /// A numbered write that was synced, and that the logs do not hold before the cut.
    synced_write: Option<u64>,
}

impl TornTails {
    /// Reads the manifest and the logs, which nobody may be writing.
    pub fn find(directory: &Path) -> Result<Self, StorageError> {
        let mut tails = Self {
            directory: directory.into(),
            listing: Listing::read(directory).map_err(StorageError::io)?,
            manifest: files::manifest(directory).ok(),
            cuts: Vec::new(),
            synced_write: None,
        };
        if tails.listing.logs.is_empty() && !tails.listing.tables.is_empty() {
            return Err(StorageError::corrupt("write-ahead log", "there is no .log file"));
        }
        // Without one, the directory is new or RocksDB refuses it.
        let Some(manifest) = &tails.manifest else { return Ok(tails) };
        if let Some(record) = log::records(&read(manifest)?).find(|it| it.fault.is_some()) {
            tails.cuts.push(cut_before(&record, manifest)?);
        }
        tails.find_in_logs()?;
        Ok(tails)
    }

    /// The logs are one series of writes, so all that follows a torn one goes with it.
    fn find_in_logs(&mut self) -> Result<(), StorageError> {
        let (mut evidence, mut kept_write) = (Evidence::default(), None);
        for path in &self.listing.logs {
            let file = read(path)?;
            if kept_write.is_some() && !file.is_empty() {
                self.cuts.push((path.clone(), 0));
            }
            evidence.has_ended = true;
            for record in log::records(&file) {
                if kept_write.is_none() && record.fault.is_some() {
                    self.cuts.push(cut_before(&record, path)?);
                    kept_write = Some(evidence.latest_write);
                    evidence.has_completion = false;
                }
                evidence.add(&record);
            }
        }
        let Some(kept_write) = kept_write else { return Ok(()) };
        if evidence.has_completion {
            return Err(self.synced_data_is_lost());
        }
        self.synced_write = Some(evidence.synced_write).filter(|synced| *synced > kept_write);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.cuts.is_empty()
    }

    /// Cuts the files, unless that would lose synced data. The directory must be locked.
    pub fn cut(&self) -> Result<(), StorageError> {
        let trial = self.directory.join(TRIAL_DIRECTORY);
        drop(fs::remove_dir_all(&trial));
        if self.synced_write.is_some() || self.cuts_manifest() {
            fs::create_dir(&trial).map_err(StorageError::io)?;
            let tried = self.open_copy(&trial).map(drop);
            drop(fs::remove_dir_all(&trial));
            tried?;
        }
        // Newest first, so that another power cut leaves no write beyond a gap.
        for (path, length) in self.cuts.iter().rev() {
            let cut = |file: File| file.set_len(*length).and_then(|()| file.sync_all());
            File::options().write(true).open(path).and_then(cut).map_err(StorageError::io)?;
            let file = files::name(path);
            tracing::warn!(file, kept_bytes = length, "dropped a torn write, which was not synced");
        }
        Ok(())
    }

    /// Opens, for reading, what the directory would be after the cut. `copy` is an empty directory,
    /// which gets the files that must be cut and links to the others.
    pub fn open_copy(&self, copy: &Path) -> Result<DB, StorageError> {
        let current = self.directory.join("CURRENT");
        let Listing { logs, tables } = &self.listing;
        for path in logs.iter().chain(tables).chain(&self.manifest).chain([&current]) {
            let to = copy.join(files::name(path));
            let made = match self.cuts.iter().find(|(cut, _)| cut == path) {
                Some((_, length)) => copy_start(path, *length, &to),
                None => std::path::absolute(path).and_then(|path| symlink(path, to)),
            };
            made.map_err(StorageError::io)?;
        }
        let opened = options::open(copy, Access::ReadOnly);
        let db = opened.map_err(|error| self.blame_cut(error))?;
        let latest_write =
            WriteNumbers::check(&db).map_err(|error| self.blame_cut(error))?.latest();
        if self.synced_write > Some(latest_write)
            || (self.cuts_manifest() && self.needs_manifest_tail(&db, latest_write)?)
        {
            return Err(self.synced_data_is_lost());
        }
        Ok(db)
    }

    fn cuts_manifest(&self) -> bool {
        self.cuts.first().map(|(path, _)| path) == self.manifest.as_ref() && !self.is_empty()
    }

    /// RocksDB acts on a change to the manifest only once it is synced: then it uses a new family,
    /// or deletes the logs that new tables replace. It notices missing tables by itself.
    fn needs_manifest_tail(&self, db: &DB, latest_write: u64) -> Result<bool, StorageError> {
        let lacks_family = FAMILIES.iter().any(|family| db.cf_handle(family).is_none());
        if lacks_family && db.get(FORMAT_KEY)?.is_some() {
            return Ok(true);
        }
        let named: Vec<_> =
            db.live_files()?.iter().map(|table| files::number(table.name.as_ref())).collect();
        let mut is_newer = false;
        for path in self.listing.tables.iter().filter(|it| !named.contains(&files::number(it))) {
            let file = read(path)?;
            let table = Table::new(&file);
            if table.family == Some(FAMILIES[0]) {
                table.read(|key, value| {
                    is_newer |= write_numbers::number(key, value) > Some(latest_write)
                });
            }
        }
        Ok(is_newer)
    }

    fn blame_cut(&self, error: StorageError) -> StorageError {
        match error {
            StorageError::Corrupt(cause) => {
                StorageError::Corrupt(format!("{}; without that end: {cause}", self.place()))
            }
            other => other,
        }
    }

    fn synced_data_is_lost(&self) -> StorageError {
        StorageError::Corrupt(format!("{}, and synced writes are missing there", self.place()))
    }

    fn place(&self) -> String {
        self.cuts.first().map(|(path, length)| mismatch(path, *length)).unwrap_or_default()
    }
}

/// What the records of the logs show to have been synced. RocksDB begins no write while a synced
/// one is under way, so whatever follows such a write shows that it was completed.
#[derive(Default)]
struct Evidence {
    sequence: u64,
    /// The highest number of a write, whole or not.
    latest_write: u64,
    /// The highest number of a write whose sync had returned.
    synced_write: u64,
    /// Whether the last record's end is known.
    has_ended: bool,
    /// Whether a completion record was seen. All before it is synced:
    /// see `Database::write_completion`.
    has_completion: bool,
}

impl Evidence {
    fn add(&mut self, record: &Record) {
        // A value can hold what looks like a record, if it is a copy of some log.
        let sequence = batch::sequence(&record.bytes).filter(|it| *it > self.sequence);
        if self.has_ended || sequence.is_some() {
            self.synced_write = self.latest_write;
        }
        self.has_ended = record.has_end && (sequence.is_some() || record.fault.is_some());
        let Some(sequence) = sequence else { return };
        self.sequence = sequence;
        // A write's number comes second, after the hard state, and may be lost when that is not.
        let is_numbered =
            |put: batch::Put<'_>| (put.family, put.key) == (FAMILIES[0], HARD_STATE_KEY);
        if record.fault.is_some() && batch::puts(&record.bytes).next().is_some_and(is_numbered) {
            self.latest_write += 1;
        }
        for put in batch::puts(&record.bytes).take(2) {
            let is_default = put.family == FAMILIES[0];
            if let Some(number) = write_numbers::number(put.key, put.value).filter(|_| is_default) {
                self.synced_write = self.synced_write.max(number.saturating_sub(1));
                self.latest_write = self.latest_write.max(number);
            }
            let is_completion = (is_default && put.key == INDEXED_KEY)
                || (put.family == RETIRED && put.value == SWEPT);
            self.has_completion |= is_completion && record.fault.is_none();
        }
    }
}

fn cut_before(record: &Record, path: &Path) -> Result<(PathBuf, u64), StorageError> {
    let length = record.range.start as u64;
    match record.fault {
        Some(Fault::Torn) => Ok((path.into(), length)),
        _ => Err(StorageError::Corrupt(mismatch(path, length))),
    }
}

/// In RocksDB's words for damage that it finds itself, which operators search for.
fn mismatch(path: &Path, offset: u64) -> String {
    format!("Corruption: checksum mismatch in {} from byte {offset}", files::name(path))
}

fn read(path: &Path) -> Result<Vec<u8>, StorageError> {
    fs::read(path).map_err(|error| StorageError::Io(format!("{}: {error}", files::name(path))))
}

fn copy_start(from: &Path, length: u64, to: &Path) -> io::Result<()> {
    io::copy(&mut File::open(from)?.take(length), &mut File::create_new(to)?).map(drop)
}
