//! What clients get from a member that has lost its majority.
//!
//! The others may be deciding meanwhile. A client that knows one address, a load balancer's, gets
//! to them only if its calls end and its connection is closed.

use std::{future::pending, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue, header::USER_AGENT};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};
use tonic::{Status, metadata::MetadataValue};
use yolmt_core::NotReady;

use crate::engine::{Condition, Engine};

/// How long a member cannot serve before it asks its clients to connect anew.
const RECONNECT_AFTER: Duration = Duration::from_secs(1);

/// How long a call waits without a majority. It is longer than [`RECONNECT_AFTER`], so that the
/// retry takes a new connection.
const GIVE_UP_AFTER: Duration = Duration::from_secs(2);

/// A call with less time left than this runs out instead. The retry of a client of the first
/// release then lasts long enough for it to report a time-out, and not that no member is there.
const MIN_TIME_LEFT: Duration = Duration::from_millis(3500);

/// The Rust client of the first release states no deadline. To the same end its call waits this
/// long if it has come back to the member, or came when the majority was already gone.
const GIVE_UP_ON_RETRY_AFTER: Duration = Duration::from_secs(60);

static ALLOW_STALE: HeaderName = HeaderName::from_static("yolmt-allow-stale");

/// Follows whether the member has a majority.
#[derive(Clone)]
pub struct Majority(watch::Receiver<Condition>);

/// Whether a caller takes a listing from a member that may have missed any number of decisions.
#[derive(Debug, Clone, Copy)]
pub enum Staleness {
    /// The default, as in the first release. That is how the survivor of a lost cluster is read.
    Allowed,
    Refused,
}

/// What a call says of how long its client would wait.
#[derive(Debug, Clone, Copy)]
pub enum Patience {
    Until(Instant),
    Unlimited,
    /// It may be from the Rust client of the first release, which keeps its deadline to itself.
    Unstated,
}

tokio::task_local! {
    /// That of the call which is being handled.
    pub static PATIENCE: Patience;
}

impl Patience {
    pub fn of(headers: &HeaderMap, timeout: Option<Duration>) -> Self {
        let is_tonic = |agent: &HeaderValue| agent.as_bytes().starts_with(b"tonic/");
        match timeout {
            Some(timeout) => {
                Instant::now().checked_add(timeout).map_or(Self::Unlimited, Self::Until)
            }
            None if headers.get(USER_AGENT).is_some_and(is_tonic) => Self::Unstated,
            None => Self::Unlimited,
        }
    }
}

impl Staleness {
    pub fn of(headers: &HeaderMap) -> Result<Self, Status> {
        match headers.get(&ALLOW_STALE).map(|value| value.as_bytes()) {
            None => Ok(Self::Allowed),
            Some(value) if value.eq_ignore_ascii_case(b"true") => Ok(Self::Allowed),
            Some(value) if value.eq_ignore_ascii_case(b"false") => Ok(Self::Refused),
            Some(_) => Err(Status::invalid_argument("yolmt-allow-stale must be true or false")),
        }
    }

    fn refuses(self, condition: &Condition) -> bool {
        matches!(self, Self::Refused) && is_stale(condition)
    }
}

impl Majority {
    pub fn of(engine: &Engine) -> Self {
        Self(engine.condition())
    }

    /// Resolves when the call that is being handled should end for the lack of a majority.
    pub async fn lost_for_call(&self) {
        let patience = PATIENCE.try_get().unwrap_or(Patience::Unlimited);
        let is_old = |since: Instant| since.elapsed() >= RECONNECT_AFTER;
        let is_retry = |now: &Condition| is_cut_off(now) && now.since.is_some_and(is_old);
        let duration = match patience {
            Patience::Unstated if is_retry(&self.0.borrow()) => GIVE_UP_ON_RETRY_AFTER,
            _ => GIVE_UP_AFTER,
        };
        self.lasts(is_cut_off, duration).await;
        if matches!(patience, Patience::Until(deadline) if deadline < Instant::now() + MIN_TIME_LEFT)
        {
            pending().await
        }
    }

    /// Resolves when a watch has waited long enough for the majority.
    pub fn lost(&self) -> impl Future<Output = ()> {
        self.lasts(is_cut_off, GIVE_UP_AFTER)
    }

    /// Resolves when clients are better off with any other member. One that is starting or
    /// catching up serves most calls, and will soon serve all.
    pub async fn unable_to_serve(&self) {
        let is_unable = |now: &Condition| now.not_ready.is_some_and(|it| it != NotReady::Starting);
        self.lasts(is_unable, RECONNECT_AFTER).await;
    }

    /// Lets a listing or a new watch through, after waiting for the majority if need be.
    pub async fn admit_listing(&self, staleness: Staleness) -> Result<(), Status> {
        let mut condition = self.0.clone();
        let acceptable = condition.wait_for(|now| !staleness.refuses(now));
        if timeout(GIVE_UP_AFTER, acceptable).await.is_ok() {
            return Ok(());
        }
        Err(self.listing_refused())
    }

    /// Checks a listing again once it has been read. One that was admitted while the member was
    /// starting has waited for that to end, and it may have ended without a majority.
    pub fn confirm_listing(&self, staleness: Staleness) -> Result<(), Status> {
        let is_refused = staleness.refuses(&self.0.borrow());
        if is_refused { Err(self.listing_refused()) } else { Ok(()) }
    }

    fn listing_refused(&self) -> Status {
        match self.0.borrow().not_ready {
            Some(reason @ NotReady::Disk) => {
                Status::unavailable(format!("this member is not ready ({reason}); try another"))
            }
            _ => no_majority(", or set yolmt-allow-stale to true to get what it holds"),
        }
    }

    /// Whether what the member holds may be far behind the others.
    pub fn is_stale(&self) -> bool {
        is_stale(&self.0.borrow())
    }

    /// Resolves once `holds` has been true for all of `duration`, counted from now at the earliest.
    async fn lasts(&self, holds: fn(&Condition) -> bool, duration: Duration) {
        let mut condition = self.0.clone();
        while condition.wait_for(holds).await.is_ok() {
            // Boxed, so that the timer does not weigh on every call.
            if Box::pin(timeout(duration, condition.wait_for(|now| !holds(now)))).await.is_err() {
                return;
            }
        }
        pending().await
    }
}

fn is_cut_off(condition: &Condition) -> bool {
    matches!(condition.not_ready, Some(NotReady::NoMajority | NotReady::TooManyLost(_)))
}

fn is_stale(condition: &Condition) -> bool {
    is_cut_off(condition) || condition.not_ready == Some(NotReady::Disk)
}

/// What ends a call once the majority is [lost](Majority::lost_for_call).
pub fn call_given_up() -> Status {
    no_majority(" (a proposal may still be decided, or a write applied)")
}

/// The same for a watch.
pub fn watch_given_up() -> Status {
    no_majority("")
}

/// The metadata tell a client that has nowhere else to go that the member is there, and waiting.
fn no_majority(addition: &str) -> Status {
    let mut status =
        Status::unavailable(format!("this member cannot reach a majority; try another{addition}"));
    status.metadata_mut().insert("yolmt-no-majority", MetadataValue::from_static("true"));
    status
}
