//! Plain HTTP: the unary form of the Connect protocol, in JSON or in binary.
//!
//! A call is translated from the descriptors of the contracts, and passes the same layers and
//! handlers as a gRPC call. Connect's own Rust crate would need messages of another protobuf
//! library, and reads requests outside the byte budget.

mod bridge;
mod error;
mod json;

use std::sync::{Arc, LazyLock};

use bytes::{BufMut, Bytes};
use http::{HeaderValue, Response, header::CONTENT_TYPE};
use http_body::Body;
use prost_reflect::{DescriptorPool, MethodDescriptor};
use tonic::Status;
use yolmt_proto::CONSENSUS_DESCRIPTORS;

pub use error::{failure, http_status};

use super::{
    EncodedResponse,
    body::RequestBody,
    budget::{Account, Received},
    gzip::{self, Encoding},
    offload,
    wire::{self, MAX_MESSAGE_BYTES, PREFIX_BYTES, ResponseBody},
};

/// Base64 makes the longest message a third longer.
const MAX_JSON_BYTES: usize = 6 << 20;

static CONTRACTS: LazyLock<DescriptorPool> = LazyLock::new(|| {
    let mut pool = DescriptorPool::new();
    for files in [CONSENSUS_DESCRIPTORS, tonic_health::pb::FILE_DESCRIPTOR_SET] {
        pool.decode_file_descriptor_set(files).expect("the build made these descriptors");
    }
    pool
});

/// How the messages are written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    Json,
    Proto,
}

/// An RPC with one request and one response, called over plain HTTP.
#[derive(Clone)]
pub struct Unary {
    method: MethodDescriptor,
    codec: Codec,
}

impl Unary {
    /// The RPC at `/SERVICE/METHOD`.
    pub fn find(path: &str, codec: Codec) -> Option<Self> {
        let (service, name) = path.strip_prefix('/')?.split_once('/')?;
        let service = CONTRACTS.get_service_by_name(service)?;
        let method = service.methods().find(|method| method.name() == name)?;
        Some(Self { method, codec })
    }

    /// Fails if the RPC is a stream after all.
    pub fn check(&self) -> Result<(), Status> {
        if self.method.is_server_streaming() || self.method.is_client_streaming() {
            let name = self.method.name();
            return Err(Status::unimplemented(format!("{name} is a stream, which needs gRPC")));
        }
        Ok(())
    }

    /// Reads the request, as the message that gRPC would have carried.
    pub async fn read(
        &self,
        body: RequestBody,
        encoding: Encoding,
        account: &Arc<Account>,
    ) -> Result<Received, Status> {
        let limit_bytes = match self.codec {
            Codec::Json => MAX_JSON_BYTES,
            Codec::Proto => MAX_MESSAGE_BYTES,
        };
        self.read_up_to(limit_bytes, body, encoding, account).await
    }

    async fn read_up_to(
        &self,
        limit_bytes: usize,
        body: RequestBody,
        encoding: Encoding,
        account: &Arc<Account>,
    ) -> Result<Received, Status> {
        encoding.check()?;
        let mut request = read_whole(body, limit_bytes, account).await?;
        if encoding == Encoding::Gzip && !request.bytes.is_empty() {
            request = gzip::decompress(request, limit_bytes, account).await?;
        }
        if self.codec == Codec::Proto {
            return Ok(request);
        }
        let (input, account) = (self.method.input(), account.clone());
        offload::run(request.bytes.len(), move || {
            let message = json::to_message(input, &request.bytes)?;
            wire::check_length("request", message.len())?;
            request.replace(message.into(), &account)
        })
        .await
    }

    /// Turns a handler's response into the body of an HTTP response.
    pub async fn write(
        &self,
        response: EncodedResponse,
        account: &Arc<Account>,
    ) -> Result<EncodedResponse, Status> {
        let message = match response {
            EncodedResponse::Message(framed) if framed.len() >= PREFIX_BYTES => {
                framed.slice(PREFIX_BYTES..)
            }
            _ => return Err(Status::internal("a unary call did not give one message")),
        };
        if self.codec == Codec::Proto {
            return Ok(EncodedResponse::Message(message));
        }
        let (output, account) = (self.method.output(), account.clone());
        offload::run(message.len(), move || {
            let text = json::from_message(output, message)?;
            let charge = wire::charge_response(text.len(), &account)?;
            Ok(EncodedResponse::Message(wire::holding(text, charge)))
        })
        .await
    }

    /// The HTTP response for what [`write`](Self::write) gave.
    pub fn respond(&self, result: Result<EncodedResponse, Status>) -> Response<ResponseBody> {
        let body = match result {
            Ok(EncodedResponse::Message(body)) => body,
            Ok(EncodedResponse::Stream(_)) => {
                return failure(Status::internal("a unary call gave a stream"));
            }
            Err(status) => return failure(status),
        };
        let content_type = match self.codec {
            Codec::Json => "application/json",
            Codec::Proto => "application/proto",
        };
        let mut response = Response::new(ResponseBody::plain(body));
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        response
    }
}

/// Takes room for the announced length at once, and for a body without one as it grows.
async fn read_whole(
    mut body: RequestBody,
    limit_bytes: usize,
    account: &Arc<Account>,
) -> Result<Received, Status> {
    let too_long = || {
        Status::out_of_range(format!(
            "the request's body passes the limit of {limit_bytes} bytes; split the call"
        ))
    };
    let announced = usize::try_from(body.size_hint().lower()).ok();
    let announced = announced.filter(|length| *length <= limit_bytes).ok_or_else(too_long)?;
    let mut charge = account.charge(announced)?;
    let mut whole = Vec::with_capacity(announced);
    while let Some(chunk) = wire::next_chunk(&mut body).await? {
        let length = whole.len() + chunk.len();
        if length > limit_bytes {
            return Err(too_long());
        }
        if length > whole.capacity() {
            let room_bytes = length.next_power_of_two().min(limit_bytes);
            drop(charge);
            charge = account.charge(room_bytes)?;
            whole.reserve_exact(room_bytes - whole.len());
        }
        whole.put(chunk);
    }
    Ok(charge.arrived(Bytes::from(whole)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Rpc;

    #[test]
    fn every_routed_service_has_descriptors_and_only_its_streams_need_grpc() {
        let mut count = 0;
        for service in Rpc::SERVICES {
            for method in CONTRACTS.get_service_by_name(service).expect(service).methods() {
                let path = format!("/{service}/{}", method.name());
                let is_watch = Rpc::from_path(&path).expect(&path).is_watch();
                let unary = Unary::find(&path, Codec::Json).unwrap();
                assert_eq!(unary.check().is_err(), is_watch, "{path}");
                count += 1;
            }
        }
        assert_eq!(count, Rpc::COUNT);
    }
}
