//! `ConsensusService`, and the tower layers that every call passes on its way there.

mod budget;
mod consensus;
mod cursor;
mod layers;
mod method;
mod paged_reader;
mod status;
mod watch;
mod wire;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tower::{ServiceBuilder, layer::layer_fn};

pub use budget::{Account, Budget};
pub use method::Method;
pub use wire::{ResponseBody, respond};

#[allow(deprecated)]
pub use crate::deprecated::{Reply, ReplyBody};
use crate::{
    access::{CertificateNames, Policy},
    engine::Engine,
    gate::Gate,
    metrics::Metrics,
};
use consensus::Consensus;
use layers::{Admit, Authorize, Count, Deadline};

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

/// A call whose request has not been read yet.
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

/// The encoded answer to a call.
pub enum EncodedResponse {
    /// The one message of a unary call.
    Message(Bytes),
    /// The messages of a watch.
    Stream(BoxStream<'static, Result<Bytes, Status>>),
}

/// The service under its layers, outermost first. It is always ready: past a limit it turns
/// calls down, because a queue would only hide the overload from the client.
pub type Api = Count<Deadline<Authorize<Admit<Consensus>>>>;

/// Builds the service. Watches end when `stopping` is cancelled.
pub fn service(
    engine: Engine,
    metrics: &Metrics,
    policy: Policy,
    limits: Limits,
    stopping: CancellationToken,
) -> Api {
    ServiceBuilder::new()
        .layer(layer_fn(|inner| Count::new(inner, metrics.calls.clone())))
        .layer(layer_fn(Deadline::new))
        .layer(layer_fn(|inner| Authorize::new(inner, policy.clone())))
        .layer(layer_fn(|inner| Admit::new(inner, limits)))
        .service(Consensus::new(engine, stopping))
}
