//! The services for clients, and the tower layers that every call passes on its way there.

mod backend;
mod backup;
mod budget;
mod consensus;
mod convert;
mod key;
mod layers;
mod listing;
mod lock;
mod log;
mod method;
mod permission;
mod router;
mod status;
mod watch;
mod wire;

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::{future::BoxFuture, stream::BoxStream};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tower::{Service, ServiceBuilder, ServiceExt, layer::layer_fn};

pub(crate) use backup::{backup_state, restore_command};
pub use budget::{Account, Budget};
pub use method::Method;
pub(crate) use method::Rpc;
pub use wire::{ResponseBody, respond};

#[allow(deprecated)]
pub use crate::deprecated::{Reply, ReplyBody};
use crate::{
    access::{CertificateNames, Policy},
    engine::Engine,
    gate::Gate,
    metrics::Metrics,
};
use backend::Backend;
use layers::{Admit, Authorize, Count, Deadline};
use permission::Permission;
use router::Router;

/// What clients may hold of a member. The core has its own limits on instances and waiters.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// Client connections.
    pub connections: usize,
    /// Calls and watches in progress on one connection.
    pub streams: usize,
    /// Calls in progress, watches aside.
    pub calls: usize,
    /// Watches in progress.
    pub watches: usize,
    /// Bytes of the requests in progress and of the responses not yet sent.
    pub buffered_bytes: usize,
}

/// What the calls of one connection share.
pub struct Caller {
    /// The names in the client's verified certificate, if it showed one.
    pub certificate: Option<CertificateNames>,
    /// Whether the connection is within the limit. If not, it is only there to be told so.
    pub admitted: bool,
    /// The connection's calls in progress.
    pub streams: Arc<Gate>,
    /// The connection's share of the buffered bytes.
    pub account: Arc<Account>,
}

/// A call to `ConsensusService` whose request has not been read yet.
pub struct Call {
    /// The RPC.
    pub method: Method,
    /// Its metadata.
    pub headers: http::HeaderMap,
    /// Its request.
    pub body: hyper::body::Incoming,
    /// Its connection.
    pub caller: Arc<Caller>,
}

/// Like [`Call`], to any of the services.
pub(crate) struct RoutedCall {
    pub rpc: Rpc,
    pub headers: http::HeaderMap,
    pub body: hyper::body::Incoming,
    pub caller: Arc<Caller>,
}

/// A call whose caller has the role for it, at least for some names.
pub(crate) struct AuthorizedCall {
    call: RoutedCall,
    permission: Permission,
}

/// A call whose request has been read.
struct Request {
    message: Bytes,
    account: Arc<Account>,
    permission: Permission,
}

/// The encoded answer to a call.
pub enum EncodedResponse {
    /// The one message of a unary call.
    Message(Bytes),
    /// The messages of a watch.
    Stream(BoxStream<'static, Result<Bytes, Status>>),
}

/// The services under their layers, outermost first. It is always ready: past a limit it turns
/// calls down, because a queue would only hide the overload from the client.
#[derive(Clone)]
pub struct Api(Count<Deadline<Authorize<Admit<Router>>>>);

impl Api {
    pub(crate) fn answer(
        &self,
        call: RoutedCall,
    ) -> impl Future<Output = Result<EncodedResponse, Status>> + Send + use<> {
        self.0.clone().oneshot(call)
    }
}

impl Service<Call> for Api {
    type Response = EncodedResponse;
    type Error = Status;
    type Future = BoxFuture<'static, Result<EncodedResponse, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, Call { method, headers, body, caller }: Call) -> Self::Future {
        Box::pin(self.answer(RoutedCall { rpc: Rpc::Consensus(method), headers, body, caller }))
    }
}

/// Builds the services. Watches end when `stopping` is cancelled.
pub fn service(
    engine: Engine,
    metrics: &Metrics,
    policy: Policy,
    limits: Limits,
    stopping: CancellationToken,
) -> Api {
    let layered = ServiceBuilder::new()
        .layer(layer_fn(|inner| Count::new(inner, metrics.calls.clone())))
        .layer(layer_fn(Deadline::new))
        .layer(layer_fn(|inner| Authorize::new(inner, policy.clone())))
        .layer(layer_fn(|inner| Admit::new(inner, limits)))
        .service(Router::new(Backend::new(engine, stopping)));
    Api(layered)
}
