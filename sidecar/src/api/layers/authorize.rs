//! Lets a call through only if its caller has the role for it.

use std::task::{Context, Poll};

use futures_util::{FutureExt, future::BoxFuture};
use http::{HeaderValue, header::AUTHORIZATION};
use tokio::sync::oneshot;
use tonic::Status;
use tower::Service;

use super::call_guard::{CallGuard, Screened, refused, screened};
use crate::{
    access::Policy,
    api::{AuthorizedCall, Caller, EncodedResponse, RoutedCall, Rpc, permission::Permission},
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

    /// `watched` gets the watch's name or prefix, once its request has been read.
    fn revocation(&self, call: &RoutedCall, watched: oneshot::Receiver<String>) -> Revocation {
        let (mut policy, caller, rpc) = (self.policy.clone(), call.caller.clone(), call.rpc);
        let header = call.headers.get(AUTHORIZATION).cloned();
        Revocation(Box::pin(async move {
            let (mut watched, mut name) = (watched.fuse(), None::<String>);
            loop {
                let allowed = permission(&policy, rpc, header.as_ref(), &caller)
                    .and_then(|it| name.as_ref().map_or(Ok(()), |name| it.check(name)));
                if let Err(status) = allowed {
                    return status;
                }
                tokio::select! {
                    () = policy.reloaded() => {}
                    Ok(known) = &mut watched => name = Some(known),
                }
            }
        }))
    }
}

impl<S> Service<RoutedCall> for Authorize<S>
where
    S: Service<AuthorizedCall, Response = EncodedResponse, Error = Status>,
{
    type Response = EncodedResponse;
    type Error = Status;
    type Future = Screened<S::Future, Revocation>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Status>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, call: RoutedCall) -> Self::Future {
        let header = call.headers.get(AUTHORIZATION);
        match permission(&self.policy, call.rpc, header, &call.caller) {
            Ok(mut permission) => {
                let guard =
                    call.rpc.is_watch().then(|| self.revocation(&call, permission.watched()));
                screened(Ok(guard), || self.inner.call(AuthorizedCall { call, permission }))
            }
            Err(status) => refused(status),
        }
    }
}

impl CallGuard for Revocation {
    fn poll_abort(&mut self, context: &mut Context<'_>) -> Poll<Status> {
        self.0.poll_unpin(context)
    }
}

fn permission(
    policy: &Policy,
    rpc: Rpc,
    header: Option<&HeaderValue>,
    caller: &Caller,
) -> Result<Permission, Status> {
    let rights = policy.rights(header.map(HeaderValue::as_bytes), caller.certificate.as_ref())?;
    Permission::new(rpc, rights)
}
