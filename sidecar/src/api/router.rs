//! Reads a call's request and hands it to its service.

use std::{
    mem,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::{BoxFuture, err};
use tonic::Status;

use super::{
    AuthorizedCall, EncodedResponse, Request, Rpc,
    backend::Backend,
    backup, consensus, inspect, key,
    layers::timeout_of,
    lock, log,
    majority::{PATIENCE, Patience, Staleness},
    protocol::Protocol,
    wire,
};

/// The services, without their layers.
#[derive(Clone)]
pub struct Router(Arc<Backend>);

impl Router {
    pub fn new(backend: Backend) -> Self {
        Self(Arc::new(backend))
    }
}

impl tower::Service<AuthorizedCall> for Router {
    type Response = EncodedResponse;
    type Error = Status;
    type Future = BoxFuture<'static, Result<EncodedResponse, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, AuthorizedCall { call, permission }: AuthorizedCall) -> Self::Future {
        let (backend, account) = (self.0.clone(), call.caller.account.clone());
        let staleness = call.rpc.is_listing().then(|| Staleness::of(&call.headers));
        let staleness = match staleness.transpose() {
            Ok(staleness) => staleness,
            Err(status) => return Box::pin(err(status)),
        };
        let patience = Patience::of(&call.headers, timeout_of(&call).and_then(Result::ok));
        let (body, encoding) = (call.body, call.encoding);
        let plain = match call.protocol {
            Protocol::Grpc => None,
            Protocol::Connect(unary) => Some((unary, account.clone())),
        };
        // A future for each service, so that a call takes only the memory that its own needs.
        // The rare steps are boxed for the same reason.
        macro_rules! handled_by {
            ($service:ident, $method:ident) => {
                Box::pin(async move {
                    let mut received = match &plain {
                        None => wire::read(body, encoding, &account).await?,
                        Some((unary, _)) => Box::pin(unary.read(body, encoding, &account)).await?,
                    };
                    if let Some(staleness) = staleness {
                        Box::pin(backend.majority.admit_listing(staleness)).await?;
                    }
                    let message = mem::take(&mut received.bytes);
                    let request = Request { message, account, permission };
                    let handled = $service::handle(&backend, $method, request);
                    let response = PATIENCE.scope(patience, handled).await?;
                    if let Some(staleness) = staleness {
                        backend.majority.confirm_listing(staleness)?;
                    }
                    drop(received);
                    match &plain {
                        None => Ok(response),
                        Some((unary, account)) => Box::pin(unary.write(response, account)).await,
                    }
                })
            };
        }
        match call.rpc {
            Rpc::Consensus(method) => handled_by!(consensus, method),
            Rpc::Key(method) => handled_by!(key, method),
            Rpc::Lock(method) => handled_by!(lock, method),
            Rpc::Log(method) => handled_by!(log, method),
            Rpc::Backup(method) => handled_by!(backup, method),
            Rpc::Inspect(method) => handled_by!(inspect, method),
        }
    }
}
