//! How far the member has come, for those who wait for it. The driver sets it.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Release},
};

use parking_lot::Mutex;
use tokio::{sync::watch, time::Instant};
use yolmt_core::{NotReady, Rejection, chain::ChainRejection};

/// The readiness for code that acts on it, where [`Progress::readiness`] has it in words.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Condition {
    pub not_ready: Option<NotReady>,
    /// When it last changed, if it has.
    pub since: Option<Instant>,
}

pub(super) struct Progress {
    readiness: watch::Sender<Result<(), String>>,
    condition: watch::Sender<Condition>,
    /// Whether the member has just started or is catching up, and will soon hold more.
    is_behind: watch::Sender<bool>,
    durable_position: watch::Sender<u64>,
    /// No client has been shown a decision that lies beyond this position of the log.
    shown_position: AtomicU64,
    chain_support: Mutex<Result<(), ChainRejection>>,
}

impl Progress {
    pub fn new(durable_position: u64) -> Self {
        Self {
            readiness: watch::Sender::new(Err(
                "waiting for the algorithm to describe itself".into()
            )),
            condition: watch::Sender::new(Condition {
                not_ready: Some(NotReady::Algorithm),
                since: None,
            }),
            is_behind: watch::Sender::new(false),
            durable_position: watch::Sender::new(durable_position),
            shown_position: AtomicU64::new(0),
            chain_support: Mutex::new(Err(Rejection::Stalled.into())),
        }
    }

    pub fn readiness(&self) -> watch::Receiver<Result<(), String>> {
        self.readiness.subscribe()
    }

    pub fn set_readiness(&self, readiness: Result<(), String>) {
        self.readiness.send_modify(|published| *published = readiness);
    }

    pub fn condition(&self) -> watch::Receiver<Condition> {
        self.condition.subscribe()
    }

    pub fn set_condition(&self, condition: Condition) {
        self.condition.send_replace(condition);
    }

    pub fn durable_position(&self) -> watch::Receiver<u64> {
        self.durable_position.subscribe()
    }

    pub fn set_durable_position(&self, position: u64) {
        self.durable_position
            .send_if_modified(|published| std::mem::replace(published, position) != position);
    }

    pub fn set_behind(&self, is_behind: bool) {
        self.is_behind.send_replace(is_behind);
    }

    pub fn set_shown_position(&self, position: u64) {
        self.shown_position.store(position, Release);
    }

    pub fn chain_support(&self) -> Result<(), ChainRejection> {
        self.chain_support.lock().clone()
    }

    pub fn set_chain_support(&self, support: Result<(), ChainRejection>) {
        *self.chain_support.lock() = support;
    }

    /// Resolves once all that has been shown so far is on disk.
    pub async fn settled(&self) {
        let shown = self.shown_position.load(Acquire);
        // The sender lives in self, so the wait cannot fail.
        drop(self.durable_position().wait_for(|durable| *durable >= shown).await);
    }

    /// Resolves once the member is not behind.
    pub async fn caught_up(&self) {
        // The sender lives in self, so the wait cannot fail.
        drop(self.is_behind.subscribe().wait_for(|is_behind| !is_behind).await);
    }
}
