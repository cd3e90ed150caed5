//! The links between members: one gRPC stream in each direction of each pair.

mod availability;
mod capability;
mod hello;
mod inbound;
pub(crate) mod liveness;
mod outbound;

use std::{
    io,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

pub(crate) use availability::{Availability, Intent};
use futures_util::future::BoxFuture;
pub use inbound::{Authorize, Inbound, service};
pub(crate) use outbound::keep_linked;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::{Notify, Semaphore, watch},
};
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;
use yolmt_core::{Extension, Hello, MemberId, limits::MAX_FRAME_BYTES};
use yolmt_proto::peer::peer_service_client::PeerServiceClient;

use self::liveness::PartialFrame;
use crate::{clock::Clock, inbox::EventSender, local_member::LocalMember, metrics::Metrics};

/// A frame and its extension, with the few bytes that protobuf puts around them.
const MAX_MESSAGE_BYTES: usize = MAX_FRAME_BYTES + Extension::MAX_BYTES + 1024;

/// The most bytes of one peer's frames that wait for the driver. Beyond it the stream is not read.
const MAX_QUEUED_BYTES: usize = 8 << 20;

/// A connection, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// Makes connections to peers.
pub trait Dialer: Send + Sync + 'static {
    /// Resolves `address` anew and connects, or fails in bounded time. With TLS, the other end must prove to be `peer`.
    fn dial<'a>(
        &'a self,
        peer: MemberId,
        address: &'a str,
    ) -> BoxFuture<'a, io::Result<Box<dyn Io>>>;
}

/// Counts the frames of one direction.
pub(crate) struct Flow {
    frames: IntCounter,
    bytes: IntCounter,
}

impl Flow {
    pub fn count(&self, size_bytes: usize) {
        self.frames.inc();
        self.bytes.inc_by(size_bytes as u64);
    }
}

/// The state of the link to a peer.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Health {
    Connected,
    Unreachable(String),
    /// One end will not work with the other.
    Refused(String),
}

/// The process that last answered at a peer's address.
#[derive(Debug, Clone, Copy)]
struct Located {
    hello: Hello,
    dialled_at: Instant,
    /// Whether it lacks a capability of this release.
    is_outdated: bool,
}

/// What the two directions of one peer share.
pub(crate) struct Peer {
    pub sent: Flow,
    received: Flow,
    queued_bytes: Arc<Semaphore>,
    /// Tells the dialler that the peer is up, since it has just called.
    called: Notify,
    /// Tells it to find out anew who answers.
    redial: Notify,
    located: watch::Sender<Option<Located>>,
    /// Of the stream that the located process has opened.
    partial_frame: Mutex<PartialFrame>,
    health: Mutex<Health>,
    /// The connection to it, for as long as the link runs.
    client: Mutex<Weak<PeerServiceClient<Channel>>>,
    /// Whether a connection to it, or an attempt at one, has failed since the start.
    has_failed: AtomicBool,
}

impl Peer {
    pub fn is_connected(&self) -> bool {
        *self.health.lock() == Health::Connected
    }

    pub fn is_outdated(&self) -> bool {
        self.located.borrow().is_some_and(|located| located.is_outdated)
    }

    /// Whether a part of a frame has arrived since the last call, and the rest has not.
    pub fn take_partial_frame(&self) -> bool {
        self.partial_frame.lock().take()
    }

    pub fn is_refused(&self) -> bool {
        matches!(*self.health.lock(), Health::Refused(_))
    }

    pub fn problem(&self) -> Option<String> {
        match &*self.health.lock() {
            Health::Connected => None,
            Health::Unreachable(problem) | Health::Refused(problem) => Some(problem.clone()),
        }
    }
}

/// A member's links to all its peers. An [`Engine`](crate::engine::Engine) converts into them.
pub struct Peers {
    by_index: Vec<Option<Peer>>,
    local: Arc<LocalMember>,
    events: EventSender,
    clock: Arc<Clock>,
    stopping: CancellationToken,
    /// What the readiness probes say, unless the member drains.
    pub(crate) probes: watch::Sender<Result<(), String>>,
    pub(crate) intent: Mutex<Intent>,
}

impl Peers {
    pub(crate) fn new(
        local: Arc<LocalMember>,
        events: EventSender,
        clock: Arc<Clock>,
        stopping: CancellationToken,
        metrics: &Metrics,
    ) -> Self {
        let peer = |id: MemberId| {
            let flow = |direction: &str| {
                let labels = [&id.to_string(), direction];
                Flow {
                    frames: metrics.peer_frames.with_label_values(&labels),
                    bytes: metrics.peer_bytes.with_label_values(&labels),
                }
            };
            (id != local.id).then(|| Peer {
                sent: flow("sent"),
                received: flow("received"),
                queued_bytes: Arc::new(Semaphore::new(MAX_QUEUED_BYTES)),
                called: Notify::new(),
                redial: Notify::new(),
                located: watch::Sender::new(None),
                partial_frame: Mutex::default(),
                health: Mutex::new(Health::Unreachable("not tried yet".into())),
                client: Mutex::default(),
                has_failed: AtomicBool::new(false),
            })
        };
        let by_index = MemberId::all(local.member_count()).map(peer).collect();
        let (probes, intent) = (watch::Sender::new(Ok(())), Mutex::new(Intent::Staying));
        Self { by_index, local, events, clock, stopping, probes, intent }
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = MemberId> + use<> {
        self.local.peers()
    }

    /// Whether the first connections may still give this member a majority.
    pub(crate) fn may_find_majority(&self) -> bool {
        let hopeful = self.by_index.iter().flatten().filter(|peer| !peer.has_failed.load(Relaxed));
        2 * (hopeful.count() + 1) > self.by_index.len()
    }

    /// # Panics
    ///
    /// If `id` is not a peer.
    pub(crate) fn get(&self, id: MemberId) -> &Peer {
        self.by_index[id.index()].as_ref().expect("a member is not its own peer")
    }
}

/// Makes text from the other end safe and short enough for a log line.
fn sanitize(text: &str) -> String {
    let is_plain = |character: char| character == ' ' || character.is_ascii_graphic();
    text.chars()
        .take(400)
        .map(|character| if is_plain(character) { character } else { '?' })
        .collect()
}
