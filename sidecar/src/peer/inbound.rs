//! Receives a peer's frames.

use std::{
    future::pending,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use yolmt_core::{ExtendedFrame, Extension, Frame, Hello, MemberId, codec::DecodeError};
use yolmt_proto::peer::{
    GetAvailabilityRequest, GetAvailabilityResponse, LinkRequest, LinkResponse,
    link_request::Kind,
    peer_service_server::{PeerService, PeerServiceServer},
};

use super::{
    Located, MAX_MESSAGE_BYTES, MAX_QUEUED_BYTES, Peer, Peers,
    capability::Capability,
    hello,
    liveness::{KEEPALIVE_INTERVAL, PartialFrame},
};
use crate::{inbox::Event, log_throttle::LogThrottle};

/// How long a caller may take to say hello.
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a caller's frames wait for this member's own call to find it. Until then the core
/// would drop them. It is shorter than a starting member's grace, since they may hold an objection.
const LOCATE_TIMEOUT: Duration = Duration::from_millis(250);

/// Refused callers are logged at most this often, since they keep calling.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(2);

/// What a frame takes in the queue beyond its bytes.
const FRAME_OVERHEAD_BYTES: usize = 512;

/// Says whether the connection that a request came on may speak as a member, or why not.
pub type Authorize = Arc<dyn Fn(&tonic::Extensions, MemberId) -> Result<(), String> + Send + Sync>;

/// The service for the peer listener. Give it the member's engine.
pub fn service(peers: impl Into<Arc<Peers>>, authorize: Authorize) -> PeerServiceServer<Inbound> {
    let refusals = LogThrottle::new(1, REFUSAL_LOG_INTERVAL);
    let inbound = Inbound { peers: peers.into(), authorize, refusals };
    PeerServiceServer::new(inbound).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

/// Serves `PeerService`.
pub struct Inbound {
    peers: Arc<Peers>,
    authorize: Authorize,
    refusals: LogThrottle,
}

impl Inbound {
    fn admit(&self, connection: &tonic::Extensions, from: u32) -> Result<(), Status> {
        (self.authorize)(connection, MemberId(from))
            .map_err(|cause| self.refuse(Status::permission_denied(cause)))
    }

    fn refuse(&self, status: Status) -> Status {
        if self.refusals.allows() {
            tracing::error!("refusing a caller on the peer port: {}", status.message());
        }
        status
    }
}

#[tonic::async_trait]
impl PeerService for Inbound {
    type LinkStream = ReceiverStream<Result<LinkResponse, Status>>;

    async fn link(
        &self,
        request: Request<Streaming<LinkRequest>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        let (_, extensions, mut stream) = request.into_parts();
        let Ok(Ok(Some(LinkRequest { kind: Some(Kind::Hello(theirs)), .. }))) =
            timeout(HELLO_TIMEOUT, stream.message()).await
        else {
            return Err(Status::invalid_argument("a link must begin with a hello"));
        };
        self.admit(&extensions, theirs.from)?;
        let ours = hello::ours(&self.peers.local, theirs.from)
            .ok_or_else(|| Status::unavailable("it awaits its algorithm"))?;
        let (peer, caller) = hello::check(&ours, &theirs)
            .map_err(|cause| self.refuse(Status::failed_precondition(cause)))?;
        self.peers.get(peer).called.notify_one();

        let (responses, receiver) = mpsc::channel(2);
        drop(responses.try_send(Ok(LinkResponse { hello: Some(ours) })));
        let peers = Arc::clone(&self.peers);
        let partial_frame = extensions.get::<PartialFrame>().cloned().unwrap_or_default();
        tokio::spawn(async move {
            let link = peers.get(peer);
            let keep_alive = async {
                while Capability::Keepalives.is_in(&theirs) {
                    sleep(KEEPALIVE_INTERVAL).await;
                    drop(responses.try_send(Ok(LinkResponse::default())));
                }
                pending().await
            };
            let status = tokio::select! {
                status = receive(&peers, peer, caller, stream, &partial_frame) => status,
                () = expose_copy(link, caller, &partial_frame) => refuse_copy(&peers, peer),
                () = peers.stopping.cancelled() => Status::unavailable("it is shutting down"),
                status = keep_alive => status,
            };
            // The end of some other process's stream says nothing about the peer.
            if link.located.borrow().is_none_or(|located| located.is(caller)) {
                peers.events.push(Event::Disconnected(peer));
            }
            drop(responses.try_send(Err(status)));
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }

    async fn get_availability(
        &self,
        request: Request<GetAvailabilityRequest>,
    ) -> Result<Response<GetAvailabilityResponse>, Status> {
        self.admit(request.extensions(), request.get_ref().from)?;
        Ok(Response::new(self.peers.own_availability()))
    }
}

impl Located {
    fn is(self, caller: Hello) -> bool {
        self.hello.incarnation == caller.incarnation
    }
}

/// The process at the peer's address, as soon as it passes `test`.
async fn located(link: &Peer, test: impl Fn(Located) -> bool) -> Located {
    let mut located = link.located.subscribe();
    let found = located.wait_for(|located| located.is_some_and(&test)).await;
    found.ok().and_then(|found| *found).expect("the sender lives in the link, and the value is set")
}

/// Resolves if `caller` turns out to run on a copy of the directory at its address.
///
/// A directory serves one process at a time. So if a call that begins after the caller's own
/// finds another process on that directory, the caller has either ended or is a copy.
async fn expose_copy(link: &Peer, caller: Hello, partial_frame: &PartialFrame) {
    let called_at = Instant::now();
    let is_known = |found: Located| found.is(caller) || found.dialled_at > called_at;
    // A caller of the first release would not stop, and would have the link redialled for ever.
    if caller.incarnation.is_some() {
        let found = loop {
            match timeout(LOCATE_TIMEOUT, located(link, is_known)).await {
                Ok(found) => break found,
                Err(_) => link.redial.notify_waiters(),
            }
        };
        if !found.is(caller) && found.hello.identity == caller.identity {
            return;
        }
    }
    located(link, |found| found.is(caller)).await;
    *link.partial_frame.lock() = partial_frame.clone();
    pending().await
}

fn refuse_copy(peers: &Peers, peer: MemberId) -> Status {
    let (id, address) = (peers.local.id, &peers.local.addresses[peer.index()]);
    tracing::error!("refusing a caller that runs on a copy of member {peer}'s data directory");
    Status::already_exists(format!(
        "it is a copy of a directory that is in use: member {id} finds another process with its \
         identity at {address}; run only that one, and never start this copy again"
    ))
}

/// Queues frames for the driver until the stream ends.
async fn receive(
    peers: &Peers,
    peer: MemberId,
    caller: Hello,
    mut stream: Streaming<LinkRequest>,
    partial_frame: &PartialFrame,
) -> Status {
    let link = peers.get(peer);
    let _either_way = timeout(LOCATE_TIMEOUT, located(link, |found| found.is(caller))).await;
    loop {
        let (frame, extension) = match stream.message().await {
            Ok(Some(LinkRequest { kind: Some(Kind::Frame(frame)), extension })) => {
                (frame, extension)
            }
            Ok(Some(_)) => return Status::invalid_argument("only frames may follow the hello"),
            Ok(None) | Err(_) => return Status::unavailable("the stream has ended"),
        };
        partial_frame.take();
        let size_bytes = frame.len() + extension.len();
        link.received.count(size_bytes);
        let cost = (size_bytes + FRAME_OVERHEAD_BYTES).min(MAX_QUEUED_BYTES) as u32;
        let permit = Arc::clone(&link.queued_bytes)
            .acquire_many_owned(cost)
            .await
            .expect("it is never closed");
        match decode(&frame, caller.incarnation.map(|_| &*extension)) {
            Ok(extended) if extended.is_heartbeat() => {
                peers.events.push_for_next_tick(Event::Frame(peer, extended.into(), permit));
                peers.clock.note_heartbeat();
            }
            Ok(extended) => peers.events.push(Event::Frame(peer, extended.into(), permit)),
            Err(error) => {
                tracing::error!(
                    "closing the link from member {peer}: a frame is malformed: {error}"
                );
                return Status::invalid_argument(format!("a frame is malformed: {error}"));
            }
        }
    }
}

fn decode(frame: &[u8], extension: Option<&[u8]>) -> Result<ExtendedFrame, DecodeError> {
    let extension = extension.map(Extension::decode).transpose()?;
    Ok(ExtendedFrame { frame: Frame::decode(frame)?, extension })
}
