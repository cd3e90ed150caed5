//! One HTTP/2 connection to an algorithm's server.
//!
//! tonic's `Channel` reconnects unseen, so a step could reach a restarted server that runs another
//! algorithm. This connection never reconnects: whoever opens one asks it `Describe` first.

use std::{
    error::Error,
    io,
    net::SocketAddr,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use http::Uri;
use hyper::{body::Incoming, client::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
    task::AbortHandle,
    time::{Instant, timeout},
};
use tonic::{Code, Status, body::Body};
use yolmt_client::resolver::resolve;
use yolmt_core::algorithm::{Description, StepInput};
use yolmt_proto::v1::{
    self, algorithm_service_client::AlgorithmServiceClient,
    algorithm_text_service_client::AlgorithmTextServiceClient,
};

use super::{Address, MAX_REPLY_BYTES, RemoteError, WINDOW_BYTES, convert};

/// A byte stream.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// Adds TLS to the connections to an `https` address.
pub trait Connector: Send + Sync + 'static {
    /// Does the handshake, offering ALPN `h2`, and checks that the server is `host`.
    fn secure<'a>(
        &'a self,
        host: &'a str,
        stream: TcpStream,
    ) -> BoxFuture<'a, io::Result<Box<dyn Io>>>;
}

/// Why a call has no reply.
pub(super) enum CallFailure {
    TimedOut,
    /// The reply has this many bytes, which is more than [`MAX_REPLY_BYTES`].
    TooLarge(usize),
    Broken,
    /// The message is the algorithm's own, and may quote users' values.
    Status(Status),
}

pub(super) struct Connection {
    sender: Sender,
    origin: Uri,
    pub timeout: Duration,
    driver: AbortHandle,
}

impl Connection {
    pub async fn open(
        address: &Address,
        tls: Option<&dyn Connector>,
        limit: Duration,
    ) -> Result<Self, RemoteError> {
        let unreachable = |cause| RemoteError::Unreachable { address: address.clone(), cause };
        // Outside the limit, which one dead nameserver would use up. An address of any age will
        // do, since `Describe` shows what answers there.
        let candidates = match address {
            Address::Unix(_) => Vec::new(),
            Address::Http(authority) | Address::Https(authority) => {
                resolve(authority, Duration::MAX).await.map_err(unreachable)?
            }
        };
        let open = async {
            let origin = match address {
                Address::Unix(_) => Uri::from_static("http://localhost"),
                _ => address.to_string().parse().map_err(io::Error::other)?,
            };
            let (sender, driver) = http2::Builder::new(TokioExecutor::new())
                .initial_stream_window_size(WINDOW_BYTES)
                .initial_connection_window_size(WINDOW_BYTES)
                .handshake(TokioIo::new(dial(address, &candidates, tls).await?))
                .await
                .map_err(io::Error::other)?;
            let driver = tokio::spawn(driver).abort_handle();
            Ok(Self { sender: Sender(sender), origin, timeout: limit, driver })
        };
        let opened = timeout(limit, open).await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
        opened.map_err(unreachable)
    }

    pub fn is_closed(&self) -> bool {
        self.sender.0.is_closed()
    }

    pub async fn describe(&self, process_count: u32) -> Result<Description, RemoteError> {
        let request = self.request(v1::DescribeRequest { process_count });
        match self.finish(self.client().describe(request)).await {
            Ok(reply) => convert::description_from_proto(reply, process_count)
                .map_err(RemoteError::BadDescription),
            Err(CallFailure::TimedOut) => Err(RemoteError::Silent(self.timeout)),
            Err(CallFailure::Broken) => Err(RemoteError::Broken),
            Err(CallFailure::TooLarge(_)) => Err(RemoteError::Refused(Code::OutOfRange)),
            Err(CallFailure::Status(status)) => Err(RemoteError::Refused(status.code())),
        }
    }

    pub async fn step(
        &self,
        inputs: impl Iterator<Item = &StepInput>,
    ) -> Result<Vec<v1::StepOutput>, CallFailure> {
        let inputs = inputs.map(convert::input_to_proto).collect();
        let request = self.request(v1::StepRequest { inputs });
        Ok(self.finish(self.client().step(request)).await?.outputs)
    }

    pub async fn to_text(&self, blobs: Vec<v1::Blob>) -> Result<Vec<String>, CallFailure> {
        let mut client =
            AlgorithmTextServiceClient::with_origin(self.sender.clone(), self.origin.clone())
                .max_decoding_message_size(MAX_REPLY_BYTES);
        Ok(self.finish(client.to_text(self.request(v1::ToTextRequest { blobs }))).await?.texts)
    }

    fn client(&self) -> AlgorithmServiceClient<Sender> {
        AlgorithmServiceClient::with_origin(self.sender.clone(), self.origin.clone())
            .max_decoding_message_size(MAX_REPLY_BYTES)
    }

    /// The deadline lets the server give up on a step that hangs.
    fn request<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        request.set_timeout(self.timeout);
        request
    }

    async fn finish<T>(
        &self,
        call: impl Future<Output = Result<tonic::Response<T>, Status>>,
    ) -> Result<T, CallFailure> {
        let started = Instant::now();
        let status = match timeout(self.timeout, call).await {
            Ok(Ok(reply)) => return Ok(reply.into_inner()),
            Ok(Err(status)) => status,
            Err(_) => return Err(CallFailure::TimedOut),
        };
        // Servers report the deadline in different ways, and some a little before we see it.
        if started.elapsed() >= self.timeout.mul_f32(0.9) {
            Err(CallFailure::TimedOut)
        } else if status.source().is_some() {
            Err(CallFailure::Broken)
        } else {
            Err(refused_size(&status).map_or(CallFailure::Status(status), CallFailure::TooLarge))
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// The size of a reply that our side refused. tonic tells it only in words.
fn refused_size(status: &Status) -> Option<usize> {
    let ending = format!(" bytes, the limit is: {MAX_REPLY_BYTES} bytes");
    let size = status.message().strip_suffix(&ending)?.rsplit(' ').next()?;
    size.parse().ok().filter(|_| status.code() == Code::OutOfRange)
}

async fn dial(
    address: &Address,
    candidates: &[SocketAddr],
    tls: Option<&dyn Connector>,
) -> io::Result<Box<dyn Io>> {
    let stream = match address {
        Address::Unix(path) => return Ok(Box::new(UnixStream::connect(path).await?)),
        Address::Http(_) | Address::Https(_) => TcpStream::connect(candidates).await?,
    };
    stream.set_nodelay(true)?;
    // gRPC servers hang up on clients that ping often, so TCP's keepalive watches an idle
    // connection. A busy one is watched by its calls' time-outs.
    let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(10));
    SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
    match (address, address.host().zip(tls)) {
        (Address::Https(_), Some((host, tls))) => tls.secure(host, stream).await,
        (Address::Https(_), None) => Err(io::Error::other("TLS is not set up")),
        _ => Ok(Box::new(stream)),
    }
}

#[derive(Clone)]
struct Sender(http2::SendRequest<Body>);

impl tower::Service<http::Request<Body>> for Sender {
    type Response = http::Response<Incoming>;
    type Error = hyper::Error;
    type Future = BoxFuture<'static, hyper::Result<Self::Response>>;

    /// A closed connection fails the call instead. tonic would turn an error from here into a
    /// status that looks like the server's own.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        Box::pin(self.0.send_request(request))
    }
}
