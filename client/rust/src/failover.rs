//! Runs one call over several endpoints until it has an answer or its time is up.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{sleep, timeout};
use tonic::{Request, Response};

use crate::{
    Error, Status,
    backoff::Backoff,
    error::Failure,
    pool::{Pool, Set},
    progress::{Progress, Target},
    stub::Service,
};

/// How long an attempt waits before its endpoint is probed.
const PATIENCE: Duration = Duration::from_millis(250);
/// How long a prompt call waits on an endpoint that passes its probes.
const MAX_PROMPT_WAIT: Duration = Duration::from_secs(2);
pub(crate) const MAX_BACKOFF: Duration = Duration::from_secs(1);
/// How long a client's first call waits for the other endpoints to say which cluster they are of.
const MAX_COMPARISON: Duration = Duration::from_millis(500);
/// How long a listing looks for a member that is ready, before it makes do with any.
const MAX_SEARCH: Duration = Duration::from_secs(3);

/// How long a call counts on one member alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    /// Not at all: it goes to every endpoint.
    AtOnce,
    /// For a moment, since a sound member answers soon.
    Prompt,
    /// For as long as the member is sound.
    Patient,
}

/// The endpoints that a call may go to, and how long and how often it may try them.
#[derive(Debug, Clone)]
pub(crate) struct Failover {
    pub(crate) pool: Arc<Pool>,
    pub(crate) timeout: Duration,
    pub(crate) retry: bool,
}

impl Failover {
    /// A clone whose calls end after `limit`, or sooner if this one's do.
    pub(crate) fn at_most(&self, limit: Duration) -> Self {
        Self { timeout: self.timeout.min(limit), ..self.clone() }
    }

    /// Returns the first answer from the client's cluster, and who gave it.
    ///
    /// No `grpc-timeout` is sent: dropping an attempt resets its stream, which frees the member
    /// just as well and saves both sides a timer and a header that never compresses.
    pub(crate) async fn call<S, M, T, F>(
        &self,
        pace: Pace,
        first: Option<usize>,
        message: M,
        send: impl Fn(S, Request<M>) -> F,
    ) -> Result<(T, Target), Error>
    where
        S: Service,
        M: Clone,
        F: Future<Output = Result<Response<T>, tonic::Status>>,
    {
        let attempt = |index: usize| {
            let endpoint = &self.pool.endpoints[index];
            let response = send(endpoint.stub(), endpoint.request(message.clone()));
            async move { endpoint.accept(response.await) }
        };
        let mut progress = Progress::default();
        let call = async {
            if !self.pool.cluster.is_compared()
                && let Err(error) = Box::pin(self.compare_endpoints(&mut progress)).await?
            {
                return Some(Err(error));
            }
            self.race(pace, first, attempt, &mut progress).await
        };
        let result = timeout(self.timeout, call).await.ok().flatten();
        result.unwrap_or_else(|| Err(progress.into_error(&self.pool, self.timeout)))
    }

    /// The first member's status, whichever cluster it is of.
    pub(crate) async fn status(&self) -> Result<Status, Error> {
        let mut progress = Progress::default();
        let call = self.race(Pace::Prompt, None, |index| self.ask(index, |_| true), &mut progress);
        let result = timeout(self.timeout, call).await.ok().flatten();
        Ok(result.unwrap_or_else(|| Err(progress.into_error(&self.pool, self.timeout)))?.0)
    }

    /// An endpoint whose member has just said that it is ready, if one is found soon.
    pub(crate) async fn find_ready(&self) -> Option<usize> {
        if !self.retry || self.pool.is_singled_out {
            return None;
        }
        let mut progress = Progress::default();
        let ask = |index| self.ask(index, |status| status.ready);
        let search = self.race(Pace::AtOnce, None, ask, &mut progress);
        let found = timeout(MAX_SEARCH.min(self.timeout / 3), search).await.ok()??;
        found.ok().map(|(_, target)| target.index)
    }

    /// Waits for one member of a cluster to answer, and a moment more for the other endpoints.
    /// `None` as for [`race`](Self::race).
    async fn compare_endpoints(&self, progress: &mut Progress) -> Option<Result<(), Error>> {
        let _comparing = self.pool.comparing.lock().await;
        if self.pool.cluster.is_compared() {
            return Some(Ok(()));
        }
        let ask = |index| self.ask(index, Status::has_joined);
        let first = self.race(Pace::AtOnce, None, ask, progress).await?;
        *progress = Progress::default();
        // A member that refuses the question will refuse the call too, and say why.
        let Ok((status, target)) = first else { return Some(Ok(())) };
        let first = (&self.pool.endpoints[target.index], status);
        Some(self.pool.cluster.compare(first, MAX_COMPARISON.min(self.timeout / 3)).await)
    }

