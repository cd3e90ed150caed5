//! What a call has been through, to explain it if the time runs out.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use crate::{
    Error,
    endpoint::{Endpoint, Route},
    pool::Pool,
};

/// A retry that the deadline cuts shorter than this says less than the failures before it.
const TELLING_WAIT: Duration = Duration::from_millis(250);

/// Where an attempt was sent.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub(crate) index: usize,
    pub(crate) route: Route,
}

impl Target {
    pub(crate) fn is(self, other: Self) -> bool {
        (self.index, self.route.member) == (other.index, other.route.member)
    }
}

#[derive(Default)]
pub(crate) struct Progress {
    /// Oldest first, and at most one for each member behind each endpoint.
    pub(crate) in_flight: Vec<Target>,
    /// When the call last went from no attempt in flight to one, after a failure.
    retried_at: Option<Instant>,
    /// The last failure of each endpoint that had one.
    setbacks: Vec<Setback>,
    pub(crate) overloaded: Option<String>,
}

struct Setback {
    index: usize,
    cause: String,
    /// Whether the member had taken the call, and sent it on only since it lacks a majority.
    was_waiting: bool,
}

impl Progress {
    pub(crate) fn start(&mut self, target: Target) {
        if self.in_flight.is_empty() && !self.setbacks.is_empty() {
            self.retried_at = Some(Instant::now());
        }
        self.in_flight.push(target);
    }

    /// The attempts in flight whose endpoints still lead to the same member.
    pub(crate) fn current<'a>(
        &self,
        pool: &'a Pool,
    ) -> impl Iterator<Item = (usize, &'a Arc<Endpoint>)> {
        self.in_flight.iter().filter_map(|target| {
            let endpoint = &pool.endpoints[target.index];
            endpoint.is_on(target.route).then_some((target.index, endpoint))
        })
    }

    pub(crate) fn record(&mut self, index: usize, cause: String, was_waiting: bool) {
        self.setbacks.retain(|other| other.index != index);
        self.setbacks.push(Setback { index, cause, was_waiting });
        self.setbacks.sort_by_key(|setback| setback.index);
    }

    pub(crate) fn into_error(mut self, pool: &Pool, limit: Duration) -> Error {
        if self.setbacks.is_empty() && self.in_flight.is_empty() {
            // It has only waited for another call, which compares the endpoints.
            let problems = pool.endpoints.iter().map(|it| it.problem()).collect::<Option<Vec<_>>>();
            for (index, problem) in problems.into_iter().flatten().enumerate() {
                self.record(index, problem, false);
            }
        }
        let just_retried = self.retried_at.is_some_and(|at| at.elapsed() < TELLING_WAIT);
        let sent_on = self.setbacks.iter().filter(|it| it.was_waiting).map(|it| it.index);
        let mut waiting: Vec<_> = sent_on.collect();
        waiting.extend(self.in_flight.iter().map(|it| it.index).filter(|_| !just_retried));
        if !waiting.is_empty() || self.setbacks.is_empty() {
            let endpoints = pool.endpoints.iter().enumerate();
            let problems: String = endpoints
                .filter(|(index, _)| waiting.contains(index))
                .filter_map(|(_, it)| Some(format!("; {}: {}", it.address, it.problem()?)))
                .collect();
            return Error::DeadlineExceeded(format!("no answer in {limit:?}{problems}"));
        }
        if let Some(cause) = self.overloaded {
            return Error::Overloaded(cause);
        }
        let describe = |it: &Setback| format!("{}: {}", pool.endpoints[it.index].address, it.cause);
        Error::Unavailable(self.setbacks.iter().map(describe).collect::<Vec<_>>().join("; "))
    }
}
