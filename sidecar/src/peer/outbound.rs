//! Keeps a stream of frames open to one peer.

use std::{
    convert::Infallible,
    error::Error,
    future::ready,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tokio_stream::{StreamExt, wrappers::ReceiverStream};
use tonic::{Code, Status, transport::Endpoint};
use yolmt_client::backoff::Backoff;
use yolmt_core::MemberId;
use yolmt_proto::peer::{LinkRequest, link_request::Kind, peer_service_client::PeerServiceClient};

use super::{
    Dialer, Health, Located, Peers,
    capability::Capability,
    hello,
    liveness::{KEEPALIVE_INTERVAL, NO_PING_TIMEOUT, SilenceTimeout},
    sanitize,
};
use crate::inbox::{Event, FrameSender};

/// The most frames that wait for the connection. The member makes no more until there is room.
const MAX_QUEUED_FRAMES: usize = 16;

/// How long the hellos may take, once there is a connection.
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);

const MAX_BACKOFF: Duration = Duration::from_millis(400);

/// Why a connection has ended.
enum LinkError {
    Down(Health),
    /// The peer has found that this member runs on a copy of a live directory, and says so.
    RunsOnCopy(String),
}

impl From<Health> for LinkError {
    fn from(health: Health) -> Self {
        Self::Down(health)
    }
}

/// Connects to `peer` again and again. It returns only if the peer finds that this member runs on
/// a copy of a live directory, with the peer's words. The member must then stop.
pub(crate) async fn keep_linked(
    peers: Arc<Peers>,
    peer: MemberId,
    dialer: Arc<dyn Dialer>,
) -> String {
    let link = peers.get(peer);
    let mut backoff = Backoff::up_to(MAX_BACKOFF);
    loop {
        let began = Instant::now();
        let health = match run_link(&peers, peer, &dialer).await {
            Err(LinkError::Down(health)) => health,
            Err(LinkError::RunsOnCopy(cause)) => return cause,
        };
        link.has_failed.store(true, Relaxed);
        let was_refused = matches!(health, Health::Refused(_));
        set_health(&peers, peer, health);
        if began.elapsed() > MAX_BACKOFF {
            backoff = Backoff::up_to(MAX_BACKOFF);
        }
        let pause = backoff.next_pause();
        if was_refused {
            tokio::time::sleep(pause).await;
        } else {
            drop(tokio::time::timeout(pause, link.called.notified()).await);
        }
    }
}

fn set_health(peers: &Peers, peer: MemberId, health: Health) {
    let address = &peers.local.addresses[peer.index()];
    if std::mem::replace(&mut *peers.get(peer).health.lock(), health.clone()) == health {
        return;
    }
    match health {
        Health::Connected => tracing::info!("connected to member {peer} at {address}"),
        Health::Unreachable(cause) => {
            tracing::warn!("cannot reach member {peer} at {address}: {cause}")
        }
        Health::Refused(cause) => {
            tracing::error!("refused link to member {peer} at {address}: {cause}")
        }
    }
}

/// Runs one connection until it fails.
async fn run_link(
    peers: &Peers,
    peer: MemberId,
    dialer: &Arc<dyn Dialer>,
) -> Result<Infallible, LinkError> {
    let ours = hello::ours(&peers.local, peer.0).expect("links start once the algorithm is known");
    let (frames, queued) = mpsc::channel(MAX_QUEUED_FRAMES);
    let first = LinkRequest { kind: Some(Kind::Hello(ours.clone())), ..LinkRequest::default() };
    let requests = tokio_stream::once(first).chain(ReceiverStream::new(queued));
    let (link, dialled_at) = (peers.get(peer), Instant::now());
    let socket = dialer.dial(peer, &peers.local.addresses[peer.index()]).await;
    let mut socket = Some(SilenceTimeout::new(socket.map_err(|error| unreachable(&error))?));
    let connector = tower::service_fn(move |_| {
        ready(socket.take().map(TokioIo::new).ok_or("the connection has ended"))
    });
    let handshake = async {
        // The dialler has the address, and does any TLS.
        let endpoint = Endpoint::from_static("http://peer")
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(NO_PING_TIMEOUT);
        let channel = endpoint
            .connect_with_connector(connector)
            .await
            .map_err(|error| unreachable(&error))?;
        let mut client = PeerServiceClient::new(channel);
        let mut responses = client.link(requests).await.map_err(ended)?.into_inner();
        let theirs = responses.message().await.map_err(ended)?.and_then(|response| response.hello);
        let theirs = theirs.ok_or_else(|| Health::Unreachable("it sent no hello".into()))?;
        Ok((Arc::new(client), responses, theirs))
    };
    let timed_out = Health::Unreachable(format!("no answer within {HELLO_TIMEOUT:?}"));
    let (client, mut responses, theirs) =
        tokio::time::timeout(HELLO_TIMEOUT, handshake).await.unwrap_or(Err(timed_out))?;
    let (_, hello) = hello::check(&ours, &theirs).map_err(Health::Refused)?;
    *link.client.lock() = Arc::downgrade(&client);
    set_health(peers, peer, Health::Connected);
    let frames = FrameSender::new(frames, Capability::ExtendedFrames.is_in(&theirs));
    peers.events.push(Event::Connected { peer, hello, frames });
    let is_outdated = !Capability::ALL.iter().all(|capability| capability.is_in(&theirs));
    let redial = link.redial.notified();
    link.located.send_replace(Some(Located { hello, dialled_at, is_outdated }));
    let closed = async {
        while responses.message().await?.is_some() {}
        Ok::<_, Status>(())
    };
    Err(LinkError::Down(tokio::select! {
        closed = closed => match closed {
            Ok(()) => Health::Unreachable("it closed the link".into()),
            Err(status) if status.code() == Code::AlreadyExists => {
                return Err(LinkError::RunsOnCopy(sanitize(status.message())));
            }
            Err(status) => ended(status),
        },
        () = redial => Health::Unreachable("another process calls as that member".into()),
    }))
}

fn ended(status: Status) -> Health {
    match (status.code(), status.source()) {
        (Code::FailedPrecondition | Code::PermissionDenied, _) => {
            Health::Refused(sanitize(status.message()))
        }
        (Code::Unimplemented, _) => {
            Health::Refused("what answers there is not a member's peer port".into())
        }
        (_, Some(source)) => unreachable(source),
        (_, None) => Health::Unreachable(sanitize(status.message())),
    }
}

fn unreachable(error: &dyn Error) -> Health {
    let root =
        std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error);
    Health::Unreachable(sanitize(&root.to_string()))
}
