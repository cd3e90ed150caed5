//! Hands each request of a connection to the API, or to health and reflection.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Either, ready},
};
use http::request::Parts;
use http_body_util::Either as EitherBody;
use hyper::{Request, Response, body::Incoming};

use crate::{
    api::{Api, Caller, Protocol, RequestBody, ResponseBody, RoutedCall, Rpc},
    gate::Gate,
    serve::discovery::{self, Discovery},
};

type RoutedResponse = Response<EitherBody<ResponseBody, tonic::body::Body>>;

/// The routes of one connection.
pub struct Routes {
    api: Api,
    discovery: Arc<Discovery>,
    caller: Arc<Caller>,
    discoveries: Arc<Gate>,
    needs_cluster: AtomicBool,
}

impl Routes {
    pub fn new(api: Api, discovery: Arc<Discovery>, caller: Caller) -> Self {
        let discoveries = Gate::new(discovery::CALLS_PER_CONNECTION);
        Self { api, discovery, caller: caller.into(), discoveries, needs_cluster: false.into() }
    }

    /// Whether the client has asked for more than this one member's status and health.
    pub fn needs_cluster(&self) -> bool {
        self.needs_cluster.load(Relaxed)
    }

    pub fn answer(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<RoutedResponse, Infallible>> + use<> {
        let (parts, body) = request.into_parts();
        let protocol = Protocol::of(&parts);
        let body = match protocol {
            Ok(Protocol::Grpc) => RequestBody::of_grpc(body),
            _ => RequestBody::draining(body),
        };
        let other = match (protocol, Rpc::from_path(parts.uri.path())) {
            (Ok(protocol), Some(rpc)) => {
                if !rpc.is_status() {
                    self.needs_cluster.store(true, Relaxed);
                }
                let call = RoutedCall::new(rpc, protocol, parts.headers, body, self.caller.clone());
                return Either::Left(self.api.serve(call).map(|it| Ok(it.map(EitherBody::Left))));
            }
            (Ok(protocol), None) => self.discover(protocol, parts, body),
            (Err(refusal), _) => ready(refusal.into_response().map(EitherBody::Left)).boxed(),
        };
        Either::Right(other.map(Ok))
    }

    fn discover(
        &self,
        protocol: Protocol,
        parts: Parts,
        body: RequestBody,
    ) -> BoxFuture<'static, RoutedResponse> {
        let encoding = protocol.encoding(&parts.headers);
        let Protocol::Connect(unary) = protocol else {
            let response = self.discovery.call(Request::from_parts(parts, body), &self.discoveries);
            return response.map(|it| it.map(EitherBody::Right)).boxed();
        };
        let (discovery, gate) = (self.discovery.clone(), self.discoveries.clone());
        let service = move |request| discovery.call(request, &gate);
        unary.bridge(parts.uri, body, encoding, service).map(|it| it.map(EitherBody::Left)).boxed()
    }
}
