//! The client port: connections, their limits and their ends.

use std::{
    convert::Infallible, future::poll_fn, net::SocketAddr, pin::pin, sync::Arc, time::Duration,
};

use futures_util::{FutureExt, future::Either};
use http_body_util::Either as EitherBody;
use hyper::{Request, Response, body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    discovery::{self, Discovery},
    listener::{HANDSHAKE_TIMEOUT, Listener, distrusted},
    paced::Paced,
};
use crate::{
    access::Secured,
    api::{self, Api, Budget, Caller, Limits, ResponseBody, RoutedCall, Rpc},
    gate::{Gate, Permit},
    log_throttle::LogThrottle,
};

/// Connections past the limit that are let in for a moment, so that their calls get a status
/// and health checks get an answer. Any more are closed unread.
pub const OVERFLOW_CONNECTIONS: usize = 256;
const OVERFLOW_LIFETIME: Duration = Duration::from_secs(1);

/// HTTP/2 allows this many streams more than `--max-streams`. At the HTTP/2 limit a client
/// would queue its calls, health checks included, where it should be told to back off.
const OVERFLOW_STREAMS: u32 = 128;

/// Streams that a client may reset before they are accepted, and that may end in an error of
/// its making. The defaults, 20 and 1,024, close a connection on which many calls are cancelled.
const MAX_RESET_STREAMS: usize = 16_384;

const STREAM_WINDOW_BYTES: u32 = 1 << 20;

/// h2 also derives from this how many small unread frames it tolerates.
const CONNECTION_WINDOW_BYTES: u32 = 4 << 20;

/// A client that is silent for this long is pinged, and dropped if it stays silent as long again.
const KEEPALIVE: Duration = Duration::from_secs(20);

/// How long a connection that was told to go away may take to finish its calls.
const FAREWELL: Duration = Duration::from_secs(1);

/// What every HTTP/2 client sends first is this long.
const PREFACE_BYTES: usize = 24;

pub struct Clients {
    listener: Listener,
    api: Api,
    discovery: Discovery,
    http: http2::Builder<TokioExecutor>,
    max_streams: usize,
    connections: Arc<Gate>,
    overflow_connections: Arc<Gate>,
    budget: Arc<Budget>,
    stopping: CancellationToken,
    refusals: LogThrottle,
    evictions: LogThrottle,
}

impl Clients {
    pub fn new(
        listener: Listener,
        api: Api,
        discovery: Discovery,
        limits: Limits,
        stopping: CancellationToken,
    ) -> Arc<Self> {
        let mut http = http2::Builder::new(TokioExecutor::new());
        http.timer(TokioTimer::new())
            .auto_date_header(false)
            .keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_concurrent_streams(limits.streams as u32 + OVERFLOW_STREAMS)
            .max_pending_accept_reset_streams(MAX_RESET_STREAMS)
            .max_local_error_reset_streams(MAX_RESET_STREAMS);
        Arc::new(Self {
            listener,
            api,
            discovery,
            http,
            max_streams: limits.streams,
            connections: Gate::new(limits.connections),
            overflow_connections: Gate::new(OVERFLOW_CONNECTIONS),
            budget: Budget::new(limits.buffered_bytes),
            stopping,
            refusals: LogThrottle::default(),
            evictions: LogThrottle::default(),
        })
    }

    /// Accepts until the member stops. Each connection is a task of `tasks`.
    pub async fn serve(self: Arc<Self>, tasks: TaskTracker) {
        while let Some((socket, from)) =
            self.stopping.run_until_cancelled(self.listener.accept()).await
        {
            let slot = self.connections.enter();
            let admitted = slot.is_some();
            if !admitted && self.refusals.allows() {
                let limit = self.connections.limit();
                tracing::warn!(limit, "turning clients away at --max-connections");
            }
            if let Some(slot) = slot.or_else(|| self.overflow_connections.enter()) {
                tasks.spawn(self.clone().connection(socket, from, admitted, slot));
            }
        }
    }

    async fn connection(
        self: Arc<Self>,
        socket: TcpStream,
        from: SocketAddr,
        admitted: bool,
        _slot: Permit,
    ) {
        // Pings cannot find a client that keeps sending and never reads its socket.
        #[cfg(target_os = "linux")]
        let _best_effort =
            socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(2 * KEEPALIVE));

        let handshake = self.stopping.run_until_cancelled(self.listener.secure(socket, from));
        let Some((socket, secured)) = handshake.await.flatten() else { return };
        let account = self.budget.account();
        let caller = Arc::new(Caller {
            certificate: secured.as_ref().and_then(Secured::names),
            admitted,
            streams: Gate::new(self.max_streams),
            account: account.clone(),
        });
        let (clients, discoveries) = (self.clone(), Gate::new(discovery::CALLS_PER_CONNECTION));
        let service = service_fn(move |request| clients.route(request, &caller, &discoveries));
        let (socket, read_counter) = Paced::new(socket, account.clone());
        let mut connection = pin!(self.http.serve_connection(TokioIo::new(socket), service));

        // A task of its own waits for these, so that they are not polled with every read.
        let ending = self.clone().ending(account, secured, from, admitted);
        let mut ending = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(ending));
        let mut preface_deadline = pin!(sleep(HANDSHAKE_TIMEOUT));
        let mut read_bytes = 0usize;
        let told_to_leave = poll_fn(|context| {
            let closed = connection.poll_unpin(context).is_ready();
            read_bytes = read_bytes.saturating_add(read_counter.reset());
            if closed
                || read_bytes < PREFACE_BYTES && preface_deadline.poll_unpin(context).is_ready()
            {
                return false.into();
            }
            ending.poll_unpin(context).map(|ending| matches!(ending, Ok(Ending::Graceful)))
        });
        if told_to_leave.await {
            connection.as_mut().graceful_shutdown();
            let finished = poll_fn(|context| {
                read_counter.reset();
                connection.poll_unpin(context)
            });
            let _closed_either_way = timeout(FAREWELL, finished).await;
        }
    }

    /// Resolves when the member wants the connection gone.
    async fn ending(
        self: Arc<Self>,
        account: Arc<api::Account>,
        secured: Option<Secured>,
        from: SocketAddr,
        admitted: bool,
    ) -> Ending {
        tokio::select! {
            () = self.stopping.cancelled() => Ending::Graceful,
            () = sleep(OVERFLOW_LIFETIME), if !admitted => Ending::Graceful,
            () = distrusted(secured, from) => Ending::Abrupt,
            () = account.stalled() => {
                if self.evictions.allows() {
                    tracing::warn!(%from, "closing connections that sit on --max-buffered-bytes");
                }
                Ending::Abrupt
            }
        }
    }

    fn route(
        &self,
        request: Request<Incoming>,
        caller: &Arc<Caller>,
        discoveries: &Arc<Gate>,
    ) -> impl Future<Output = Result<Response<RoutedBody>, Infallible>> + use<> {
        let Some(rpc) = Rpc::from_path(request.uri().path()) else {
            let response = self.discovery.call(request, discoveries);
            return Either::Right(response.map(|response| Ok(response.map(EitherBody::Right))));
        };
        let (parts, body) = request.into_parts();
        let call = RoutedCall { rpc, headers: parts.headers, body, caller: caller.clone() };
        let result = self.api.answer(call);
        Either::Left(result.map(|result| Ok(api::respond(result).map(EitherBody::Left))))
    }
}

type RoutedBody = EitherBody<ResponseBody, tonic::body::Body>;

enum Ending {
    /// With a GOAWAY, and a moment for the calls in progress.
    Graceful,
    Abrupt,
}
