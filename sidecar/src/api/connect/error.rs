//! A status as Connect writes it: an HTTP status, and JSON with a code and a message.

use std::mem;

use http::{
    HeaderValue, Response, StatusCode,
    header::{CONTENT_TYPE, WWW_AUTHENTICATE},
};
use tonic::{Code, Status};

use crate::api::wire::ResponseBody;

/// The response to a call that failed. The status's metadata become its headers.
pub fn failure(mut status: Status) -> Response<ResponseBody> {
    let body =
        serde_json::json!({ "code": describe(status.code()).0, "message": status.message() });
    let mut response = Response::new(ResponseBody::plain(format!("{body}\n").into()));
    *response.status_mut() = http_status(status.code());
    let headers = response.headers_mut();
    *headers = mem::take(status.metadata_mut()).into_headers();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    if status.code() == Code::Unauthenticated {
        headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

pub fn http_status(code: Code) -> StatusCode {
    StatusCode::from_u16(describe(code).1).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

fn describe(code: Code) -> (&'static str, u16) {
    match code {
        Code::Cancelled => ("canceled", 499),
        Code::Ok | Code::Unknown => ("unknown", 500),
        Code::InvalidArgument => ("invalid_argument", 400),
        Code::DeadlineExceeded => ("deadline_exceeded", 504),
        Code::NotFound => ("not_found", 404),
        Code::AlreadyExists => ("already_exists", 409),
        Code::PermissionDenied => ("permission_denied", 403),
        Code::ResourceExhausted => ("resource_exhausted", 429),
        Code::FailedPrecondition => ("failed_precondition", 400),
        Code::Aborted => ("aborted", 409),
        Code::OutOfRange => ("out_of_range", 400),
        Code::Unimplemented => ("unimplemented", 501),
        Code::Internal => ("internal", 500),
        Code::Unavailable => ("unavailable", 503),
        Code::DataLoss => ("data_loss", 500),
        Code::Unauthenticated => ("unauthenticated", 401),
    }
}
