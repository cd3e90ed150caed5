//! Offers an [`Algorithm`] as `AlgorithmService`, with gRPC health and reflection.

use std::{
    fs, io,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
    time::Duration,
};

use prost::Message;
use tokio::net::{TcpListener, UnixListener, UnixStream};
use tokio_stream::wrappers::UnixListenerStream;
use tokio_util::sync::CancellationToken;
use tonic::{
    Request, Response, Status,
    transport::{Server, server::TcpIncoming},
};
use yolmt_core::{
    algorithm::Algorithm,
    limits::{MAX_MEMBERS, MAX_MESSAGE_BYTES, MAX_STATE_BYTES},
};
use yolmt_proto::v1::{
    self,
    algorithm_service_server::{AlgorithmService, AlgorithmServiceServer, SERVICE_NAME},
    algorithm_text_service_server::{AlgorithmTextService, AlgorithmTextServiceServer},
};

use super::{MAX_REPLY_BYTES, WINDOW_BYTES, convert};

/// Holds the largest input that one step may have.
const MAX_REQUEST_BYTES: usize = MAX_STATE_BYTES + MAX_MESSAGE_BYTES + 1024;

const MAX_STREAMS: u32 = 64;

/// How long calls may go on after the server was told to stop.
const DRAIN_TIME: Duration = Duration::from_secs(1);

/// Why an algorithm cannot be served.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum ServerError {
    #[error("cannot listen on {address:?}: {cause}")]
    Listen { address: String, cause: io::Error },
    #[error("cannot set up reflection: {0}")]
    Reflection(#[from] tonic_reflection::server::Error),
    #[error("the server failed: {0}")]
    Transport(#[from] tonic::transport::Error),
}

/// An algorithm behind the gRPC contract.
pub struct Service(pub &'static dyn Algorithm);

#[tonic::async_trait]
impl AlgorithmService for Service {
    async fn describe(
        &self,
        request: Request<v1::DescribeRequest>,
    ) -> Result<Response<v1::DescribeResponse>, Status> {
        let count = request.into_inner().process_count;
        if !(1..=MAX_MEMBERS as u32).contains(&count) {
            let cause = format!("the process count is {count}, but must be 1 to {MAX_MEMBERS}");
            return Err(Status::invalid_argument(cause));
        }
        Ok(Response::new(convert::description_to_proto(self.0.describe(count))))
    }

    async fn step(
        &self,
        request: Request<v1::StepRequest>,
    ) -> Result<Response<v1::StepResponse>, Status> {
        let inputs = request.into_inner().inputs;
        let (mut outputs, mut bytes) = (Vec::with_capacity(inputs.len()), 0);
        for (index, input) in inputs.into_iter().enumerate() {
            let invalid = |cause| Status::invalid_argument(format!("inputs[{index}]: {cause}"));
            let input = convert::input_from_proto(input)
                .ok_or_else(|| invalid("it has neither a proposal nor a state".to_owned()))?;
            let output = self.0.step(&input).map_err(|failure| invalid(failure.to_string()))?;
            let output = convert::output_to_proto(output);
            bytes += output.encoded_len();
            if bytes > MAX_REPLY_BYTES {
                let cause = format!("the outputs pass {MAX_REPLY_BYTES} bytes; send fewer inputs");
                return Err(Status::resource_exhausted(cause));
            }
            outputs.push(output);
        }
        Ok(Response::new(v1::StepResponse { outputs }))
    }
}

#[tonic::async_trait]
impl AlgorithmTextService for Service {
    async fn to_text(
        &self,
        request: Request<v1::ToTextRequest>,
    ) -> Result<Response<v1::ToTextResponse>, Status> {
        let text = |blob| self.0.to_text(&convert::blob_from_proto(blob)?);
        let blobs = request.into_inner().blobs.into_iter();
        let texts = blobs.map(|blob| text(blob).unwrap_or_default()).collect();
        Ok(Response::new(v1::ToTextResponse { texts }))
    }
}

/// A bound socket.
pub struct Listener {
    socket: Socket,
    url: String,
}

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// Binds `HOST:PORT`, `http://HOST:PORT` or `unix:///PATH`.
    pub async fn bind(address: &str) -> Result<Self, ServerError> {
        let bind = async {
            if let Some(path) = address.strip_prefix("unix://").map(Path::new) {
                if !path.is_absolute() {
                    return Err(io::Error::other("the socket needs an absolute path"));
                }
                remove_if_abandoned(path).await?;
                let socket = Socket::Unix(UnixListener::bind(path)?, path.to_owned());
                return Ok(Self { socket, url: address.to_owned() });
            }
            let socket = TcpListener::bind(address.trim_start_matches("http://")).await?;
            Ok(Self {
                url: format!("http://{}", socket.local_addr()?),
                socket: Socket::Tcp(socket),
            })
        };
        bind.await.map_err(|cause| ServerError::Listen { address: address.to_owned(), cause })
    }

    /// The address for `--algorithm-endpoint`.
    pub fn url(&self) -> &str {
        &self.url
    }
}

/// A server that was killed leaves its socket's file behind. Any other file is left alone.
async fn remove_if_abandoned(path: &Path) -> io::Result<()> {
    let refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket())
        && UnixStream::connect(path).await.is_err_and(refused)
    {
        fs::remove_file(path)?;
    }
    Ok(())
}

/// Serves until `stop` resolves, and for a moment more if calls are under way.
pub async fn serve(
    service: impl AlgorithmService,
    listener: Listener,
    stop: impl Future<Output = ()>,
) -> Result<(), ServerError> {
    serve_both(service, None, listener, stop).await
}

/// Like [`serve`], and offers `AlgorithmTextService` too.
pub async fn serve_with_text(
    service: Service,
    listener: Listener,
    stop: impl Future<Output = ()>,
) -> Result<(), ServerError> {
    serve_both(Service(service.0), Some(service), listener, stop).await
}

async fn serve_both(
    service: impl AlgorithmService,
    text: Option<Service>,
    listener: Listener,
    stop: impl Future<Output = ()>,
) -> Result<(), ServerError> {
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_service_status(SERVICE_NAME, tonic_health::ServingStatus::Serving).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(yolmt_proto::ALGORITHM_DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let router = Server::builder()
        .http2_keepalive_interval(Some(Duration::from_secs(30)))
        .max_concurrent_streams(MAX_STREAMS)
        .http2_max_pending_accept_reset_streams(Some(1024))
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?)
        .add_service(
            AlgorithmServiceServer::new(service).max_decoding_message_size(MAX_REQUEST_BYTES),
        )
        .add_optional_service(text.map(|text| {
            AlgorithmTextServiceServer::new(text).max_decoding_message_size(MAX_REQUEST_BYTES)
        }));
    let stopping = CancellationToken::new();
    let serving = async {
        match listener.socket {
            Socket::Tcp(socket) => {
                let incoming = TcpIncoming::from(socket).with_nodelay(Some(true));
                router.serve_with_incoming_shutdown(incoming, stopping.cancelled()).await
            }
            Socket::Unix(socket, path) => {
                let unlink = async {
                    stopping.cancelled().await;
                    // If this fails, the next server removes the file.
                    let _ = fs::remove_file(path);
                };
                router.serve_with_incoming_shutdown(UnixListenerStream::new(socket), unlink).await
            }
        }
    };
    // Left to itself, tonic would wait for ever for an open call, such as a health watch.
    let drained = async {
        stop.await;
        stopping.cancel();
        tokio::time::sleep(DRAIN_TIME).await;
    };
    tokio::select! {
        served = serving => Ok(served?),
        () = drained => Ok(()),
    }
}
