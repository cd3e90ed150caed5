//! The peer port. It shares no limit with the client port, so clients cannot crowd peers out.

use std::{net::SocketAddr, sync::Arc};

use hyper::{Request, body::Incoming, server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::{net::TcpStream, time::sleep};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;
use yolmt_proto::peer::peer_service_server::PeerServiceServer;

use super::listener::{HANDSHAKE_TIMEOUT, Listener, distrusted};
use crate::{
    access::{CertificateNames, Secured, member_name},
    engine::Engine,
    gate::Gate,
    peer::{
        self, Authorize, Inbound,
        liveness::{KEEPALIVE_INTERVAL, NO_PING_TIMEOUT, PartialFrame, SilenceTimeout},
    },
};

/// Each peer needs one. The rest are for handshakes, and for old links that have yet to time out.
pub const MAX_CONNECTIONS: usize = 128;

const MAX_STREAMS: u32 = 8;
const WINDOW_BYTES: u32 = 8 << 20;

/// HTTP/2 hands on whole frames, so on a slow link this sets how often a peer is heard.
const MAX_FRAME_BYTES: u32 = 64 << 10;

/// Lets a connection speak only as a member that its certificate names, if peers use TLS.
pub fn authorize(cluster: String, tls: bool) -> Authorize {
    Arc::new(move |extensions, member| match extensions.get::<CertificateNames>() {
        Some(names) => names.require(&member_name(member, &cluster)),
        None if tls => Err("the connection has no certificate".into()),
        None => Ok(()),
    })
}

pub async fn serve(listener: Listener, engine: Engine, authorize: Authorize) {
    let (listener, links) = (Arc::new(listener), peer::service(engine, authorize));
    let slots = Gate::new(MAX_CONNECTIONS);
    loop {
        let (socket, from) = listener.accept().await;
        let Some(slot) = slots.enter() else { continue };
        let served = connection(listener.clone(), socket, from, links.clone());
        tokio::spawn(async move {
            served.await;
            drop(slot);
        });
    }
}

async fn connection(
    listener: Arc<Listener>,
    socket: TcpStream,
    from: SocketAddr,
    links: PeerServiceServer<Inbound>,
) {
    let Some((socket, secured)) = listener.secure(socket, from).await else { return };
    let names = secured.as_ref().and_then(Secured::names);
    let called = CancellationToken::new();
    let service = service_fn(|mut request: Request<Incoming>| {
        called.cancel();
        if let Some(names) = &names {
            request.extensions_mut().insert(names.clone());
        }
        links.clone().oneshot(PartialFrame::attach(request))
    });
    let connection = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(KEEPALIVE_INTERVAL)
        .keep_alive_timeout(NO_PING_TIMEOUT)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(MAX_FRAME_BYTES)
        .max_concurrent_streams(MAX_STREAMS)
        .serve_connection(TokioIo::new(SilenceTimeout::new(socket)), service);
    tokio::select! {
        _ = connection => {}
        Some(()) = called.run_until_cancelled(sleep(HANDSHAKE_TIMEOUT)) => {}
        () = distrusted(secured, from) => {}
    }
}
