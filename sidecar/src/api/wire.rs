//! gRPC's length-prefixed messages, under the byte budget.
//!
//! tonic's generated server cannot be held to a budget: it allocates what a request's prefix
//! asks for, encodes a response before anyone can refuse it, and hands out values that keep its
//! 8 KiB buffers alive for as long as their instances stay open.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BufMut, Bytes};
use futures_util::StreamExt;
use http::{HeaderMap, HeaderName, HeaderValue, Response, header::CONTENT_TYPE};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use prost::{
    Message,
    encoding::{DecodeContext, decode_key, skip_field},
};
use tonic::Status;

use super::{
    Account, EncodedResponse,
    budget::{Charge, Received},
    gzip::{self, Encoding},
};

/// The longest request or response, which is what gRPC libraries accept by default.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;

/// A compression flag and a length.
pub const PREFIX_BYTES: usize = 5;

/// About what HTTP/2 holds for an unsent response besides its message: stream, headers, trailers.
const RESPONSE_OVERHEAD_BYTES: usize = 1024;

const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");

/// Reads the one message of a request.
pub async fn read(
    mut body: impl Body<Data = Bytes> + Unpin,
    encoding: Encoding,
    account: &Arc<Account>,
) -> Result<Received, Status> {
    let cut_short = || Status::invalid_argument("the request ends before its message does");
    let mut prefix = [0; PREFIX_BYTES];
    let mut chunk = Bytes::new();
    let mut filled = 0;
    while filled < PREFIX_BYTES {
        chunk = next_chunk(&mut body).await?.ok_or_else(cut_short)?;
        let count = chunk.len().min(PREFIX_BYTES - filled);
        chunk.copy_to_slice(&mut prefix[filled..filled + count]);
        filled += count;
    }
    let [flag, length @ ..] = prefix;
    // Each message may opt out of the call's encoding, so only a compressed one is held to it.
    match (flag, encoding) {
        (0, _) => {}
        (1, Encoding::Identity) => {
            return Err(Status::internal("the message is compressed, but has no grpc-encoding"));
        }
        (1, _) => encoding.check()?,
        _ => return Err(Status::internal("the message's compression flag must be 0 or 1")),
    }
    let length = u32::from_be_bytes(length) as usize;
    check_length("request", length)?;
    let charge = account.charge(length)?;

    let surplus = || Status::invalid_argument("the request holds more than one message");
    if chunk.len() < length {
        let mut whole = Vec::with_capacity(length);
        whole.put(chunk);
        while whole.len() < length {
            let next = next_chunk(&mut body).await?.ok_or_else(cut_short)?;
            if whole.len() + next.len() > length {
                return Err(surplus());
            }
            whole.put(next);
        }
        chunk = whole.into();
    }
    if chunk.len() > length || next_chunk(&mut body).await?.is_some() {
        return Err(surplus());
    }
    let message = charge.arrived(chunk);
    if flag == 0 || length == 0 {
        return Ok(message);
    }
    Box::pin(gzip::decompress(message, MAX_MESSAGE_BYTES, account)).await
}

/// The next data of a request, or `None` at its end.
pub async fn next_chunk(
    body: &mut (impl Body<Data = Bytes> + Unpin),
) -> Result<Option<Bytes>, Status> {
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| Status::cancelled("the client broke off its request"))?;
        match frame.into_data() {
            Ok(data) if !data.is_empty() => return Ok(Some(data)),
            _ => {}
        }
    }
    Ok(None)
}

/// Decodes a message. Its values are copies, so none keeps the whole request alive.
pub fn decode<M: Message + Default>(message: Bytes) -> Result<M, Status> {
    M::decode(&message[..]).map_err(|error| Status::invalid_argument(error.to_string()))
}

/// How often the field `tag` occurs in a message. Finding out takes no memory.
pub fn count_fields(mut message: &[u8], tag: u32) -> Result<usize, Status> {
    let mut count = 0;
    while !message.is_empty() {
        let field = decode_key(&mut message).and_then(|(field, wire_type)| {
            skip_field(wire_type, field, &mut message, DecodeContext::default()).map(|()| field)
        });
        let field = field.map_err(|error| Status::invalid_argument(error.to_string()))?;
        count += usize::from(field == tag);
    }
    Ok(count)
}

/// Encodes a response. Its room in the budget, and `companion`, go with the bytes: HTTP/2 keeps
/// those after the call has ended, until the client has taken them.
pub fn encode(
    message: &impl Message,
    account: &Arc<Account>,
    companion: impl Send + 'static,
) -> Result<Bytes, Status> {
    let length = message.encoded_len();
    check_length("response", length)?;
    let charge = charge_response(length, account)?;
    let mut bytes = Vec::with_capacity(PREFIX_BYTES + length);
    bytes.put_u8(0);
    bytes.put_u32(length as u32);
    message.encode(&mut bytes).map_err(|error| Status::internal(error.to_string()))?;
    Ok(holding(bytes, (charge, companion)))
}

pub fn charge_response(length: usize, account: &Arc<Account>) -> Result<Charge, Status> {
    account.charge(length + RESPONSE_OVERHEAD_BYTES)
}

