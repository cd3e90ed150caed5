//! Turns calls down at once when the member or the connection has too many.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use tonic::Status;
use tower::Service;

use super::call_guard::{CallGuard, Screened, screened};
use crate::{
    api::{AuthorizedCall, EncodedResponse, Limits, RoutedCall},
    gate::{Gate, Permit},
};

/// Answers `RESOURCE_EXHAUSTED` past the limits on connections, streams, calls and watches.
#[derive(Clone)]
pub struct Admit<S> {
    inner: S,
    max_connections: usize,
    calls: Arc<Gate>,
    watches: Arc<Gate>,
}

pub struct Admission {
    _on_connection: Permit,
    _on_member: Permit,
}

impl<S> Admit<S> {
    pub fn new(inner: S, limits: Limits) -> Self {
        let (calls, watches) = (Gate::new(limits.calls), Gate::new(limits.watches));
        Self { inner, max_connections: limits.connections, calls, watches }
    }

    fn admit(&self, call: &RoutedCall) -> Result<Admission, Status> {
        if !call.caller.admitted {
            return Err(exhausted("member", self.max_connections, "connections"));
        }
        let enter = |gate: &Arc<Gate>, holder, things| {
            gate.enter().ok_or_else(|| exhausted(holder, gate.limit(), things))
        };
        Ok(Admission {
            _on_connection: enter(&call.caller.streams, "connection", "streams")?,
            _on_member: match call.rpc.is_watch() {
                true => enter(&self.watches, "member", "watches")?,
                false => enter(&self.calls, "member", "calls")?,
            },
        })
    }
}

fn exhausted(holder: &str, limit: usize, things: &str) -> Status {
    Status::resource_exhausted(format!(
        "this {holder} has {limit} {things}, its limit (--max-{things}); retry later"
    ))
}

impl<S: Service<AuthorizedCall, Response = EncodedResponse, Error = Status>> Service<AuthorizedCall>
    for Admit<S>
{
    type Response = EncodedResponse;
    type Error = Status;
    type Future = Screened<S::Future, Admission>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Status>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, call: AuthorizedCall) -> Self::Future {
        screened(self.admit(&call.call).map(Some), || self.inner.call(call))
    }
}

impl CallGuard for Admission {}
