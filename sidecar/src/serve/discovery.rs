//! gRPC health and reflection. They need no credentials and pass none of the service's limits,
//! so that probes get through to a member that is overloaded.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use http_body_util::BodyExt;
use hyper::{Request, Response};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::{Status, body::Body, codec::CompressionEncoding::Gzip, service::Routes};
use tonic_health::{
    ServingStatus,
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};
use tonic_reflection::server::{Builder, Error};
use tower::ServiceExt;
use yolmt_proto::CONSENSUS_DESCRIPTORS;

use crate::{api::Rpc, gate::Gate};

/// Health and reflection calls in progress on one connection.
pub const CALLS_PER_CONNECTION: usize = 64;

/// Reflection calls in progress on the member. Each can hold many unread descriptors.
const MAX_REFLECTIONS: usize = 64;

const MAX_REQUEST_BYTES: usize = 4 << 10;

pub struct Discovery {
    routes: Routes,
    reflections: Arc<Gate>,
}

impl Discovery {
    /// Health follows `readiness`, until the member is `stopping`.
    pub async fn start(
        readiness: watch::Receiver<Result<(), String>>,
        stopping: CancellationToken,
    ) -> Result<Self, Error> {
        let reporter = HealthReporter::new();
        report(&reporter, false).await;
        let health = HealthServer::new(HealthService::from_health_reporter(reporter.clone()));
        tokio::spawn(async move {
            stopping.run_until_cancelled(follow(&reporter, readiness)).await;
            report(&reporter, false).await;
        });
        let reflection = || {
            Builder::configure()
                .register_encoded_file_descriptor_set(CONSENSUS_DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let health = health.accept_compressed(Gzip);
        let v1 = reflection().build_v1()?.accept_compressed(Gzip);
        let v1alpha = reflection().build_v1alpha()?.accept_compressed(Gzip);
        let routes = Routes::new(health.max_decoding_message_size(MAX_REQUEST_BYTES))
            .add_service(v1.max_decoding_message_size(MAX_REQUEST_BYTES))
            .add_service(v1alpha.max_decoding_message_size(MAX_REQUEST_BYTES));
        Ok(Self { routes: routes.prepare(), reflections: Gate::new(MAX_REFLECTIONS) })
    }

    /// Answers any path that is not an [`Rpc`]'s, an unknown one with `UNIMPLEMENTED`.
    pub fn call<B>(
        &self,
        request: Request<B>,
        on_connection: &Arc<Gate>,
    ) -> BoxFuture<'static, Response<Body>>
    where
        B: http_body::Body<Data = Bytes> + Send + 'static,
        B::Error: Into<tower::BoxError>,
    {
        let mut gates = vec![on_connection];
        if request.uri().path().starts_with("/grpc.reflection.") {
            gates.push(&self.reflections);
        }
        let permits: Option<Vec<_>> = gates.into_iter().map(Gate::enter).collect();
        let routes = self.routes.clone();
        async move {
            let Some(permits) = permits else {
                let message = "too many health and reflection calls are in progress; retry later";
                return Status::resource_exhausted(message).into_http();
            };
            let Ok(response) = routes.oneshot(request).await;
            response.map(|body| {
                Body::new(body.map_err(move |status| {
                    let _held_by_the_body = &permits;
                    status
                }))
            })
        }
        .boxed()
    }
}

async fn follow(reporter: &HealthReporter, mut readiness: watch::Receiver<Result<(), String>>) {
    let mut ready = false;
    while readiness.wait_for(|now| now.is_ok() != ready).await.is_ok() {
        ready = !ready;
        report(reporter, ready).await;
    }
}

async fn report(reporter: &HealthReporter, ready: bool) {
    let status = if ready { ServingStatus::Serving } else { ServingStatus::NotServing };
    for service in [""].iter().chain(Rpc::SERVICES) {
        reporter.set_service_status(service, status).await;
    }
}
