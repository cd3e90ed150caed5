//! Reads a call's request and hands it to its service.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use tonic::Status;

use super::{
    AuthorizedCall, EncodedResponse, Request, Rpc, backend::Backend, backup, consensus, key, lock,
    log, wire,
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
        // A future for each service, so that a call takes only the memory that its own needs.
        macro_rules! handled_by {
            ($service:ident, $method:ident) => {
                Box::pin(async move {
                    let (message, _room) = wire::read(call.body, &account).await?;
                    let request = Request { message, account, permission };
                    $service::handle(&backend, $method, request).await
                })
            };
        }
        match call.rpc {
            Rpc::Consensus(method) => handled_by!(consensus, method),
            Rpc::Key(method) => handled_by!(key, method),
            Rpc::Lock(method) => handled_by!(lock, method),
            Rpc::Log(method) => handled_by!(log, method),
            Rpc::Backup(method) => handled_by!(backup, method),
        }
    }
}
