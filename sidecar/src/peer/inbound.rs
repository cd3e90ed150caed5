//! Receives a peer's frames.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use yolmt_core::{Frame, MemberId};
use yolmt_proto::peer::{
    LinkRequest, LinkResponse,
    link_request::Kind,
    peer_service_server::{PeerService, PeerServiceServer},
};

use super::{MAX_MESSAGE_BYTES, MAX_QUEUED_BYTES, hello};
use crate::engine::{Engine, Event, Shared};

/// How long a caller may take to say hello.
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);

/// Refused callers are logged at most this often, since they keep calling.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(2);

/// What a frame takes in the queue beyond its bytes.
const FRAME_OVERHEAD_BYTES: usize = 512;

/// Says whether the connection that a request came on may speak as a member, or why not.
pub type Authorize = Arc<dyn Fn(&tonic::Extensions, MemberId) -> Result<(), String> + Send + Sync>;

/// The service for the peer listener.
pub fn service(engine: Engine, authorize: Authorize) -> PeerServiceServer<Inbound> {
    let inbound = Inbound { shared: engine.0, authorize, last_refusal_log: Mutex::new(None) };
    PeerServiceServer::new(inbound).max_decoding_message_size(MAX_MESSAGE_BYTES)
}

/// Serves `PeerService`.
pub struct Inbound {
    shared: Arc<Shared>,
    authorize: Authorize,
    last_refusal_log: Mutex<Option<Instant>>,
}

impl Inbound {
    fn refuse(&self, status: Status) -> Status {
        let mut last = self.last_refusal_log.lock();
        if last.is_none_or(|at| at.elapsed() >= REFUSAL_LOG_INTERVAL) {
            *last = Some(Instant::now());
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
        let Ok(Ok(Some(LinkRequest { kind: Some(Kind::Hello(theirs)) }))) =
            tokio::time::timeout(HELLO_TIMEOUT, stream.message()).await
        else {
            return Err(Status::invalid_argument("a link must begin with a hello"));
        };
        (self.authorize)(&extensions, MemberId(theirs.from))
            .map_err(|cause| self.refuse(Status::permission_denied(cause)))?;
        let ours = hello::ours(&self.shared, theirs.from)
            .ok_or_else(|| Status::unavailable("it awaits its algorithm"))?;
        let (peer, _) = hello::check(&ours, &theirs)
            .map_err(|cause| self.refuse(Status::failed_precondition(cause)))?;
        self.shared.peers.get(peer).called.notify_one();

        let (responses, receiver) = mpsc::channel(2);
        drop(responses.try_send(Ok(LinkResponse { hello: Some(ours) })));
        let shared = Arc::clone(&self.shared);
        tokio::spawn(async move {
            let ended = shared.stopping.run_until_cancelled(receive(&shared, peer, stream)).await;
            shared.inbox.push(Event::Disconnected(peer));
            let status = ended.unwrap_or_else(|| Status::unavailable("it is shutting down"));
            drop(responses.try_send(Err(status)));
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }
}

/// Queues frames for the driver until the stream ends.
async fn receive(shared: &Shared, peer: MemberId, mut stream: Streaming<LinkRequest>) -> Status {
    let link = shared.peers.get(peer);
    loop {
        let bytes = match stream.message().await {
            Ok(Some(LinkRequest { kind: Some(Kind::Frame(bytes)) })) => bytes,
            Ok(Some(_)) => return Status::invalid_argument("only frames may follow the hello"),
            Ok(None) | Err(_) => return Status::unavailable("the stream has ended"),
        };
        link.received.count(bytes.len());
        let cost = (bytes.len() + FRAME_OVERHEAD_BYTES).min(MAX_QUEUED_BYTES) as u32;
        let permit = Arc::clone(&link.queued_bytes)
            .acquire_many_owned(cost)
            .await
            .expect("it is never closed");
        match Frame::decode(&bytes) {
            Ok(frame) if frame.is_heartbeat() => {
                shared.inbox.push_for_next_tick(Event::Frame(peer, frame.into(), permit));
                shared.clock.note_heartbeat();
            }
            Ok(frame) => shared.inbox.push(Event::Frame(peer, frame.into(), permit)),
            Err(error) => {
                tracing::error!(
                    "closing the link from member {peer}: a frame is malformed: {error}"
                );
                return Status::invalid_argument(format!("a frame is malformed: {error}"));
            }
        }
    }
}
