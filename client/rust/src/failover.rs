//! Runs one call over several endpoints until it has an answer or its time is up.

use std::{
    fmt,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Request, Response};

use crate::{Error, backoff::Backoff, endpoint::Endpoint, error::Failure, stub::Service};

/// A set of endpoints is one bit for each, by index.
type Set = u64;
pub(crate) const MAX_ENDPOINTS: usize = Set::BITS as usize;

/// How long an attempt waits before its endpoint is probed.
const PATIENCE: Duration = Duration::from_millis(250);
/// How long a prompt call waits on an endpoint that passes its probes.
const MAX_PROMPT_WAIT: Duration = Duration::from_secs(2);
pub(crate) const MAX_BACKOFF: Duration = Duration::from_secs(1);

/// Whether a sound member may take any time to answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    Prompt,
    Patient,
}

pub(crate) struct Pool {
    pub(crate) endpoints: Vec<Arc<Endpoint>>,
    next: AtomicUsize,
}

impl Pool {
    pub(crate) fn new(endpoints: Vec<Arc<Endpoint>>) -> Self {
        // A random start spreads the calls of short-lived clients too.
        let next = AtomicUsize::new(fastrand::usize(..endpoints.len()));
        Self { endpoints, next }
    }

    /// The next good endpoint outside `skip`, or else a bad one.
    fn pick(&self, skip: Set) -> Option<usize> {
        let count = self.endpoints.len();
        let start = self.next.fetch_add(1, Relaxed) % count;
        let mut bad = None;
        for offset in 0..count {
            let index = (start + offset) % count;
            if skip & (1 << index) != 0 {
                continue;
            }
            if self.endpoints[index].is_good() {
                // Else the endpoint after a bad one would get that one's calls as well as its own.
                if offset > 0 {
                    self.next.fetch_add(offset, Relaxed);
                }
                return Some(index);
            }
            self.endpoints[index].monitor();
            bad = bad.or(Some(index));
        }
        bad
    }

    fn members_of(&self, set: Set) -> impl Iterator<Item = &Arc<Endpoint>> {
        let indexed = self.endpoints.iter().enumerate();
        indexed.filter(move |(index, _)| set & (1 << index) != 0).map(|(_, endpoint)| endpoint)
    }
}

impl fmt::Debug for Pool {
    /// Shows the addresses only, since an endpoint holds the token.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.endpoints.iter().map(|it| &it.address)).finish()
    }
}

/// What a call has been through, to explain it if the time runs out.
#[derive(Default)]
struct Progress {
    in_flight: Set,
    /// When the call last went from no attempt in flight to one, after a failure.
    retried_at: Option<Instant>,
    /// The last failure of each endpoint that had one.
    causes: Vec<(usize, String)>,
    overloaded: Option<String>,
}

impl Progress {
    fn record(&mut self, index: usize, cause: String) {
        self.causes.retain(|(other, _)| *other != index);
        self.causes.push((index, cause));
        self.causes.sort();
    }

    fn into_error(self, pool: &Pool, limit: Duration) -> Error {
        // A retry that the deadline cut short says less than the failures before it.
        let just_retried = self.retried_at.is_some_and(|at| at.elapsed() < PATIENCE);
        if self.in_flight != 0 && !just_retried {
            let problems = pool
                .members_of(self.in_flight)
                .filter_map(|it| Some(format!("; {}: {}", it.address, it.problem()?)));
            let problems: String = problems.collect();
            return Error::DeadlineExceeded(format!("no answer in {limit:?}{problems}"));
        }
        if let Some(cause) = self.overloaded {
            return Error::Overloaded(cause);
        }
        let causes = self.causes.iter();
        let causes = causes.map(|(index, it)| format!("{}: {it}", pool.endpoints[*index].address));
        Error::Unavailable(causes.collect::<Vec<_>>().join("; "))
    }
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

