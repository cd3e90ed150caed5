//! Which protocol a request speaks, or why it speaks none.

use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Version,
    header::{ALLOW, CONTENT_TYPE, ORIGIN},
    request::Parts,
};
use tonic::Status;

use super::{
    connect::{self, Codec, Unary},
    gzip::Encoding,
    status::shortened,
    wire::ResponseBody,
};

const ACCEPT_POST: HeaderName = HeaderName::from_static("accept-post");
static SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
static CONNECT_VERSION: HeaderName = HeaderName::from_static("connect-protocol-version");

const CONTENT_TYPES: &str = "application/grpc, application/json, application/proto";

/// How a call and its answer are written.
#[derive(Clone)]
pub enum Protocol {
    Grpc,
    /// Plain HTTP.
    Connect(Unary),
}

/// Why a request is no call at all.
pub struct Refusal(StatusCode, Status);

impl Protocol {
    pub fn of(request: &Parts) -> Result<Self, Refusal> {
        if request.method != Method::POST {
            let cause = "every call is a POST to /SERVICE/METHOD";
            return Err(Refusal(StatusCode::METHOD_NOT_ALLOWED, Status::unimplemented(cause)));
        }
        let content_type = request.headers.get(CONTENT_TYPE).map_or(&[][..], HeaderValue::as_bytes);
        let codec = match content_type {
            b"application/grpc" => None,
            other => codec_of(other)?,
        };
        match codec {
            None if request.version == Version::HTTP_2 => Ok(Self::Grpc),
            None => Err(Refusal(
                StatusCode::HTTP_VERSION_NOT_SUPPORTED,
                Status::unimplemented("gRPC needs HTTP/2; over HTTP/1.1, send application/json"),
            )),
            Some(codec) => {
                check_plain_headers(&request.headers)?;
                let path = request.uri.path();
                let unary = Unary::find(path, codec).ok_or_else(|| no_such_call(path))?;
                unary.check()?;
                Ok(Self::Connect(unary))
            }
        }
    }

    /// How the request says that it is compressed.
    pub fn encoding(&self, headers: &HeaderMap) -> Encoding {
        match self {
            Self::Grpc => Encoding::of_grpc(headers),
            Self::Connect(_) => Encoding::of_content(headers),
        }
    }
}

fn no_such_call(path: &str) -> Refusal {
    let cause =
        format!("a path looks like /yolmt.v1.ConsensusService/Propose; no call is at {path}");
    Refusal(StatusCode::NOT_FOUND, Status::unimplemented(shortened(cause)))
}

/// `None` stands for gRPC.
fn codec_of(content_type: &[u8]) -> Result<Option<Codec>, Refusal> {
    let content_type = String::from_utf8_lossy(content_type).to_ascii_lowercase();
    let mut parts = content_type.split(';').map(str::trim);
    let media_type = parts.next().unwrap_or_default();
    let is_utf8 = parts
        .filter_map(|parameter| parameter.strip_prefix("charset="))
        .all(|charset| matches!(charset.trim_matches('"'), "utf-8" | "utf8"));
    match media_type {
        "application/grpc" | "application/grpc+proto" => Ok(None),
        "application/json" if is_utf8 => Ok(Some(Codec::Json)),
        "application/proto" => Ok(Some(Codec::Proto)),
        _ => Err(Refusal(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Status::invalid_argument(format!(
                "the content-type must be one of {CONTENT_TYPES}; JSON must be UTF-8"
            )),
        )),
    }
}

/// A page of another origin cannot send our content types without a preflight, which fails. But
/// one whose host name has been rebound to a member's address counts as the same origin, so the
/// header's value proves nothing. Browsers send it with every POST, and a member serves no page.
///
/// gRPC is spared, since gRPC-Web proxies pass the header on. A browser speaks HTTP/2 only over
/// TLS, where the certificate defeats rebinding.
fn check_plain_headers(headers: &HeaderMap) -> Result<(), Status> {
    if headers.contains_key(ORIGIN) || headers.contains_key(&SEC_FETCH_SITE) {
        return Err(Status::permission_denied(
            "web pages may not call a member, and this request has a browser's origin or \
             sec-fetch-site header",
        ));
    }
    match headers.get(&CONNECT_VERSION) {
        Some(version) if version != "1" => {
            Err(Status::invalid_argument("connect-protocol-version must be 1"))
        }
        _ => Ok(()),
    }
}

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        Self(connect::http_status(status.code()), status)
    }
}

impl Refusal {
    /// Its HTTP status is never 200, so that no client or proxy takes it for a success.
    pub fn into_response(self) -> Response<ResponseBody> {
        let Self(http_status, status) = self;
        let mut response = connect::failure(status);
        *response.status_mut() = http_status;
        let (name, value) = match http_status {
            StatusCode::METHOD_NOT_ALLOWED => (ALLOW, "POST"),
            StatusCode::UNSUPPORTED_MEDIA_TYPE => (ACCEPT_POST, CONTENT_TYPES),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}
