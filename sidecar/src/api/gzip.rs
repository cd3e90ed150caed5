//! Compressed requests. They count against the limits and the byte budget at their full size.

use std::{io::Read, sync::Arc};

use bytes::Bytes;
use flate2::bufread::MultiGzDecoder;
use http::{HeaderMap, HeaderName, header::CONTENT_ENCODING};
use tonic::Status;

use super::{
    budget::{Account, Received},
    offload::{self, SMALL_BYTES},
};

static GRPC_ENCODING: HeaderName = HeaderName::from_static("grpc-encoding");

/// The encodings that a request may have, as a header lists them.
pub const ACCEPTED: &str = "gzip, identity";

/// How a request says that it is compressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Identity,
    Gzip,
    Unknown,
}

impl Encoding {
    pub fn of_grpc(headers: &HeaderMap) -> Self {
        Self::of(headers, &GRPC_ENCODING)
    }

    pub fn of_content(headers: &HeaderMap) -> Self {
        Self::of(headers, &CONTENT_ENCODING)
    }

    fn of(headers: &HeaderMap, name: &HeaderName) -> Self {
        match headers.get(name).map(|value| value.as_bytes()) {
            None | Some(b"") => Self::Identity,
            Some(name) if name.eq_ignore_ascii_case(b"identity") => Self::Identity,
            Some(name) if name.eq_ignore_ascii_case(b"gzip") => Self::Gzip,
            Some(_) => Self::Unknown,
        }
    }

    /// Fails for an encoding that a member cannot read.
    pub fn check(self) -> Result<(), Status> {
        match self {
            Self::Identity | Self::Gzip => Ok(()),
            Self::Unknown => Err(Status::unimplemented(
                "the request's encoding is not supported; use gzip, or no compression",
            )),
        }
    }
}

/// Swaps a compressed message for its contents, which may be `limit_bytes` long.
pub async fn decompress(
    compressed: Received,
    limit_bytes: usize,
    account: &Arc<Account>,
) -> Result<Received, Status> {
    // A few KiB can hold MiB, so only a try shows whether the work is small.
    if compressed.bytes.len() <= SMALL_BYTES
        && let Some(contents) = inflate(&compressed.bytes, SMALL_BYTES.min(limit_bytes))?
    {
        return compressed.replace(contents, account);
    }
    let account = account.clone();
    offload::run(limit_bytes, move || match inflate(&compressed.bytes, limit_bytes)? {
        Some(contents) => compressed.replace(contents, &account),
        None => Err(Status::out_of_range(format!(
            "decompressed, the request passes the limit of {limit_bytes} bytes; split the call"
        ))),
    })
    .await
}

/// Stops with `None` at the first byte past `limit_bytes`.
fn inflate(compressed: &[u8], limit_bytes: usize) -> Result<Option<Bytes>, Status> {
    let mut contents = Vec::new();
    let read =
        MultiGzDecoder::new(compressed).take(limit_bytes as u64 + 1).read_to_end(&mut contents);
    let length = read
        .map_err(|error| Status::invalid_argument(format!("the request is not gzip: {error}")))?;
    Ok((length <= limit_bytes).then(|| contents.into_boxed_slice().into()))
}
