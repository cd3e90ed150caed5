//! Keeps a stream of frames open to one peer.

use std::{
    convert::Infallible,
    error::Error,
    future::ready,
    sync::Arc,
    time::{Duration, Instant},
};

use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tokio_stream::{StreamExt, wrappers::ReceiverStream};
use tonic::{Code, Status, transport::Endpoint};
use yolmt_client::backoff::Backoff;
use yolmt_core::{ExtendedFrame, MemberId};
use yolmt_proto::peer::{LinkRequest, link_request::Kind, peer_service_client::PeerServiceClient};

use super::{
    Dialer, Health, Located,
    capability::Capability,
    hello,
    liveness::{KEEPALIVE_INTERVAL, NO_PING_TIMEOUT, SilenceTimeout},
    sanitize,
};
use crate::{
    engine::{Event, Shared},
    storage::StorageError,
};

/// The most frames that wait for the connection. The member makes no more until there is room.
const MAX_QUEUED_FRAMES: usize = 16;

/// How long the hellos may take, once there is a connection.
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);

const MAX_BACKOFF: Duration = Duration::from_millis(400);

/// The sending end of one connection. It encodes frames as the peer's release can read them.
#[derive(Clone)]
pub(crate) struct FrameSender {
    frames: mpsc::Sender<LinkRequest>,
    is_extended: bool,
}

impl FrameSender {
    pub fn is_open(&self) -> bool {
        !self.frames.is_closed()
    }

    /// Sends the frame that `poll` makes, and returns its size. Without room, `poll` is not called.
    pub fn send(&self, poll: impl FnOnce() -> Option<ExtendedFrame>) -> Option<usize> {
        let permit = self.frames.try_reserve().ok()?;
        let ExtendedFrame { frame, extension } = poll()?;
        let frame = frame.encode();
        let extension = extension.filter(|_| self.is_extended).map(|it| it.encode());
        let extension = extension.unwrap_or_default();
        let size_bytes = frame.len() + extension.len();
        permit.send(LinkRequest {
            kind: Some(Kind::Frame(frame.into())),
            extension: extension.into(),
        });
        Some(size_bytes)
    }
}

/// Connects to `peer` again and again.
pub(crate) async fn keep_linked(shared: Arc<Shared>, peer: MemberId, dialer: Arc<dyn Dialer>) {
    let link = shared.peers.get(peer);
    let mut backoff = Backoff::up_to(MAX_BACKOFF);
    loop {
        let began = Instant::now();
        let Err(health) = run_link(&shared, peer, &dialer).await;
        let was_refused = matches!(health, Health::Refused(_));
        set_health(&shared, peer, health);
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

fn set_health(shared: &Shared, peer: MemberId, health: Health) {
    let address = &shared.config.addresses[peer.index()];
    if std::mem::replace(&mut *shared.peers.get(peer).health.lock(), health.clone()) == health {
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
    shared: &Arc<Shared>,
    peer: MemberId,
    dialer: &Arc<dyn Dialer>,
) -> Result<Infallible, Health> {
    let ours = hello::ours(shared, peer.0).expect("links start once the algorithm is known");
    let (frames, queued) = mpsc::channel(MAX_QUEUED_FRAMES);
    let first = LinkRequest { kind: Some(Kind::Hello(ours.clone())), ..LinkRequest::default() };
    let requests = tokio_stream::once(first).chain(ReceiverStream::new(queued));
    let (link, dialled_at) = (shared.peers.get(peer), Instant::now());
    let socket = dialer.dial(peer, &shared.config.addresses[peer.index()]).await;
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
        let call = PeerServiceClient::new(channel).link(requests).await;
        let mut responses = call.map_err(ended)?.into_inner();
        let theirs = responses.message().await.map_err(ended)?.and_then(|response| response.hello);
        Ok((responses, theirs.ok_or_else(|| Health::Unreachable("it sent no hello".into()))?))
    };
    let timed_out = Health::Unreachable(format!("no answer within {HELLO_TIMEOUT:?}"));
    let (mut responses, theirs) =
        tokio::time::timeout(HELLO_TIMEOUT, handshake).await.unwrap_or(Err(timed_out))?;
    let (_, hello) = hello::check(&ours, &theirs).map_err(Health::Refused)?;
    set_health(shared, peer, Health::Connected);
    let frames = FrameSender { frames, is_extended: Capability::ExtendedFrames.is_in(&theirs) };
    shared.inbox.push(Event::Connected { peer, hello, frames });
    let is_outdated = !Capability::ALL.iter().all(|capability| capability.is_in(&theirs));
    let redial = link.redial.notified();
    link.located.send_replace(Some(Located { hello, dialled_at, is_outdated }));
    let closed = async {
        while responses.message().await?.is_some() {}
        Ok(())
    };
    Err(tokio::select! {
        closed = closed => match closed {
            Ok(()) => Health::Unreachable("it closed the link".into()),
            Err(status) => {
                stop_if_copy(shared, &status);
                ended(status)
            }
        },
        () = redial => Health::Unreachable("another process calls as that member".into()),
    })
}

/// Stops this member if a peer has found that it runs on a copy of a live directory.
fn stop_if_copy(shared: &Shared, status: &Status) {
    if status.code() == Code::AlreadyExists {
        shared.fail(shared.config.storage_error(StorageError::Io(sanitize(status.message()))));
    }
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
