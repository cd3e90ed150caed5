//! Keeps a stream of frames open to one peer.

use std::{
    convert::Infallible,
    error::Error,
    sync::Arc,
    time::{Duration, Instant},
};

use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tokio_stream::{StreamExt, wrappers::ReceiverStream};
use tonic::{Code, Status, transport::Endpoint};
use yolmt_core::MemberId;
use yolmt_proto::peer::{LinkRequest, link_request::Kind, peer_service_client::PeerServiceClient};

use super::{Dialer, Health, hello, tame};
use crate::engine::{Event, Shared};

/// The most frames that wait for the connection. The member makes no more until there is room.
const MAX_QUEUED_FRAMES: usize = 16;

/// How long resolving, connecting and the hellos may take together.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A half-open connection is given up after the sum of these.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(3);

const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LAST_BACKOFF: Duration = Duration::from_millis(400);

/// Connects to `peer` again and again.
pub(crate) async fn keep_linked(shared: Arc<Shared>, peer: MemberId, dialer: Arc<dyn Dialer>) {
    let link = shared.peers.get(peer);
    let mut backoff = FIRST_BACKOFF;
    loop {
        let began = Instant::now();
        let Err(health) = run_link(&shared, peer, &dialer).await;
        let was_refused = matches!(health, Health::Refused(_));
        set_health(&shared, peer, health);
        backoff = if began.elapsed() > LAST_BACKOFF {
            FIRST_BACKOFF
        } else {
            (backoff * 2).min(LAST_BACKOFF)
        };
        let pause = backoff.mul_f64(0.5 + fastrand::f64() / 2.0);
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
    let kinds = tokio_stream::once(Kind::Hello(ours.clone()))
        .chain(ReceiverStream::new(queued).map(Kind::Frame));
    let (dialer, address) = (Arc::clone(dialer), shared.config.addresses[peer.index()].clone());
    let connector = tower::service_fn(move |_| {
        let (dialer, address) = (Arc::clone(&dialer), address.clone());
        async move { dialer.dial(peer, &address).await.map(TokioIo::new) }
    });
    let handshake = async {
        // The dialler has the address, and does any TLS.
        let endpoint = Endpoint::from_static("http://peer")
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT);
        let channel = endpoint
            .connect_with_connector(connector)
            .await
            .map_err(|error| unreachable(&error))?;
        let mut client = PeerServiceClient::new(channel);
        let call = client.link(kinds.map(|kind| LinkRequest { kind: Some(kind) }));
        let mut responses = call.await.map_err(ended)?.into_inner();
        let theirs = responses.message().await.map_err(ended)?.and_then(|response| response.hello);
        Ok((responses, theirs.ok_or_else(|| Health::Unreachable("it sent no hello".into()))?))
    };
    let timed_out = Health::Unreachable(format!("no answer within {CONNECT_TIMEOUT:?}"));
    let (mut responses, theirs) =
        tokio::time::timeout(CONNECT_TIMEOUT, handshake).await.unwrap_or(Err(timed_out))?;
    let (_, identity) = hello::check(&ours, &theirs).map_err(Health::Refused)?;
    set_health(shared, peer, Health::Connected);
    shared.inbox.push(Event::Connected { peer, identity, joined: theirs.joined, frames });
    Err(responses
        .message()
        .await
        .map_or_else(ended, |_| Health::Unreachable("it closed the link".into())))
}

fn ended(status: Status) -> Health {
    match (status.code(), status.source()) {
        (Code::FailedPrecondition | Code::PermissionDenied, _) => {
            Health::Refused(tame(status.message()))
        }
        (Code::Unimplemented, _) => {
            Health::Refused("what answers there is not a member's peer port".into())
        }
        (_, Some(source)) => unreachable(source),
        (_, None) => Health::Unreachable(tame(status.message())),
    }
}

fn unreachable(error: &dyn Error) -> Health {
    let root =
        std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error);
    Health::Unreachable(tame(&root.to_string()))
}
