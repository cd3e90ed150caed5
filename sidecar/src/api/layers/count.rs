//! Counts calls by method and status.

use std::{
    sync::{Arc, OnceLock},
    task::{Context, Poll},
};

use prometheus::{IntCounter, IntCounterVec};
use tonic::{Code, Status};
use tower::Service;

use super::call_guard::{CallGuard, Guarded};
use crate::api::{EncodedResponse, RoutedCall, Rpc};

/// The names of the gRPC codes, by number.
const STATUSES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];

/// Counts each call in `yolmt_calls_total` when it ends.
#[derive(Clone)]
pub struct Count<S> {
    inner: S,
    counters: Arc<Counters>,
}

/// Remembers each series, so that a call looks up no labels.
struct Counters {
    family: IntCounterVec,
    series: [[OnceLock<IntCounter>; STATUSES.len()]; Rpc::COUNT],
}

pub struct Tally {
    counters: Arc<Counters>,
    rpc: Rpc,
    code: Code,
}

impl<S> Count<S> {
    pub fn new(inner: S, family: IntCounterVec) -> Self {
        let counters = Counters { family, series: std::array::from_fn(|_| Default::default()) };
        // Prometheus sees no increase in a series' first sample, so those that alerts rest on
        // start at zero.
        for rpc in Rpc::all() {
            for code in [Code::Ok, Code::ResourceExhausted, Code::Unavailable] {
                counters.of(rpc, code);
            }
        }
        Self { inner, counters: Arc::new(counters) }
    }
}

impl Counters {
    fn of(&self, rpc: Rpc, code: Code) -> &IntCounter {
        self.series[rpc.index()][code as usize]
            .get_or_init(|| self.family.with_label_values(&[rpc.name(), STATUSES[code as usize]]))
    }
}

impl<S: Service<RoutedCall, Response = EncodedResponse, Error = Status>> Service<RoutedCall>
    for Count<S>
{
    type Response = EncodedResponse;
    type Error = Status;
    type Future = Guarded<S::Future, Tally>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Status>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, call: RoutedCall) -> Self::Future {
        let counters = self.counters.clone();
        let tally = Tally { counters, rpc: call.rpc, code: Code::Cancelled };
        Guarded::new(self.inner.call(call), Some(tally))
    }
}

impl CallGuard for Tally {
    fn ended(&mut self, code: Code) {
        self.code = code;
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        self.counters.of(self.rpc, self.code).inc();
    }
}
