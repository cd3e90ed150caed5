//! The names that release 0.1.0 gave to public items, so that its programs keep compiling.

use tokio::sync::watch;
use yolmt_core::HardState;

// Not a type alias, through which the variants could not be imported.
#[doc(hidden)]
pub use crate::api::EncodedResponse as Reply;
use crate::{
    api::ResponseBody,
    engine::{CallError, Engine},
    storage::{DirectoryOwner, Reader, StorageError, Store},
};

#[doc(hidden)]
#[deprecated(note = "renamed to `ResponseBody`")]
pub type ReplyBody = ResponseBody;

#[doc(hidden)]
#[deprecated(note = "renamed to `DirectoryOwner`")]
pub type Charter = DirectoryOwner;

#[doc(hidden)]
impl Engine {
    #[deprecated(note = "renamed to `reader`")]
    pub fn archive(&self) -> Result<Reader, CallError> {
        self.reader()
    }

    #[deprecated(note = "renamed to `durable_position`")]
    pub fn log_head(&self) -> watch::Receiver<u64> {
        self.durable_position()
    }
}

#[doc(hidden)]
impl Store {
    #[deprecated(note = "renamed to `hard_state`")]
    pub fn ledger(&self) -> Result<HardState, StorageError> {
        self.hard_state()
    }

    #[deprecated(note = "renamed to `maintain_index`")]
    pub fn tend_index(&self) -> Result<bool, StorageError> {
        self.maintain_index()
    }
}
