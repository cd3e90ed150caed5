//! Drives the core: it brings events in and carries effects out, and decides nothing itself.
//!
//! Async tasks put events into the [`inbox`]. The [`driver`] threads feed them to the member, and
//! do all that blocks on RocksDB, apart from the [`janitor`]'s background work.

mod algorithm;
mod algorithm_change;
mod calls;
mod clock;
mod driver;
mod inbox;
mod janitor;
mod report;
mod vigil;

use std::{
    path::PathBuf,
    sync::{
        Arc, OnceLock,
        atomic::{
            AtomicBool, AtomicU64,
            Ordering::{Acquire, Relaxed},
        },
    },
    time::Duration,
};

pub use calls::CallError;
pub(crate) use inbox::Event;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use yolmt_core::{
    Capacity, Halt, Identity, MemberId, Name, Outcome, Pacing, Rejection, Request, Status,
    algorithm::{Algorithm, Description},
};
use yolmt_proto::v1::GetStatusResponse;

use self::{clock::Clock, driver::Driver, inbox::Inbox, janitor::Chores, vigil::Vigil};
use crate::{
    metrics::Metrics,
    peer::{self, Dialer, Peers},
    remote::RemoteAlgorithm,
    storage::{DirectoryOwner, Reader, StorageError, Store},
};

/// How long a shutdown waits for the last write and for RocksDB's background work.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// A member's settings.
pub struct EngineConfig {
    /// This member.
    pub id: MemberId,
    /// The cluster's name.
    pub cluster: String,
    /// Every member's peer address, as `host:port`, in order of id.
    pub addresses: Vec<String>,
    /// The data directory.
    pub data_dir: PathBuf,
    /// When steps happen.
    pub pacing: Pacing,
    /// The length of a tick.
    pub tick_interval: Duration,
    /// How long to poll for the next step of a lone decision.
    pub busy_poll: Duration,
    /// The narrowest window of the eager detector.
    pub suspect_after_ticks: u32,
    /// The limits for clients.
    pub capacity: Capacity,
    /// The size that the data directory should stay under.
    pub quota_bytes: u64,
    /// The black box.
    pub algorithm: AlgorithmSource,
}

impl EngineConfig {
    pub(crate) fn member_count(&self) -> u32 {
        self.addresses.len() as u32
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = MemberId> + use<> {
        let id = self.id;
        MemberId::all(self.member_count()).filter(move |member| *member != id)
    }

    pub(crate) fn storage_error(&self, cause: StorageError) -> EngineError {
        EngineError::Storage { path: self.data_dir.clone(), cause }
    }
}

/// Where the algorithm's steps are taken.
pub enum AlgorithmSource {
    /// In this process.
    BuiltIn(&'static dyn Algorithm),
    /// Behind `AlgorithmService`.
    Remote(RemoteAlgorithm),
}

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

/// What the tasks and threads of one member share.
pub(crate) struct Shared {
    pub config: EngineConfig,
    pub metrics: Arc<Metrics>,
    pub identity: Identity,
    /// A random number for this run.
    pub incarnation: u64,
    /// Set once the algorithm has described itself and the member runs.
    pub description: OnceLock<Description>,
    pub joined: AtomicBool,
    pub peers: Peers,
    pub inbox: Inbox,
    pub clock: Clock,
    pub stopping: CancellationToken,
    store: Store,
    reader: Reader,
    driver: Mutex<Option<Driver>>,
    /// Served while the driver is busy.
    last_status: Mutex<Option<Status>>,
    wants_status: AtomicBool,
    status_turn: Arc<tokio::sync::Mutex<()>>,
    chores: Chores,
    vigil: Vigil,
    threads: TaskTracker,
    last_call: AtomicU64,
    readiness: watch::Sender<Result<(), String>>,
    /// Whether the member has just started or is catching up, and will soon hold more.
    is_behind: watch::Sender<bool>,
    log_head: watch::Sender<u64>,
    shown_through: Arc<AtomicU64>,
    failure: watch::Sender<Option<EngineError>>,
}

impl Shared {
    /// Stops the member for good. The first cause is the one that is reported.
    pub fn fail(&self, error: EngineError) {
        self.failure
            .send_if_modified(|failure| failure.is_none() && failure.replace(error).is_none());
        self.stop("the member has failed");
    }

    fn stop(&self, reason: &str) {
        self.stopping.cancel();
        self.readiness.send_modify(|readiness| *readiness = Err(reason.into()));
        self.inbox.close();
        self.chores.wake();
    }