/// `held` is dropped with the last of the bytes.
pub fn holding(bytes: Vec<u8>, held: impl Send + 'static) -> Bytes {
    struct Unsent<T> {
        bytes: Vec<u8>,
        _held: T,
    }
    impl<T> AsRef<[u8]> for Unsent<T> {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    Bytes::from_owner(Unsent { bytes, _held: held })
}

pub fn check_length(what: &str, length: usize) -> Result<(), Status> {
    if length <= MAX_MESSAGE_BYTES {
        return Ok(());
    }
    Err(Status::out_of_range(format!(
        "the {what} is {length} bytes long, but the limit is 4 MiB ({MAX_MESSAGE_BYTES} bytes); \
         split the call"
    )))
}

/// The HTTP response that carries the result of a call.
pub fn respond(result: Result<EncodedResponse, Status>) -> Response<ResponseBody> {
    match result {
        Ok(messages) => {
            let mut response = Response::new(ResponseBody(Remaining::Messages(messages)));
            let grpc = HeaderValue::from_static("application/grpc");
            response.headers_mut().insert(CONTENT_TYPE, grpc);
            response
        }
        Err(status) => status.into_http(),
    }
}

/// The messages of an [`EncodedResponse`], then its status; or the body of a plain HTTP response.
#[derive(Default)]
pub struct ResponseBody(Remaining);

#[derive(Default)]
enum Remaining {
    Messages(EncodedResponse),
    Trailers,
    Plain(Bytes),
    #[default]
    Nothing,
}

impl ResponseBody {
    /// A body with no trailers.
    pub(super) fn plain(bytes: Bytes) -> Self {
        Self(if bytes.is_empty() { Remaining::Nothing } else { Remaining::Plain(bytes) })
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let mut trailers = HeaderMap::new();
        let failure = match &mut self.0 {
            Remaining::Messages(EncodedResponse::Message(message)) => {
                let message = mem::take(message);
                self.0 = Remaining::Trailers;
                return Poll::Ready(Some(Ok(Frame::data(message))));
            }
            Remaining::Messages(EncodedResponse::Stream(stream)) => {
                match ready!(stream.poll_next_unpin(context)) {
                    Some(Ok(message)) => return Poll::Ready(Some(Ok(Frame::data(message)))),
                    Some(Err(status)) => Some(status),
                    None => None,
                }
            }
            Remaining::Trailers => None,
            Remaining::Plain(bytes) => {
                let bytes = mem::take(bytes);
                self.0 = Remaining::Nothing;
                return Poll::Ready(Some(Ok(Frame::data(bytes))));
            }
            Remaining::Nothing => return Poll::Ready(None),
        };
        self.0 = Remaining::Nothing;
        match failure {
            Some(status) => status.add_header(&mut trailers)?,
            None => drop(trailers.insert(GRPC_STATUS, HeaderValue::from_static("0"))),
        }
        Poll::Ready(Some(Ok(Frame::trailers(trailers))))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self.0, Remaining::Nothing)
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Remaining::Plain(bytes) => SizeHint::with_exact(bytes.len() as u64),
            _ => SizeHint::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, stream};
    use http_body_util::StreamBody;
    use proptest::prelude::*;
    use tonic::Code;
    use yolmt_proto::v1::Decision;

    use super::*;
    use crate::api::Budget;

    fn read_in_chunks(bytes: &[u8], chunk_bytes: usize) -> Result<Bytes, Code> {
        let frames = bytes.chunks(chunk_bytes).map(Bytes::copy_from_slice).map(Frame::data);
        let body = StreamBody::new(stream::iter(frames.map(Ok::<_, Status>)));
        let result =
            read(body, Encoding::Unknown, &Budget::new(8 << 20).account()).now_or_never().unwrap();
        result.map(|message| message.bytes).map_err(|status| status.code())
    }

    proptest! {
        #[test]
        fn a_message_is_read_whole_however_it_is_cut(
            instance: String, value: Vec<u8>, chunk_bytes in 1..200usize, cut: prop::sample::Index,
        ) {
            let sent = Decision { instance, value: value.into() };
            let bytes = encode(&sent, &Budget::new(8 << 20).account(), ()).unwrap();
            let message = read_in_chunks(&bytes, chunk_bytes).unwrap();
            prop_assert_eq!(decode::<Decision>(message).unwrap(), sent);

            let short = &bytes[..cut.index(bytes.len())];
            prop_assert_eq!(read_in_chunks(short, chunk_bytes), Err(Code::InvalidArgument));
            let twice = [&bytes[..], &bytes[..]].concat();
            prop_assert_eq!(read_in_chunks(&twice, chunk_bytes), Err(Code::InvalidArgument));
        }
    }

    #[test]
    fn a_prefix_is_judged_before_its_message_arrives() {
        assert_eq!(read_in_chunks(&[0, 0, 0x40, 0, 1], 5), Err(Code::OutOfRange));
        assert_eq!(read_in_chunks(&[1, 0, 0, 0, 1], 5), Err(Code::Unimplemented));
    }

    #[test]
    fn a_response_holds_its_room_until_its_last_byte_is_dropped() {
        let account = Budget::new(2 << 20).account();
        let large = Decision { instance: "a".into(), value: vec![0; 1 << 20].into() };
        let tail = encode(&large, &account, ()).unwrap().slice(1 << 20..);
        assert_eq!(encode(&large, &account, ()).unwrap_err().code(), Code::ResourceExhausted);
        drop(tail);
        assert!(encode(&large, &account, ()).is_ok());
    }
}
