//! Holds a member's directory, and notices when it or its files are taken away.
//!
//! Writes to a deleted file succeed, and so do their syncs, so RocksDB itself notices nothing.

use std::{
    fs::{self, File, Metadata, TryLockError},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use nix::{
    errno::Errno,
    fcntl::{FcntlArg, fcntl},
    libc,
};
use parking_lot::Mutex;
use rocksdb::DB;

use super::{
    StorageError,
    files::{self, Listing},
};

pub(super) struct Directory {
    path: PathBuf,
    handle: File,
    /// The newest write-ahead log, as it was last seen.
    log: Mutex<Option<(PathBuf, Metadata)>>,
    /// The files at the last check.
    checked: Mutex<Listing>,
}

impl Directory {
    /// Creates the directory if need be, and keeps other members of this release out of it.
    pub fn claim(path: &Path) -> Result<Self, StorageError> {
        let handle = fs::create_dir_all(path).and_then(|()| File::open(path));
        let handle = handle.map_err(StorageError::io)?;
        // Not every file system can lock a directory. RocksDB's own lock works on all.
        if let Err(TryLockError::WouldBlock) = handle.try_lock() {
            return Err(StorageError::Locked);
        }
        Ok(Self { path: path.into(), handle, log: Mutex::default(), checked: Mutex::default() })
    }

    /// Takes RocksDB's lock. Drop it before RocksDB opens: closing any handle of a file ends all of
    /// this process's locks on it.
    pub fn lock_database(&self) -> Result<File, StorageError> {
        let file = File::options().append(true).create(true).open(self.path.join("LOCK"));
        let file = file.map_err(StorageError::io)?;
        let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
        let lock = libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 };
        match fcntl(&file, FcntlArg::F_SETLK(&lock)) {
            Ok(_) => Ok(file),
            Err(Errno::EAGAIN | Errno::EACCES) => Err(StorageError::Locked),
            Err(error) => Err(StorageError::io(error.into())),
        }
    }

    /// Runs `write`, which appends at least `size_bytes` to the log, and makes sure that a restart
    /// would find them. That mostly costs one `stat`.
    pub fn check_write(
        &self,
        size_bytes: usize,
        write: impl FnOnce() -> Result<(), StorageError>,
    ) -> Result<(), StorageError> {
        let before = self.log.lock().clone();
        write().map_err(|error| self.check_path().err().map_or(error, StorageError::io))?;
        let mut log = self.log.lock();
        if let Some((path, before)) = &before
            && let Ok(now) = fs::metadata(path)
            && is_same_file(before, &now)
            && now.len() >= before.len() + size_bytes as u64
        {
            *log = Some((path.clone(), now));
            return Ok(());
        }
        // Then RocksDB has begun a newer log, unless something is wrong.
        self.find_log(&mut log).map_err(StorageError::io)?;
        match (before, &*log) {
            (Some((before, _)), Some((newest, _))) if before == *newest => {
                Err(StorageError::io(taken("its newest .log file was deleted")))
            }
            _ => Ok(()),
        }
    }

    /// Checks that every file which a restart needs is in its place.
    pub fn check(&self, db: &DB) -> Result<(), StorageError> {
        let is_out_of_handles =
            |error: &io::Error| matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE));
        // On a copy, so that no write waits for the listing.
        let mut log = self.log.lock().clone();
        let listing = match self.find_log(&mut log) {
            Err(error) if is_out_of_handles(&error) => return Ok(()),
            listing => listing.map_err(StorageError::io)?,
        };
        let number = |log: &Option<(PathBuf, _)>| files::number(&log.as_ref()?.0);
        let mut shared = self.log.lock();
        if number(&log) > number(&shared) {
            *shared = log;
        }
        drop(shared);
        // RocksDB may replace the manifest between a look at `CURRENT` and one at the file.
        let manifest = files::manifest(&self.path).or_else(|_| files::manifest(&self.path));
        if manifest.is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            return Err(StorageError::io(taken("its CURRENT or MANIFEST file was deleted")));
        }
        let mut checked = self.checked.lock();
        if *checked != listing {
            let live = || Ok::<_, StorageError>(db.live_files()?.into_iter().map(|it| it.name));
            let is_gone = |name: &String| {
                matches!(fs::exists(self.path.join(name.trim_start_matches('/'))), Ok(false))
            };
            let gone: Vec<_> = live()?.filter(is_gone).collect();
            // A table that a compaction has deleted meanwhile is no longer live.
            if let Some(name) = live()?.find(|name| gone.contains(name)) {
                let what = format!("its file {} was deleted", files::name(name.as_ref()));
                return Err(StorageError::io(taken(&what)));
            }
            *checked = listing;
        }
        Ok(())
    }

    fn check_path(&self) -> io::Result<()> {
        let held = self.handle.metadata();
        match (held, fs::metadata(&self.path)) {
            (Ok(held), Ok(found)) if is_same_file(&held, &found) => Ok(()),
            (_, Ok(_)) => Err(taken("it was replaced")),
            (_, Err(error)) if error.kind() == io::ErrorKind::NotFound => {
                Err(taken("it was deleted or moved"))
            }
            (_, Err(error)) => Err(error),
        }
    }

    /// Moves `log` on to the newest log, which must be the same file or a later one.
    fn find_log(&self, log: &mut Option<(PathBuf, Metadata)>) -> io::Result<Listing> {
        let mut look = || {
            self.check_path()?;
            let listing = Listing::read(&self.path)?;
            let gone = || taken("its newest .log file was deleted or replaced");
            let newest = listing.logs.last().ok_or_else(gone)?;
            let now = fs::metadata(newest).map_err(|_| gone())?;
            let follows = log.as_ref().is_none_or(|(path, before)| {
                files::number(newest) > files::number(path)
                    || (newest == path && is_same_file(before, &now) && now.len() >= before.len())
            });
            *log = Some(follows.then(|| (newest.clone(), now)).ok_or_else(gone)?);
            Ok(listing)
        };
        // RocksDB may replace the log during one look.
        look().or_else(|_: io::Error| look())
    }
}

fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

fn taken(what: &str) -> io::Error {
    io::Error::other(format!("{what} while the member ran, so a restart would lack its writes"))
}