    /// Runs `work` on a thread that shutdown waits for, and whose failure stops the member.
    fn spawn(
        self: &Arc<Self>,
        name: &str,
        work: fn(&Self) -> Result<(), EngineError>,
    ) -> Result<(), EngineError> {
        let (shared, token) = (Arc::clone(self), self.threads.token());
        let run = move || {
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&shared)));
            if let Err(error) =
                result.unwrap_or_else(|_| Err(EngineError::Internal("a thread panicked".into())))
            {
                shared.fail(error);
            }
            drop(token);
        };
        let spawned = std::thread::Builder::new().name(name.into()).spawn(run);
        spawned
            .map(drop)
            .map_err(|error| EngineError::Internal(format!("cannot start a thread: {error}")))
    }
}

/// A running member. Clones are handles to the same one.
#[derive(Clone)]
pub struct Engine(pub(crate) Arc<Shared>);

impl Engine {
    /// Opens the data directory, and starts the threads, the ticks and the links to the peers.
    /// Call it inside the runtime.
    pub fn start(
        config: EngineConfig,
        dialer: Arc<dyn Dialer>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, EngineError> {
        let owner = DirectoryOwner {
            cluster: config.cluster.clone(),
            member: config.id.0,
            member_count: config.member_count(),
        };
        let opened = Store::open(&config.data_dir, &owner)
            .and_then(|store| Ok((store.hard_state()?, store)));
        let (ledger, store) = opened.map_err(|cause| config.storage_error(cause))?;
        let shared = Arc::new(Shared {
            identity: ledger.identity,
            incarnation: getrandom::u64()
                .map_err(|error| EngineError::Internal(format!("no random seed: {error}")))?,
            description: OnceLock::new(),
            joined: AtomicBool::new(ledger.joined),
            peers: Peers::new(&config, &metrics),
            inbox: Inbox::default(),
            clock: Clock::new(),
            stopping: CancellationToken::new(),
            reader: store.reader(),
            store,
            driver: Mutex::new(None),
            last_status: Mutex::new(None),
            wants_status: AtomicBool::new(false),
            status_turn: Arc::default(),
            chores: Chores::default(),
            vigil: Vigil::new(config.busy_poll),
            threads: TaskTracker::new(),
            last_call: AtomicU64::new(0),
            readiness: watch::Sender::new(Err(
                "waiting for the algorithm to describe itself".into()
            )),
            is_behind: watch::Sender::new(false),
            log_head: watch::Sender::new(ledger.log_head),
            shown_through: Arc::default(),
            failure: watch::Sender::new(None),
            config,
            metrics,
        });
        report::install(&shared);
        janitor::begin_scrub(&shared)?;
        shared.chores.sweep(
            shared.store.sweeper().unswept().map_err(|cause| shared.config.storage_error(cause))?,
        );
        match &shared.config.algorithm {
            AlgorithmSource::BuiltIn(algorithm) => {
                let description = algorithm.describe(shared.config.member_count());
                run_member(&shared, description, algorithm::Stepper::BuiltIn(*algorithm), dialer)?;
            }
            AlgorithmSource::Remote(remote) => {
                let task = algorithm::run_remote(Arc::clone(&shared), remote.clone(), dialer);
                tokio::spawn(shared.stopping.clone().run_until_cancelled_owned(task));
            }
        }
        Ok(Self(shared))
    }

    /// Runs independent requests, and returns their outcomes in order. The first rejection fails
    /// the call. Dropping the future frees its waiters.
    pub async fn call(&self, requests: Vec<Request>) -> Result<Vec<Outcome>, CallError> {
        /// Tells the driver of a call that was given up.
        struct Pending<'a>(&'a Inbox, u64);
        impl Drop for Pending<'_> {
            fn drop(&mut self) {
                self.0.push_for_next_tick(Event::Cancel(self.1));
            }
        }
        self.check_running()?;
        let (id, (reply, result)) = (self.0.last_call.fetch_add(1, Relaxed), oneshot::channel());
        self.0.inbox.push_call(id, requests, reply)?;
        let pending = Pending(&self.0.inbox, id);
        let result = result.await;
        std::mem::forget(pending);
        result.unwrap_or(Err(CallError::STOPPING)).map(|(outcomes, _loaded)| outcomes)
    }

    fn check_running(&self) -> Result<(), CallError> {
        let unknown =
            CallError::Unavailable("this member is waiting for its algorithm; try another");
        self.0.description.get().map(drop).ok_or(unknown)
    }

    /// This member, and what it knows of the others.
    pub async fn status(&self) -> Result<GetStatusResponse, CallError> {
        // It waits for the driver and walks the open instances, so callers take turns off the
        // async threads.
        let (turn, shared) =
            (Arc::clone(&self.0.status_turn).lock_owned().await, Arc::clone(&self.0));
        let reported = tokio::task::spawn_blocking(move || (report::status(&shared), turn).0);
        reported.await.map_err(|_| CallError::STOPPING)
    }

    /// Whether the member is ready, or why it is not.
    pub fn readiness(&self) -> watch::Receiver<Result<(), String>> {
        self.0.readiness.subscribe()
    }

    /// The stored decisions, once the member has joined.
    pub fn reader(&self) -> Result<Reader, CallError> {
        self.check_running()?;
        if self.0.joined.load(Relaxed) {
            Ok(self.0.reader.clone())
        } else {
            Err(CallError::Rejected(Rejection::Joining))
        }
    }

    /// The last position of the log on disk.
    pub fn durable_position(&self) -> watch::Receiver<u64> {
        self.0.log_head.subscribe()
    }

    /// Resolves once the archive holds every decision that this member has given a client so far.
    pub async fn settled(&self) {
        let shown = self.0.shown_through.load(Acquire);
        // The sender lives in self, so the wait cannot fail.
        drop(self.durable_position().wait_for(|head| *head >= shown).await);
    }

    /// Resolves unless the member is about to copy decisions that it has missed.
    pub async fn caught_up(&self) {
        // The sender lives in self, so the wait cannot fail.
        drop(self.0.is_behind.subscribe().wait_for(|is_behind| !is_behind).await);
    }

    /// The data directory's identity.
    pub fn identity(&self) -> Identity {
        self.0.identity
    }

    /// The retirement on disk that covers `name`.
    pub fn retired_prefix_of(&self, name: &str) -> Option<Name> {
        self.0.reader.retired_prefix_of(name)
    }

    /// Resolves when the member cannot go on.
    pub async fn failed(&self) -> EngineError {
        let mut failure = self.0.failure.subscribe();
        let failure =
            failure.wait_for(Option::is_some).await.ok().and_then(|failure| failure.clone());
        failure.expect("the sender lives in self, and the value is set")
    }

    /// Ends all calls, stores what has been learned, and stops. A disk that hangs is left behind.
    pub async fn shutdown(&self) {
        self.0.stop("the member is shutting down");
        self.0.threads.close();
        let stopped = async {
            self.0.threads.wait().await;
            let (shared, (done, closed)) = (Arc::clone(&self.0), oneshot::channel());
            std::thread::spawn(move || {
                shared.store.close();
                done.send(())
            });
            closed.await
        };
        if tokio::time::timeout(SHUTDOWN_TIMEOUT, stopped).await.is_err() {
            tracing::warn!("stopping without waiting for the disk");
        }
    }
}

