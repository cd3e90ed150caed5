//! Refuses a call that is meant for another cluster, before it has any effect.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::{Either, Ready, err};
use tonic::Status;
use tower::Service;

use crate::api::{AuthorizedCall, EncodedResponse, cluster_id::ClusterId};

/// Compares a call's `yolmt-cluster-id` with the member's. `GetStatus` always passes, since that
/// is how a client finds out whom it has reached.
#[derive(Clone)]
pub struct Identify<S> {
    inner: S,
    cluster_id: Arc<ClusterId>,
}

impl<S> Identify<S> {
    pub fn new(inner: S, cluster_id: Arc<ClusterId>) -> Self {
        Self { inner, cluster_id }
    }
}

impl<S: Service<AuthorizedCall, Response = EncodedResponse, Error = Status>> Service<AuthorizedCall>
    for Identify<S>
{
    type Response = EncodedResponse;
    type Error = Status;
    type Future = Either<Ready<Result<EncodedResponse, Status>>, S::Future>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Status>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, call: AuthorizedCall) -> Self::Future {
        match self.cluster_id.check(&call.call.headers) {
            Err(status) if !call.call.rpc.is_status() => Either::Left(err(status)),
            _ => Either::Right(self.inner.call(call)),
        }
    }
}
