//! The services for clients, and the tower layers that every call passes on its way there.

mod backend;
mod backup;
mod body;
mod budget;
mod cluster_id;
mod connect;
mod consensus;
mod convert;
mod gzip;
mod inspect;
mod key;
mod layers;
mod listing;
mod lock;
mod log;
mod majority;
mod method;
mod offload;
mod permission;
mod protocol;
mod restore_command;
mod router;
mod status;
mod watch;
mod wire;

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture, stream::BoxStream};
use http::{HeaderName, HeaderValue, Response, header::ACCEPT_ENCODING};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};
use tower::{Service, ServiceBuilder, ServiceExt, layer::layer_fn};

pub(crate) use backup::backup_state;
pub(crate) use body::RequestBody;
pub use budget::{Account, Budget};
pub use method::Method;
pub(crate) use method::Rpc;
pub(crate) use protocol::Protocol;
pub(crate) use restore_command::restore_command;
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
use cluster_id::ClusterId;
use gzip::Encoding;
use layers::{Admit, Authorize, Count, Deadline, Identify};
use majority::Majority;
use permission::Permission;
use router::Router;

const GRPC_ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");
static STALE: HeaderName = HeaderName::from_static("yolmt-stale");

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
    rpc: Rpc,
    protocol: Protocol,
    encoding: Encoding,
    headers: http::HeaderMap,
    body: RequestBody,
    caller: Arc<Caller>,
}

impl RoutedCall {
    pub fn new(
        rpc: Rpc,
        protocol: Protocol,
        headers: http::HeaderMap,
        body: RequestBody,
        caller: Arc<Caller>,
    ) -> Self {
        Self { rpc, encoding: protocol.encoding(&headers), protocol, headers, body, caller }
    }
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
pub struct Api {
    layered: Count<Authorize<Identify<Deadline<Admit<Router>>>>>,
    member: Arc<MemberFacts>,
}

/// What a response's headers tell of the member.
struct MemberFacts {
    cluster_id: Arc<ClusterId>,
    majority: Majority,
}

impl Api {
    /// Answers a call in its own protocol.
    pub(crate) fn serve(
        &self,
        call: RoutedCall,
    ) -> impl Future<Output = Response<ResponseBody>> + Send + use<> {
        let (rpc, protocol, encoding) = (call.rpc, call.protocol.clone(), call.encoding);
        let member = self.member.clone();
        self.layered.clone().oneshot(call).map(move |result| {
            let code = result.as_ref().map_or_else(Status::code, |_| Code::Ok);
            let (mut response, accept_encoding) = match protocol {
                Protocol::Grpc => (respond(result), GRPC_ACCEPT_ENCODING),
                Protocol::Connect(unary) => (unary.respond(result), ACCEPT_ENCODING),
            };
            let headers = response.headers_mut();
            if encoding != Encoding::Identity {
                headers.insert(accept_encoding, HeaderValue::from_static(gzip::ACCEPTED));
            }
            if !matches!(code, Code::Unauthenticated | Code::PermissionDenied) {
                member.cluster_id.stamp(headers);
            }
            if code == Code::Ok && rpc.is_listing() && member.majority.is_stale() {
                headers.insert(&STALE, HeaderValue::from_static("true"));
            }
            response
        })
    }

    /// Resolves when clients are better off with any other member.
    pub(crate) async fn unable_to_serve(&self) {
        self.member.majority.unable_to_serve().await;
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
        let (rpc, body) = (Rpc::Consensus(method), RequestBody::of_grpc(body));
        let call = RoutedCall::new(rpc, Protocol::Grpc, headers, body, caller);
        Box::pin(self.layered.clone().oneshot(call))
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
    let cluster_id = Arc::new(ClusterId::new(engine.clone()));
    let member = MemberFacts { cluster_id: cluster_id.clone(), majority: Majority::of(&engine) };
    let layered = ServiceBuilder::new()
        .layer(layer_fn(|inner| Count::new(inner, metrics.calls.clone())))
        .layer(layer_fn(|inner| Authorize::new(inner, policy.clone())))
        .layer(layer_fn(|inner| Identify::new(inner, cluster_id.clone())))
        .layer(layer_fn(Deadline::new))
        .layer(layer_fn(|inner| Admit::new(inner, limits)))
        .service(Router::new(Backend::new(engine, stopping)));
    Api { layered, member: member.into() }
}
