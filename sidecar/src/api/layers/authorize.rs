//! Lets a call through only if its caller has the role for it.

use std::task::{Context, Poll};

use futures_util::{FutureExt, future::BoxFuture};
use http::{HeaderValue, header::AUTHORIZATION};
use tonic::Status;
use tower::Service;

use super::call_guard::{CallGuard, Screened, screened};
use crate::{
    access::Policy,
    api::{Call, Caller, EncodedResponse, Method},
};

/// Checks each call against the [`Policy`], and a watch again whenever that is reloaded.
#[derive(Clone)]
pub struct Authorize<S> {
    inner: S,
    policy: Policy,
}

/// Resolves when a watch has lost its right to go on.
pub struct Revocation(BoxFuture<'static, Status>);

impl<S> Authorize<S> {
    pub fn new(inner: S, policy: Policy) -> Self {
        Self { inner, policy }
    }

    fn revocation(&self, call: &Call) -> Revocation {
        let (mut policy, caller, method) = (self.policy.clone(), call.caller.clone(), call.method);
        let header = call.headers.get(AUTHORIZATION).cloned();
        Revocation(Box::pin(async move {
            loop {
                if let Err(status) = check(&policy, method, header.as_ref(), &caller) {
                    return status;
                }
                policy.reloaded().await;
            }
        }))
    }
}

impl<S: Service<Call, Response = EncodedResponse, Error = Status>> Service<Call> for Authorize<S> {
    type Response = EncodedResponse;
    type Error = Status;
    type Future = Screened<S::Future, Revocation>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Status>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, call: Call) -> Self::Future {
        let header = call.headers.get(AUTHORIZATION);
        let permission = check(&self.policy, call.method, header, &call.caller)
            .map(|()| (call.method == Method::WatchDecisions).then(|| self.revocation(&call)));
        screened(permission, || self.inner.call(call))
    }
}

impl CallGuard for Revocation {
    fn poll_abort(&mut self, context: &mut Context<'_>) -> Poll<Status> {
        self.0.poll_unpin(context)
    }
}

fn check(
    policy: &Policy,
    method: Method,
    header: Option<&HeaderValue>,
    caller: &Caller,
) -> Result<(), Status> {
    let role = policy.role(header.map(HeaderValue::as_bytes), caller.certificate.as_ref())?;
    if role >= method.role() {
        return Ok(());
    }
    Err(Status::permission_denied(format!(
        "{} needs the {} role, but the caller has the {role} role",
        method.name(),
        method.role()
    )))
}