    /// An attempt to get a status, which fails unless that `suits` the caller.
    async fn ask(&self, index: usize, suits: fn(&Status) -> bool) -> Result<Status, Failure> {
        let status = self.pool.endpoints[index].status().await?;
        match suits(&status) {
            true => Ok(status),
            false => Err(Failure::Unavailable(status.problem().unwrap_or_default())),
        }
    }

    /// Starts attempts until one settles the call. An attempt that is given up on stays in the
    /// race, so a false suspicion loses nothing. `None` if retries are off and the attempt failed.
    async fn race<T, F>(
        &self,
        pace: Pace,
        mut first: Option<usize>,
        attempt: impl Fn(usize) -> F,
        progress: &mut Progress,
    ) -> Option<Result<(T, Target), Error>>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let pool = &*self.pool;
        let mut attempts = FuturesUnordered::new();
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        let mut tried: Set = 0;
        let mut must_pause = false;
        loop {
            let skip = progress.current(pool).fold(tried, |set, (index, _)| set | 1 << index);
            let newest = match std::mem::take(&mut must_pause) {
                true => None,
                false => first.take().or_else(|| pool.pick(skip)),
            };
            let newest = newest.map(|index| Target { index, route: pool.endpoints[index].route() });
            if let Some(target) = newest {
                progress.start(target);
                tried |= 1 << target.index;
                let answer = attempt(target.index);
                attempts.push(async move { (target, answer.await) });
            } else {
                tried = 0;
                // No other endpoint is left, but these may lead to other members too.
                for (_, endpoint) in progress.current(pool) {
                    endpoint.monitor();
                    if pace == Pace::Prompt || !endpoint.is_good() {
                        endpoint.redial();
                    }
                }
            }
            let copies = progress.in_flight.len();
            let has_untried = ((skip | tried).count_ones() as usize) < pool.endpoints.len();
            let mut move_on = pin!(async {
                match newest {
                    Some(_) if pace == Pace::AtOnce && has_untried => {}
                    Some(target) => self.lose_faith(target, pace, copies).await,
                    None => sleep(backoff.next_pause()).await,
                }
            });
            loop {
                let (target, result) = tokio::select! {
                    biased;
                    Some(finished) = attempts.next() => finished,
                    () = &mut move_on, if self.retry => break,
                };
                let was_last = progress.in_flight.last().is_some_and(|last| last.is(target));
                progress.in_flight.retain(|other| !other.is(target));
                let endpoint = &pool.endpoints[target.index];
                match result {
                    Ok(answer) => {
                        if pace == Pace::Prompt && was_last {
                            for hung in &progress.in_flight {
                                pool.endpoints[hung.index].shun(hung.route);
                            }
                        }
                        return Some(Ok((answer, target)));
                    }
                    Err(Failure::Final(error)) => return Some(Err(error)),
                    Err(Failure::Overloaded(cause)) => {
                        progress.overloaded = Some(format!("{}: {cause}", endpoint.address));
                        progress.record(target.index, cause, false);
                        must_pause = true;
                    }
                    Err(Failure::Unavailable(cause)) => {
                        endpoint.mark_bad(target.route, cause.clone());
                        progress.record(target.index, cause, false);
                    }
                    Err(Failure::NoMajority(cause)) => {
                        endpoint.mark_bad(target.route, cause.clone());
                        progress.record(target.index, cause, self.retry);
                    }
                }
                if !self.retry {
                    return None;
                }
                if newest.is_some_and(|newest| newest.is(target)) {
                    break;
                }
            }
        }
    }

    /// Resolves when a call should no longer count on `target` alone. Each of its `copies` in
    /// flight doubles the wait, because more copies only hurt a cluster that is slow all over.
    async fn lose_faith(&self, target: Target, pace: Pace, copies: usize) {
        let factor = 1 << (copies.clamp(1, 4) - 1);
        let prompt_wait = (MAX_PROMPT_WAIT * factor).min(self.timeout / 3);
        let patience = (PATIENCE * factor).min(prompt_wait);
        sleep(patience).await;
        let turned_bad = self.pool.endpoints[target.index].turned_bad(target.route);
        if pace == Pace::Patient {
            turned_bad.await;
        } else {
            // A member can be ready and still decide nothing, as when the others cannot hear it.
            let _ = timeout(prompt_wait - patience, turned_bad).await;
        }
    }
}
