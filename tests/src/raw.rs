//! gRPC by hand over HTTP/2, for what a well-behaved client would never do.

use std::io::Write;

use bytes::{BufMut, Bytes};
use flate2::{Compression, write::GzEncoder};
use h2::SendStream;
use h2::client::{ResponseFuture, SendRequest};
use tokio::net::TcpStream;
use tonic::Status;

/// One plain-text HTTP/2 connection. It closes once it and its calls are dropped.
#[derive(Debug)]
pub struct RawConnection(SendRequest<Bytes>);

impl RawConnection {
    /// Connects to `HOST:PORT`. The server may send `window_bytes` of a response unasked.
    pub async fn open(address: &str, window_bytes: u32) -> RawConnection {
        let socket = TcpStream::connect(address).await.expect("connect");
        socket.set_nodelay(true).expect("set TCP_NODELAY");
        let handshake =
            h2::client::Builder::new().initial_window_size(window_bytes).handshake(socket);
        let (calls, connection) = handshake.await.expect("start HTTP/2");
        tokio::spawn(connection);
        RawConnection(calls)
    }

    /// Sends the headers of a call to `ConsensusService`, and leaves its body to the caller.
    pub async fn begin(
        &self,
        method: &str,
        headers: &[(&str, &str)],
    ) -> (ResponseFuture, SendStream<Bytes>) {
        let uri = format!("http://yolmt/yolmt.v1.ConsensusService/{method}");
        let mut request = http::Request::post(uri);
        for (name, value) in
            [("content-type", "application/grpc"), ("te", "trailers")].iter().chain(headers)
        {
            request = request.header(*name, *value);
        }
        self.begin_any(request).await
    }

    /// Like [`begin`](Self::begin), for any request.
    pub async fn begin_any(
        &self,
        request: http::request::Builder,
    ) -> (ResponseFuture, SendStream<Bytes>) {
        let mut calls = self.0.clone().ready().await.expect("the connection is open");
        calls.send_request(request.body(()).expect("valid headers"), false).expect("send headers")
    }

    /// Sends a whole call whose one message is `message`.
    pub async fn call(
        &self,
        method: &str,
        headers: &[(&str, &str)],
        message: &[u8],
    ) -> ResponseFuture {
        let (response, mut body) = self.begin(method, headers).await;
        // The server may have turned the call down already.
        let _ = body.send_data(Self::framed(message), true);
        response
    }

    /// `message` behind gRPC's prefix.
    pub fn framed(message: &[u8]) -> Bytes {
        let mut bytes = vec![0];
        bytes.put_u32(message.len() as u32);
        bytes.put(message);
        bytes.into()
    }

    /// `contents` in gzip.
    pub fn compressed(contents: impl AsRef<[u8]>) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(contents.as_ref()).and_then(|()| encoder.finish()).expect("compress")
    }

    /// The status of a call that must fail before it sends a message.
    pub async fn refusal(response: ResponseFuture) -> Status {
        let response = crate::in_time("a refusal", response).await.expect("a response");
        Status::from_header_map(response.headers()).expect("the call was not refused")
    }
}