/// Loads the member and starts all that runs it.
fn run_member(
    shared: &Arc<Shared>,
    description: Description,
    stepper: algorithm::Stepper,
    dialer: Arc<dyn Dialer>,
) -> Result<(), EngineError> {
    *shared.driver.lock() = Some(Driver::load(shared, &description, stepper)?);
    shared.description.get_or_init(|| description);
    shared.metrics.algorithm_up.set(1);
    // While one driver thread syncs, the other computes the next step.
    shared.spawn("yolmt-driver", driver::run)?;
    shared.spawn("yolmt-driver", driver::run)?;
    shared.spawn("yolmt-sweep", janitor::sweep)?;
    shared.spawn("yolmt-tend", janitor::tend)?;
    let until_stopped = || shared.stopping.clone();
    tokio::spawn(until_stopped().run_until_cancelled_owned(tick(Arc::clone(shared))));
    tokio::spawn(until_stopped().run_until_cancelled_owned(attend(Arc::clone(shared))));
    let polling = Arc::clone(shared);
    tokio::spawn(
        until_stopped().run_until_cancelled_owned(async move { polling.vigil.run().await }),
    );
    for peer in shared.config.peers() {
        let link = peer::keep_linked(Arc::clone(shared), peer, Arc::clone(&dialer));
        tokio::spawn(until_stopped().run_until_cancelled_owned(link));
    }
    Ok(())
}

async fn attend(shared: Arc<Shared>) {
    loop {
        shared.inbox.batch_arrived().await;
        driver::attend(&shared);
    }
}

async fn tick(shared: Arc<Shared>) {
    let tick = || {
        shared.inbox.tick();
        driver::attend(&shared);
    };
    shared.clock.run(shared.config.tick_interval, tick).await
}
