//! What all watches do alike: wait for the client and for the member's log, read, and end.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use prost::Message;
use tokio::{
    sync::{oneshot, watch},
    time::{Instant, sleep, sleep_until, timeout},
};
use tonic::{Code, Status};
use yolmt_core::chain::Chain;

use crate::{
    api::{
        Account, EncodedResponse,
        backend::Backend,
        majority,
        status::{self, shutting_down, unreadable},
        wire,
    },
    storage::{NewHeads, Reader, StorageError},
};

/// A page ends with the item that passes either of these.
pub const PAGE_BYTES: usize = 64 << 10;
pub const PAGE_ITEMS: usize = 1000;

/// The least time between two looks at a log that the watch has caught up with. Without it a
/// busy member would read once a step for every watch.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(5);

/// The least time between responses in which only the token has moved.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// How long to wait before reading again a page that the byte budget had no room for.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(250);

/// How long a watch stays on a member that learns nothing and is not ready, for whatever reason.
/// The others may be deciding meanwhile, and silence would hide that from the client.
const NOT_READY_TIMEOUT: Duration = Duration::from_secs(5);

/// What one kind of watch remembers between its responses.
pub trait Watch: Send + 'static {
    /// The next response, or `None` at the end.
    fn next(
        &mut self,
        follower: &mut Follower,
    ) -> impl Future<Output = Result<Option<Bytes>, Status>> + Send;
}

pub struct Follower {
    backend: Arc<Backend>,
    account: Arc<Account>,
    /// The name or prefix whose retirement ends the watch.
    watched: Arc<str>,
    durable_position: watch::Receiver<u64>,
    last_read: Instant,
    last_response: Instant,
    /// Closes when HTTP/2 has let go of the last response.
    unsent: Option<oneshot::Receiver<()>>,
}

impl Follower {
    pub fn new(backend: &Arc<Backend>, account: Arc<Account>, watched: &str) -> Self {
        Self {
            backend: backend.clone(),
            account,
            watched: watched.into(),
            durable_position: backend.engine.durable_position(),
            last_read: Instant::now(),
            last_response: Instant::now(),
            unsent: None,
        }
    }

    /// Streams the responses of `watch`, until it ends or the member stops.
    pub fn stream(self, watch: impl Watch) -> EncodedResponse {
        let start = (self.backend.stopping.clone(), self, watch);
        let responses = stream::try_unfold(start, |(stopping, mut follower, mut watch)| async {
            let next = async {
                if let Some(unsent) = follower.unsent.take() {
                    let _closed = unsent.await;
                }
                watch.next(&mut follower).await
            };
            let response = stopping.run_until_cancelled(next).await;
            let response = response.unwrap_or_else(|| Err(shutting_down()))?;
            Ok(response.map(|response| (response, (stopping, follower, watch))))
        });
        EncodedResponse::Stream(responses.boxed())
    }

    /// The end of the member's log on disk.
    pub fn durable_position(&self) -> u64 {
        *self.durable_position.borrow()
    }

    /// Resolves once the member's log goes on after `position`.
    pub async fn wait_past(&mut self, position: u64) -> Result<(), Status> {
        if position >= self.durable_position() {
            self.log_grown(position).await?;
            if self.last_read.elapsed() < FOLLOW_INTERVAL {
                sleep_until(self.last_read + FOLLOW_INTERVAL).await;
            }
        }
        Ok(())
    }

    async fn log_grown(&mut self, position: u64) -> Result<(), Status> {
        let mut readiness = self.backend.engine.readiness();
        let not_ready = async {
            loop {
                readiness.wait_for(Result::is_err).await.ok()?;
                if timeout(NOT_READY_TIMEOUT, readiness.wait_for(Result::is_ok)).await.is_err() {
                    break;
                }
            }
            let reason = readiness.borrow().clone().err().unwrap_or_default();
            Some(Status::unavailable(format!("this member is not ready ({reason}); try another")))
        };
        tokio::select! {
            biased;
            grown = self.durable_position.wait_for(|durable| *durable > position) => {
                grown.map(drop).map_err(|_| shutting_down())
            }
            () = self.backend.majority.lost() => Err(majority::watch_given_up()),
            status = not_ready => Err(status.unwrap_or_else(shutting_down)),
        }
    }

    /// Runs `read` with the store and a position up to which that holds the log. Fails if what is
    /// watched has been retired.
    pub async fn read<T: Send + 'static>(
        &mut self,
        read: impl FnOnce(&Reader, u64) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, Status> {
        self.last_read = Instant::now();
        let (watched, durable_position) = (self.watched.clone(), self.durable_position.clone());
        self.backend
            .read(move |reader| {
                let durable_position = *durable_position.borrow();
                let page = read(reader, durable_position);
                // The check comes last. A retirement that it misses has hidden nothing from the
                // read, and lies beyond the position, so it wakes the watch again.
                status::check_not_retired(reader, &watched)?;
                page.map_err(unreadable)
            })
            .await
    }

    /// Whether it is time for a response, even if only its token is new.
    pub fn is_progress_due(&self) -> bool {
        self.last_response.elapsed() >= PROGRESS_INTERVAL
    }

    /// `None`, after a pause, if the byte budget has no room. The watch must then read the page
    /// again, since nothing would bound the pages that waited in memory.
    pub async fn encode(&mut self, response: impl Message) -> Result<Option<Bytes>, Status> {
        let (companion, unsent) = oneshot::channel();
        match wire::encode(&response, &self.account, companion) {
            Ok(bytes) => {
                (self.last_response, self.unsent) = (Instant::now(), Some(unsent));
                return Ok(Some(bytes));
            }
            Err(status) if status.code() == Code::ResourceExhausted => drop(response),
            Err(status) => return Err(status),
        }
        sleep(SHORTAGE_PAUSE).await;
        Ok(None)
    }
}

/// A page of one chain's heads in `after + 1 ..= upto` of the log. A chain that has not changed
/// costs one look-up, however busy the others are.
pub fn new_heads_of(
    reader: &Reader,
    chain: &Chain,
    after: u64,
    upto: u64,
) -> Result<NewHeads, StorageError> {
    match reader.head(chain)? {
        Some(head) if head.position > after => {
            reader.new_heads(|other| other == chain, after, upto, PAGE_BYTES)
        }
        _ => Ok(NewHeads { heads: Vec::new(), through: upto.max(after) }),
    }
}