    /// Returns the first answer, and the index of the endpoint that gave it.
    ///
    /// No `grpc-timeout` is sent: dropping an attempt resets its stream, which frees the member
    /// just as well and saves both sides a timer and a header that never compresses.
    pub(crate) async fn call<S, M, T, F>(
        &self,
        pace: Pace,
        first: Option<usize>,
        message: M,
        send: impl Fn(S, Request<M>) -> F,
    ) -> Result<(T, usize), Error>
    where
        S: Service,
        M: Clone,
        F: Future<Output = Result<Response<T>, tonic::Status>>,
    {
        let attempt = |index: usize| {
            let endpoint = &self.pool.endpoints[index];
            let answer = send(endpoint.stub(), endpoint.request(message.clone()));
            async move { (index, answer.await.map(Response::into_inner)) }
        };
        let mut progress = Progress::default();
        match timeout(self.timeout, self.race(pace, first, attempt, &mut progress)).await {
            Ok(Some(result)) => result,
            Ok(None) | Err(_) => Err(progress.into_error(&self.pool, self.timeout)),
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
    ) -> Option<Result<(T, usize), Error>>
    where
        F: Future<Output = (usize, Result<T, tonic::Status>)>,
    {
        let pool = &*self.pool;
        let mut attempts = FuturesUnordered::new();
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        let mut tried: Set = 0;
        let mut overtaken: Set = 0;
        let mut must_pause = false;
        loop {
            let newest = match std::mem::take(&mut must_pause) {
                true => None,
                false => first.take().or_else(|| pool.pick(tried | progress.in_flight)),
            };
            if let Some(index) = newest {
                if progress.in_flight == 0 && !progress.causes.is_empty() {
                    progress.retried_at = Some(Instant::now());
                }
                overtaken = progress.in_flight;
                progress.in_flight |= 1 << index;
                tried |= 1 << index;
                attempts.push(attempt(index));
            } else {
                tried = 0;
            }
            let copies = progress.in_flight.count_ones();
            let mut move_on = pin!(async {
                match newest {
                    Some(index) => self.lose_faith(&pool.endpoints[index], pace, copies).await,
                    None => sleep(backoff.next_pause()).await,
                }
            });
            loop {
                let (index, result) = tokio::select! {
                    biased;
                    Some(finished) = attempts.next() => finished,
                    () = &mut move_on, if self.retry => break,
                };
                progress.in_flight &= !(1 << index);
                let endpoint = &pool.endpoints[index];
                match result.map_err(Failure::from) {
                    Ok(answer) => {
                        if pace == Pace::Prompt && overtaken & (1 << index) == 0 {
                            let hung = pool.members_of(overtaken & progress.in_flight);
                            hung.filter(|it| it.is_good()).for_each(|it| it.shun());
                        }
                        return Some(Ok((answer, index)));
                    }
                    Err(Failure::Final(error)) => return Some(Err(error)),
                    Err(Failure::Overloaded(cause)) => {
                        progress.overloaded = Some(format!("{}: {cause}", endpoint.address));
                        progress.record(index, cause);
                        must_pause = true;
                    }
                    Err(Failure::Unavailable(cause)) => {
                        endpoint.mark_bad(cause.clone());
                        progress.record(index, cause);
                    }
                }
                if !self.retry {
                    return None;
                }
                if newest == Some(index) {
                    break;
                }
            }
        }
    }

    /// Resolves when a call should no longer count on `endpoint` alone. Each of its `copies` in
    /// flight doubles the wait, because more copies only hurt a cluster that is slow all over.
    async fn lose_faith(&self, endpoint: &Arc<Endpoint>, pace: Pace, copies: u32) {
        let factor = 1 << (copies.clamp(1, 4) - 1);
        let prompt_wait = (MAX_PROMPT_WAIT * factor).min(self.timeout / 3);
        let patience = (PATIENCE * factor).min(prompt_wait);
        sleep(patience).await;
        match pace {
            Pace::Patient => endpoint.turned_bad().await,
            // A member can be ready and still decide nothing, as when the others cannot hear it.
            Pace::Prompt => _ = timeout(prompt_wait - patience, endpoint.turned_bad()).await,
        }
    }
}

#[cfg(test)]
mod tests {
    /// Nothing here yields, so the probes that `pick` spawns never run.
    #[tokio::test]
    async fn good_endpoints_share_the_calls_of_a_bad_one() {
        let pool = crate::Client::new(["127.0.0.1:1"; 3]).unwrap().failover.pool;
        pool.endpoints[1].mark_bad("down".into());
        let mut picks = [0; 3];
        (0..100).for_each(|_| picks[pool.pick(0).unwrap()] += 1);
        assert_eq!(picks, [50, 0, 50]);
        assert_eq!(pool.pick(0b101), Some(1));
        assert_eq!(pool.pick(0b111), None);
    }
}
