//! Values to propose in a trial step.

use bytes::Bytes;
use tokio::sync::watch;
use yolmt_core::{EntryPayload, StoredLog};

use crate::storage::Reader;

pub(super) struct TrialValues {
    reader: Reader,
    durable_position: watch::Receiver<u64>,
    /// The entries up to here are of earlier runs, and perhaps of another algorithm.
    first_position: u64,
}

impl TrialValues {
    pub fn new(reader: Reader, durable_position: watch::Receiver<u64>) -> Self {
        let first_position = *durable_position.borrow();
        Self { reader, durable_position, first_position }
    }

    /// The newest log entry's value, if that is a decision of this run. The algorithm has accepted
    /// it before, so only a broken server fails on it.
    pub async fn decided(&self) -> Option<Bytes> {
        let (reader, last) = (self.reader.clone(), *self.durable_position.borrow());
        let before = last.checked_sub(1).filter(|before| *before >= self.first_position)?;
        let page =
            tokio::task::spawn_blocking(move || StoredLog::log(&reader, before, last, 1)).await;
        match page.ok()?.ok()?.entries.pop()?.fact {
            EntryPayload::Decision { value, .. } => Some(value),
            EntryPayload::Retirement(_) => None,
        }
    }

    /// A value that the algorithm may be right to refuse. It is new each time, so that no earlier
    /// failure is remembered for it.
    pub fn made_up() -> Bytes {
        fastrand::u32(..).to_string().into()
    }
}
