//! The client port: connections, their limits and their ends.

mod routes;

use std::{
    future::{pending, poll_fn},
    net::SocketAddr,
    pin::pin,
    sync::Arc,
    task::Poll,
    time::Duration,
};

use futures_util::FutureExt;
use hyper::service::service_fn;
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::TcpStream,
    sync::oneshot,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::routes::Routes;
use super::{
    discovery::Discovery,
    listener::{HANDSHAKE_TIMEOUT, Listener, distrusted},
    paced::Paced,
};
use crate::{
    access::Secured,
    api::{self, Api, Budget, Caller, Limits},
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

/// How long an HTTP/1.1 connection may go without a request. Proxies commonly keep theirs for
/// 60 s, and would lose calls if the member closed first.
const HTTP1_IDLE_TIMEOUT: Duration = Duration::from_secs(75);

/// About what an HTTP/1.1 connection reads ahead. A request's headers must fit in it.
const HTTP1_BUFFER_BYTES: usize = 32 << 10;

/// What every HTTP/2 client sends first is this long. No call in HTTP/1.1 is shorter.
const PREFACE_BYTES: usize = 24;

pub struct Clients {
    listener: Listener,
    api: Api,
    discovery: Arc<Discovery>,
    http: auto::Builder<TokioExecutor>,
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
        let mut http = auto::Builder::new(TokioExecutor::new());
        http.http1()
            .timer(TokioTimer::new())
            .header_read_timeout(HTTP1_IDLE_TIMEOUT)
            .max_buf_size(HTTP1_BUFFER_BYTES)
            // Otherwise hyper copies a response, which then escapes the byte budget.
            .writev(true);
        http.http2()
            .timer(TokioTimer::new())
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
            discovery: discovery.into(),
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
        let _best_effort = SockRef::from(&socket).set_tcp_user_timeout(Some(2 * KEEPALIVE));
        // HTTP/1.1 has no pings to find a client that vanished while its call waits.
        let probes = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE);
        let _best_effort = SockRef::from(&socket).set_tcp_keepalive(&probes);

        let handshake = self.stopping.run_until_cancelled(self.listener.secure(socket, from));
        let Some((socket, secured)) = handshake.await.flatten() else { return };
        let account = self.budget.account();
        let caller = Caller {
            certificate: secured.as_ref().and_then(Secured::names),
            admitted,
            streams: Gate::new(self.max_streams),
            account: account.clone(),
        };
        let routes = Arc::new(Routes::new(self.api.clone(), self.discovery.clone(), caller));
        let service = service_fn(|request| routes.answer(request));
        let (socket, read_counter) = Paced::new(socket, account.clone());
        let mut connection = pin!(self.http.serve_connection(TokioIo::new(socket), service));

        // A task of its own waits for these, so that they are not polled with every read.
        let (send_on, sent_on) = oneshot::channel();
        let mut sent_on = sent_on.fuse();
        let ending = self.clone().ending(account, secured, from, admitted, routes.clone(), send_on);
        let mut ending = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(ending));
        let mut preface_deadline = pin!(sleep(HANDSHAKE_TIMEOUT));
        let mut read_bytes = 0usize;
        let told_to_leave = poll_fn(|context| {
            if let Poll::Ready(Ok(())) = sent_on.poll_unpin(context) {
                connection.as_mut().graceful_shutdown();
            }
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

    /// Resolves when the member wants the connection gone. Before that, `send_on` may ask the
    /// client to make its next calls on a new one, which a load balancer can give to another
    /// member.
    async fn ending(
        self: Arc<Self>,
        account: Arc<api::Account>,
        secured: Option<Secured>,
        from: SocketAddr,
        admitted: bool,
        routes: Arc<Routes>,
        send_on: oneshot::Sender<()>,
    ) -> Ending {
        // This sets no deadline. The calls in progress end by themselves, with the reason.
        let sending_on = async {
            self.api.unable_to_serve().await;
            while !routes.needs_cluster() {
                self.api.unable_to_serve().await;
            }
            let _the_connection_may_be_gone = send_on.send(());
            pending().await
        };
        tokio::select! {
            never = sending_on => never,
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
}

enum Ending {
    /// With a GOAWAY, and a moment for the calls in progress.
    Graceful,
    Abrupt,
}
