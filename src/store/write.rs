//! Sync before effect, as types: what a step reveals stays [`Held`] until its [`Write`] is
//! [`Synced`].

use super::{HardState, InstanceRecord, LogEntry};
use crate::{Identity, Name, WriteId};

/// Changes that must reach the disk together or not at all.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Batch {
    /// Replaces the stored hard state.
    pub ledger: HardState,
    /// Open instances to store or replace.
    pub open: Vec<(Name, InstanceRecord)>,
    /// Open instances to delete.
    pub closed: Vec<Name>,
    /// Entries to append, at consecutive positions.
    pub log: Vec<LogEntry>,
}

/// When the hard state and the log next need a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[must_use = "the writer has to be told"]
pub(crate) enum Urgency {
    Never,
    NextTick,
    Now,
}

/// A batch that the member waits for. It asks for no other until this one is [`Synced`].
#[derive(Debug)]
#[must_use = "the member releases nothing until the write is committed"]
pub struct Write {
    batch: Batch,
    cluster_id: Option<Identity>,
}

impl Write {
    pub(crate) fn new(batch: Batch) -> Self {
        Self { batch, cluster_id: None }
    }

    pub(crate) fn with_cluster_id(self, cluster_id: Option<Identity>) -> Self {
        Self { cluster_id, ..self }
    }

    /// The cluster's identity, in the one write that must store it together with the batch.
    pub fn cluster_id(&self) -> Option<Identity> {
        self.cluster_id
    }

    /// What will be written.
    pub fn batch(&self) -> &Batch {
        &self.batch
    }

    /// Runs `sync`, which must return `Ok` only once the batch would survive a power cut.
    ///
    /// After an error the batch may or may not be on disk. There is no retry: drop the member.
    pub fn commit<E>(self, sync: impl FnOnce(&Batch) -> Result<(), E>) -> Result<Synced, E> {
        sync(&self.batch)?;
        Ok(Synced(self))
    }
}

/// Proof that a batch is on disk. Only [`Write::commit`] makes one.
#[derive(Debug)]
pub struct Synced(Write);

impl Synced {
    /// What was written.
    pub fn batch(&self) -> &Batch {
        &self.0.batch
    }

    pub(crate) fn cluster_id(&self) -> Option<Identity> {
        self.0.cluster_id
    }

    pub(crate) fn into_batch(self) -> Batch {
        self.0.batch
    }
}

/// Effects that nothing can read until their write is synced.
#[derive(Debug)]
pub(crate) struct Held<T> {
    until: WriteId,
    effects: T,
}

impl<T> Held<T> {
    pub fn until(write: &Write, effects: T) -> Self {
        Self { until: write.batch.ledger.lineage.latest(), effects }
    }

    pub fn release(self, synced: &Synced) -> T {
        assert_eq!(
            self.until,
            synced.batch().ledger.lineage.latest(),
            "the proof is of another write"
        );
        self.effects
    }
}
