//! Plain HTTP for a service that only speaks gRPC, as the health checks do.

use bytes::{BufMut, Bytes};
use futures_util::stream;
use http::{Request, Response, Uri};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tonic::{Code, Status, body::Body};

use super::Unary;
use crate::api::{
    EncodedResponse, body::RequestBody, budget::Budget, gzip::Encoding, wire::ResponseBody,
};

/// These calls need no credentials, and must get through when the member's budget is spent. So
/// each has a small one of its own.
const MAX_REQUEST_BYTES: usize = 4 << 10;
const BUDGET_BYTES: usize = 16 << 10;

impl Unary {
    /// Answers a request by making the same call to `service` in gRPC. The body is read only once
    /// `service` has let the call in.
    pub async fn bridge<F: Future<Output = Response<Body>>>(
        self,
        uri: Uri,
        body: RequestBody,
        encoding: Encoding,
        service: impl FnOnce(Request<Body>) -> F,
    ) -> Response<ResponseBody> {
        let account = Budget::new(BUDGET_BYTES).account();
        let (reader, payer) = (self.clone(), account.clone());
        let message = stream::once(async move {
            let message = reader.read_up_to(MAX_REQUEST_BYTES, body, encoding, &payer).await?.bytes;
            let mut framed = vec![0];
            framed.put_u32(message.len() as u32);
            framed.put(message);
            Ok::<_, Status>(Frame::data(Bytes::from(framed)))
        });
        let mut request = Request::new(Body::new(StreamBody::new(message)));
        *request.uri_mut() = uri;
        let response = service(request);
        let result = async {
            let (head, body) = response.await.into_parts();
            let body = body.collect().await?;
            let status = Status::from_header_map(body.trailers().unwrap_or(&head.headers));
            if let Some(status) = status.filter(|status| status.code() != Code::Ok) {
                return Err(Status::new(status.code(), status.message()));
            }
            self.write(EncodedResponse::Message(body.to_bytes()), &account).await
        };
        self.respond(result.await)
    }
}
