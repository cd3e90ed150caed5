//! Why a data directory cannot be used.

use std::fmt::Display;

use rocksdb::ErrorKind;

/// A fault of the data directory. Each message reads well after "data directory PATH ".
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum StorageError {
    #[error("is locked by another process; stop that one or choose another --data-dir")]
    Locked,
    #[error("belongs to member {stored}, but --id is {given}")]
    OtherMember { stored: u32, given: u32 },
    #[error("belongs to cluster {stored:?}, but --cluster is {given:?}")]
    OtherCluster { stored: String, given: String },
    #[error(
        "belongs to a cluster of {stored} members, but --members lists {given}; \
         to change the size, export and import into a new cluster"
    )]
    OtherSize { stored: u32, given: u32 },
    #[error(
        "has open instances of algorithm {stored}, but the algorithm is now {given}; \
         go back to the first until they are decided"
    )]
    OtherAlgorithm { stored: String, given: String },
    #[error("has format version {0}, which this release cannot read; upgrade yolmt")]
    UnknownFormat(u32),
    #[error("holds no yolmt database")]
    NotOurs,
    #[error("is refused for good, because {0}")]
    Condemned(String),
    #[error(
        "is corrupt ({0}); if all other members are healthy, wipe it and let the member rejoin; \
         otherwise keep it, and read it with `yolmt export --data-dir DIR --salvage`"
    )]
    Corrupt(String),
    #[error(
        "failed a write or sync ({0}); nothing of it was acknowledged; mend the disk and restart"
    )]
    WriteFailed(String),
    #[error("cannot be used: {0}")]
    Io(String),
}

impl StorageError {
    pub(super) fn write_failed(error: rocksdb::Error) -> Self {
        Self::WriteFailed(error.into_string())
    }

    pub(super) fn io(error: std::io::Error) -> Self {
        Self::Io(error.to_string())
    }

    pub(super) fn corrupt(what: &str, cause: impl Display) -> Self {
        Self::Corrupt(format!("bad {what}: {cause}"))
    }
}

impl From<rocksdb::Error> for StorageError {
    fn from(error: rocksdb::Error) -> Self {
        let message = error.as_ref().replace(char::is_control, " ");
        match error.kind() {
            ErrorKind::Corruption => Self::Corrupt(message),
            // RocksDB has no error code for this. The wordings are those of another process's lock
            // and of this one's.
            ErrorKind::IOError
                if message.contains("While lock file") || message.contains("lock hold by") =>
            {
                Self::Locked
            }
            _ => Self::Io(message),
        }
    }
}
