//! The metrics port: `/metrics`, `/healthz`, `/readyz` and the live page, as plain HTTP/1.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use http::{
    HeaderValue, Method, Request, Response, StatusCode,
    header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
};
use http_body_util::Full;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{sync::watch, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{
    listener::{HANDSHAKE_TIMEOUT, Listener},
    page::{self, Snapshots},
};
use crate::{gate::Gate, metrics::Metrics};

pub const MAX_CONNECTIONS: usize = 128;

/// A connection carries one request, and is closed after this long whatever it has done.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(15);

const MAX_HEADER_BYTES: usize = 32 << 10;

pub struct Monitor {
    pub metrics: Arc<Metrics>,
    pub readiness: watch::Receiver<Result<(), String>>,
    pub snapshots: Snapshots,
    pub stopping: CancellationToken,
}

impl Monitor {
    pub async fn serve(self, listener: Listener) {
        let monitor = Arc::new(self);
        let slots = Gate::new(MAX_CONNECTIONS);
        loop {
            let (socket, _) = listener.accept().await;
            let Some(slot) = slots.enter() else { continue };
            let monitor = monitor.clone();
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HANDSHAKE_TIMEOUT)
                .max_buf_size(MAX_HEADER_BYTES)
                .keep_alive(false)
                .half_close(true)
                .serve_connection(
                    TokioIo::new(socket),
                    service_fn(move |request| monitor.clone().answer(request)),
                );
            tokio::spawn(async move {
                let _the_clients_concern = timeout(CONNECTION_LIFETIME, connection).await;
                drop(slot);
            });
        }
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        const TEXT: &str = "text/plain; charset=utf-8";
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let mut refusal = response(StatusCode::METHOD_NOT_ALLOWED, TEXT, "use GET\n");
            refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return Ok(refusal);
        }
        Ok(match request.uri().path() {
            // The process metrics read /proc, which takes a while with many open sockets.
            "/metrics" => match tokio::task::spawn_blocking(move || self.metrics.render()).await {
                Ok(text) => response(StatusCode::OK, prometheus::TEXT_FORMAT, text),
                Err(_) => response(StatusCode::SERVICE_UNAVAILABLE, TEXT, "shutting down\n"),
            },
            "/healthz" => response(StatusCode::OK, TEXT, "ok\n"),
            "/readyz" => match self.ready() {
                Ok(()) => response(StatusCode::OK, TEXT, "ok\n"),
                Err(reason) => response(StatusCode::SERVICE_UNAVAILABLE, TEXT, reason + "\n"),
            },
            "/page/snapshot.json" => match self.snapshots.recent(|| self.ready()).await {
                Some(json) => response(StatusCode::OK, "application/json", json),
                None => response(StatusCode::SERVICE_UNAVAILABLE, TEXT, "shutting down\n"),
            },
            path => match page::file(path) {
                Some((content_type, text)) => response(StatusCode::OK, content_type, text),
                None => {
                    response(StatusCode::NOT_FOUND, TEXT, "try /, /metrics, /healthz or /readyz\n")
                }
            },
        })
    }

    fn ready(&self) -> Result<(), String> {
        if self.stopping.is_cancelled() {
            return Err("shutting down".into());
        }
        self.readiness.borrow().clone()
    }
}

fn response(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<Bytes>,
) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let headers = [
        (CONTENT_TYPE, content_type),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CONTENT_SECURITY_POLICY, page::CONTENT_SECURITY_POLICY),
        (CACHE_CONTROL, "no-store"),
    ];
    let headers = headers.map(|(name, value)| (name, HeaderValue::from_static(value)));
    response.headers_mut().extend(headers);
    response
}
