//! What the services work with: the engine, and reads of the store off the async threads.

use std::{sync::Arc, time::Duration};

use tokio::{sync::Semaphore, time::timeout};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use yolmt_core::{
    Name, Outcome, Rejection, Request,
    chain::{Answer, Chain, ChainRequest, Command},
};

use super::{
    majority::{self, Majority},
    status,
};
use crate::{
    engine::{CallError, ChainCallError, Engine},
    storage::Reader,
};

/// Pages read at once. It bounds the pages in memory that the byte budget has not seen yet, and
/// the threads that readers can take from the member's decisions.
const CONCURRENT_READS: usize = 2;

/// How long a read waits for decisions that are on their way to the disk.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a read waits for a member that is catching up, before it sends the client on.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Backend {
    pub engine: Engine,
    pub majority: Majority,
    /// Cancelled when the member begins to shut down.
    pub stopping: CancellationToken,
    permits: Arc<Semaphore>,
}

impl Backend {
    pub fn new(engine: Engine, stopping: CancellationToken) -> Self {
        let permits = Arc::new(Semaphore::new(CONCURRENT_READS));
        Self { majority: Majority::of(&engine), engine, stopping, permits }
    }

    /// Runs requests about instances.
    pub async fn call(&self, requests: Vec<Request>) -> Result<Vec<Outcome>, Status> {
        let needs_majority =
            requests.iter().any(|it| !matches!(it, Request::Propose { detach: true, .. }));
        tokio::select! {
            biased;
            outcomes = self.engine.call(requests) => outcomes.map_err(status::of),
            () = self.majority.lost_for_call(), if needs_majority => Err(majority::call_given_up()),
        }
    }

    /// Runs a request about a key, a lock or a log. The outer error is the lack of a majority.
    pub async fn call_chain(
        &self,
        request: ChainRequest,
    ) -> Result<Result<Answer, ChainCallError>, Status> {
        tokio::select! {
            biased;
            answer = self.engine.call_chain(request) => Ok(answer),
            () = self.majority.lost_for_call() => Err(majority::call_given_up()),
        }
    }

    /// A linearizable read of a key, a lock or a log.
    pub async fn get(&self, chain: Chain) -> Result<Answer, Status> {
        self.call_chain(ChainRequest::Read(chain)).await?.map_err(status::of_chain)
    }

    pub async fn write(&self, name: Name, command: impl Into<Command>) -> Result<Answer, Status> {
        let command = command.into();
        // The core checks it too, but a member that is busy or joining would hide the mistake.
        command.validate().map_err(Status::invalid_argument)?;
        self.call_chain(ChainRequest::Write(name, command)).await?.map_err(status::of_chain)
    }

    /// Fails unless every member's release has keys, locks and logs.
    pub fn check_chain_support(&self) -> Result<(), Status> {
        self.engine.chain_support().map_err(status::of_chain_rejection)
    }

    /// Makes sure that a client finds in the store all that this member has given it, and what
    /// the member missed while it was away.
    pub async fn catch_up_and_settle(&self) -> Result<(), Status> {
        let caught_up = timeout(CATCH_UP_TIMEOUT, self.engine.caught_up()).await;
        caught_up.map_err(|_| Status::unavailable("this member is catching up; try another"))?;
        self.settle().await
    }

    /// Makes sure that a client finds in the store all that this member has given it.
    pub async fn settle(&self) -> Result<(), Status> {
        let settled = timeout(SETTLE_TIMEOUT, self.engine.settled()).await;
        settled.map_err(|_| status::of(CallError::Rejected(Rejection::Stalled)))
    }

    /// Runs `read` off the async threads, once it has a permit.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Reader) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let permit =
            self.permits.clone().acquire_owned().await.map_err(|_| status::shutting_down())?;
        let reader = self.engine.reader().map_err(status::of)?;
        let task = tokio::task::spawn_blocking(move || (read(&reader), permit));
        task.await.map_err(|_| status::shutting_down())?.0
    }
}
