//! Drives the core: it brings events in and carries effects out, and decides nothing itself.
//!
//! Async tasks put events into the inbox. The [`driver`] feeds them to the member, and does all
//! that blocks on RocksDB, apart from the background work of [`maintenance`]. Each part keeps its
//! state private, and its fields list the other parts that it may use. [`startup`] connects them.

mod busy_poller;
mod config;
mod driver;
mod error;
mod inspector;
mod maintenance;
mod progress;
mod remote_steps;
mod report;
mod startup;
mod supervisor;
mod sweep_queue;
mod trial_values;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

pub use config::{AlgorithmSource, EngineConfig};
pub use error::EngineError;
pub(crate) use progress::Condition;
use tokio::sync::{oneshot, watch};
use yolmt_core::{
    Identity, Member, Name, Outcome, Rejection, Request, StoredLog,
    algorithm::Blob,
    chain::{Answer, ChainRejection, ChainRequest},
};
use yolmt_proto::v1::GetStatusResponse;

use self::{inspector::Inspector, progress::Progress, report::Reporter, supervisor::Supervisor};
pub use crate::inbox::{CallError, ChainCallError};
use crate::{
    inbox::{Event, EventSender},
    local_member::LocalMember,
    peer::Peers,
    storage::{Reader, Store},
};

/// How long a shutdown waits for the last write and for RocksDB's background work.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// A running member. Clones are handles to the same one.
#[derive(Clone)]
pub struct Engine(Arc<Handles>);

/// The parts that the methods of [`Engine`] pass their work to.
struct Handles {
    local: Arc<LocalMember>,
    events: EventSender,
    last_call: AtomicU64,
    progress: Arc<Progress>,
    reader: Reader,
    store: Arc<Store>,
    peers: Arc<Peers>,
    reporter: Arc<Reporter>,
    inspector: Inspector,
    supervisor: Arc<Supervisor>,
}

/// Tells the driver of a call that was given up.
struct CancelOnDrop<'a>(&'a EventSender, u64);

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        self.0.push_for_next_tick(Event::Cancel(self.1));
    }
}

impl Engine {
    /// Runs independent requests, and returns their outcomes in order. The first rejection fails
    /// the call. Dropping the future frees its waiters.
    pub async fn call(&self, requests: Vec<Request>) -> Result<Vec<Outcome>, CallError> {
        self.check_running()?;
        let (id, (responder, result)) =
            (self.0.last_call.fetch_add(1, Relaxed), oneshot::channel());
        self.0.events.push_call(id, requests, responder)?;
        let cancel = CancelOnDrop(&self.0.events, id);
        let result = result.await;
        std::mem::forget(cancel);
        result.unwrap_or(Err(CallError::STOPPING)).map(|(outcomes, _loaded)| outcomes)
    }

    /// Reads or writes a key, a lock or a log. Dropping the future gives up a place in a lock's
    /// queue; any other write may still be applied.
    pub async fn call_chain(&self, request: ChainRequest) -> Result<Answer, ChainCallError> {
        self.check_running()?;
        let (id, (responder, result)) =
            (self.0.last_call.fetch_add(1, Relaxed), oneshot::channel());
        self.0.events.push_chain_call(id, request, responder)?;
        let cancel = CancelOnDrop(&self.0.events, id);
        let result = result.await;
        std::mem::forget(cancel);
        Ok(result.map_err(|_| CallError::STOPPING)??)
    }

    /// Whether every member is known to support keys, locks and logs.
    pub fn chain_support(&self) -> Result<(), ChainRejection> {
        self.0.progress.chain_support()
    }

    fn check_running(&self) -> Result<(), CallError> {
        let unknown =
            CallError::Unavailable("this member is waiting for its algorithm; try another");
        self.0.local.algorithm().map(drop).ok_or(unknown)
    }

    /// This member, and what it knows of the others.
    pub async fn status(&self) -> Result<GetStatusResponse, CallError> {
        Arc::clone(&self.0.reporter).status().await
    }

    /// Shows `look` the member and its stored decisions. The member waits meanwhile.
    pub(crate) async fn look<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Member, &dyn StoredLog) -> T + Send + 'static,
    ) -> Result<T, CallError> {
        self.check_running()?;
        let reader = self.0.reader.clone();
        self.0.inspector.look(move |member| look(member, &reader)).await
    }

    /// The algorithm's text for each blob, which may quote values, or why it does not answer.
    pub(crate) async fn describe(&self, blobs: Vec<Blob>) -> Result<Vec<Option<String>>, String> {
        self.0.inspector.describe(blobs).await
    }

    /// Whether the member is ready, or why it is not.
    pub fn readiness(&self) -> watch::Receiver<Result<(), String>> {
        self.0.progress.readiness()
    }

    /// The same, for code that acts on the reason.
    pub(crate) fn condition(&self) -> watch::Receiver<Condition> {
        self.0.progress.condition()
    }

    /// The stored decisions, once the member has joined.
    pub fn reader(&self) -> Result<Reader, CallError> {
        self.check_running()?;
        if self.0.local.has_joined() {
            Ok(self.0.reader.clone())
        } else {
            Err(CallError::Rejected(Rejection::Joining))
        }
    }

    /// The last position of the log on disk.
    pub fn durable_position(&self) -> watch::Receiver<u64> {
        self.0.progress.durable_position()
    }

    /// Resolves once the disk holds every decision that this member has given a client so far.
    pub async fn settled(&self) {
        self.0.progress.settled().await;
    }

    /// Resolves unless the member is about to copy decisions that it has missed.
    pub async fn caught_up(&self) {
        self.0.progress.caught_up().await;
    }

    /// The data directory's identity.
    pub fn identity(&self) -> Identity {
        self.0.local.identity
    }

    /// The cluster's identity, once this member has it.
    pub fn cluster_id(&self) -> Option<Identity> {
        self.0.local.cluster_id()
    }

    /// The retirement on disk that covers `name`.
    pub fn retired_prefix_of(&self, name: &str) -> Option<Name> {
        self.0.reader.retired_prefix_of(name)
    }

    /// Resolves when the member cannot go on.
    pub async fn failed(&self) -> EngineError {
        self.0.supervisor.failed().await
    }

    /// Ends all calls, stores what has been learned, and stops. A disk that hangs is left behind.
    pub async fn shutdown(&self) {
        let stopped = async {
            self.0.supervisor.shut_down().await;
            let (store, (done, closed)) = (Arc::clone(&self.0.store), oneshot::channel());
            std::thread::spawn(move || {
                store.close();
                done.send(())
            });
            closed.await
        };
        if tokio::time::timeout(SHUTDOWN_TIMEOUT, stopped).await.is_err() {
            tracing::warn!("stopping without waiting for the disk");
        }
    }
}

impl From<Engine> for Arc<Peers> {
    fn from(engine: Engine) -> Self {
        Arc::clone(&engine.0.peers)
    }
}
