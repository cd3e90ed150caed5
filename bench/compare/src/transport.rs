//! Unary gRPC straight on one HTTP/2 connection.
//!
//! The generator shares its cores with the cluster, so what it spends is missing from the
//! system under test. This skips the queue and the tasks that a tonic channel adds to each call.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::client::SendRequest;
use http::{
    HeaderValue, Request, Uri,
    header::{CONTENT_TYPE, TE},
    uri::{Authority, PathAndQuery, Scheme},
};
use prost::Message;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tonic::{Code, Status};
use yolmt_load::Failure;

/// A gRPC message starts with a compression flag and its length.
const PREFIX_BYTES: usize = 5;

/// Large enough that flow control holds back neither system.
const WINDOW_BYTES: u32 = 16 << 20;

/// A connection to one member. It is not made again once it breaks.
#[derive(Clone)]
pub struct Connection {
    sender: SendRequest<Bytes>,
    authority: Authority,
}

impl Connection {
    pub async fn open(address: SocketAddr) -> anyhow::Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let (sender, connection) = h2::client::Builder::new()
            .initial_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES)
            .handshake(Unvectored(stream))
            .await?;
        tokio::spawn(connection);
        Ok(Self { sender, authority: address.to_string().parse()? })
    }

    async fn exchange(
        &self,
        path: &'static str,
        body: Bytes,
    ) -> Result<(Option<Status>, Bytes), h2::Error> {
        let mut uri = http::uri::Parts::default();
        uri.scheme = Some(Scheme::HTTP);
        uri.authority = Some(self.authority.clone());
        uri.path_and_query = Some(PathAndQuery::from_static(path));
        let head = Request::post(Uri::from_parts(uri).expect("all parts are set"))
            .header(CONTENT_TYPE, HeaderValue::from_static("application/grpc"))
            .header(TE, HeaderValue::from_static("trailers"))
            .body(())
            .expect("the headers are valid");
        let (response, mut stream) =
            self.sender.clone().ready().await?.send_request(head, false)?;
        stream.send_data(body, true)?;

        let (head, mut stream) = response.await?.into_parts();
        let mut body = Bytes::new();
        while let Some(chunk) = stream.data().await.transpose()? {
            stream.flow_control().release_capacity(chunk.len())?;
            body = if body.is_empty() {
                chunk
            } else {
                let mut joined = BytesMut::from(body);
                joined.put(chunk);
                joined.freeze()
            };
        }
        // A call that fails before it has a message has its status in the head.
        let trailers = stream.trailers().await?.unwrap_or(head.headers);
        Ok((Status::from_header_map(&trailers), body))
    }

    /// Makes one call, without retries.
    pub async fn unary<R: Message + Default>(
        &self,
        path: &'static str,
        request: impl Message,
    ) -> Result<R, Status> {
        let length = request.encoded_len();
        let mut body = Vec::with_capacity(PREFIX_BYTES + length);
        body.put_u8(0);
        body.put_u32(length as u32);
        request.encode(&mut body).expect("a vector grows");
        let exchanged = self.exchange(path, body.into()).await;
        let (status, mut body) =
            exchanged.map_err(|error| Status::unavailable(error.to_string()))?;
        match status {
            Some(status) if status.code() != Code::Ok => Err(status),
            Some(_) if body.len() >= PREFIX_BYTES => {
                body.advance(PREFIX_BYTES);
                R::decode(body).map_err(|error| Status::data_loss(error.to_string()))
            }
            _ => Err(Status::data_loss("the response lacks a status or a message")),
        }
    }
}

/// Whether a call that ended with this status is worth repeating.
pub fn failure(status: Status) -> Failure {
    let cause = format!("{} ({:?})", status.message(), status.code());
    match status.code() {
        // etcd reports a proposal that Raft dropped during an election as `Unknown`.
        Code::Unavailable | Code::ResourceExhausted | Code::DeadlineExceeded | Code::Unknown => {
            Failure::Transient(cause)
        }
        _ => Failure::Fatal(cause),
    }
}

/// On a socket with vectored writes, h2 makes a system call for every body of 256 bytes or more.
/// Without them it gathers bodies of up to 1 KiB, and so many calls, into one.
struct Unvectored(TcpStream);

impl AsyncRead for Unvectored {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for Unvectored {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}
