//! Why a member stops.

use std::path::{Path, PathBuf};

use yolmt_core::Halt;

use crate::storage::StorageError;

/// Why a member cannot start or go on. Each message is one line.
#[derive(Debug, Clone, thiserror::Error)]
#[allow(missing_docs)]
pub enum EngineError {
    #[error("data directory {} {cause}", path.display())]
    Storage { path: PathBuf, cause: StorageError },
    #[error("{0}")]
    Halted(Halt),
    #[error("internal error: {0}")]
    Internal(String),
}

impl EngineError {
    /// Turns a fault of the data directory at `path` into an error that names it.
    pub(super) fn storage(path: &Path) -> impl Fn(StorageError) -> Self {
        move |cause| Self::Storage { path: path.into(), cause }
    }
}
