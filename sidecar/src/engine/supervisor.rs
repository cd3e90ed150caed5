//! Starts a member's threads and tasks, and stops them all when one fails.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
};

use tokio::sync::watch;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{EngineError, progress::Progress, sweep_queue::SweepQueue};
use crate::inbox::Inbox;

pub(super) struct Supervisor {
    stopping: CancellationToken,
    threads: TaskTracker,
    failure: watch::Sender<Option<EngineError>>,
    // Threads and clients wait on these, so each must be told of a stop.
    progress: Arc<Progress>,
    inbox: Arc<Inbox>,
    sweeps: Arc<SweepQueue>,
}

impl Supervisor {
    pub fn new(progress: Arc<Progress>, inbox: Arc<Inbox>, sweeps: Arc<SweepQueue>) -> Self {
        let (stopping, threads) = (CancellationToken::new(), TaskTracker::new());
        Self { stopping, threads, failure: watch::Sender::new(None), progress, inbox, sweeps }
    }

    /// Cancelled when the member stops.
    pub fn stopping(&self) -> CancellationToken {
        self.stopping.clone()
    }

    /// Runs `work` on a thread that shutdown waits for, and whose failure stops the member.
    pub fn spawn_thread(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce() -> Result<(), EngineError> + Send + 'static,
    ) -> Result<(), EngineError> {
        let (supervisor, token) = (Arc::clone(self), self.threads.token());
        let run = move || {
            crate::storage::prepare_thread();
            let panicked = |_| Err(EngineError::Internal("a thread panicked".into()));
            if let Err(error) = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(panicked) {
                supervisor.fail(error);
            }
            drop(token);
        };
        let spawned = std::thread::Builder::new().name(name.into()).spawn(run);
        spawned
            .map(drop)
            .map_err(|error| EngineError::Internal(format!("cannot start a thread: {error}")))
    }

    /// Runs `task` until the member stops.
    pub fn spawn_task(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopping().run_until_cancelled_owned(task));
    }

    /// Stops the member for good. The first cause is the one that is reported.
    pub fn fail(&self, error: EngineError) {
        self.failure
            .send_if_modified(|failure| failure.is_none() && failure.replace(error).is_none());
        self.stop("the member has failed");
    }

    /// Resolves to the first failure.
    pub async fn failed(&self) -> EngineError {
        let mut failure = self.failure.subscribe();
        let failure =
            failure.wait_for(Option::is_some).await.ok().and_then(|failure| failure.clone());
        failure.expect("the sender lives in self, and the value is set")
    }

    /// Stops the member, and resolves once its threads have ended.
    pub async fn shut_down(&self) {
        self.stop("the member is shutting down");
        self.threads.close();
        self.threads.wait().await;
    }

    fn stop(&self, reason: &str) {
        self.stopping.cancel();
        self.progress.set_readiness(Err(reason.into()));
        self.inbox.close();
        self.sweeps.wake();
    }
}
