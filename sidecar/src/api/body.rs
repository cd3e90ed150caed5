//! The body of a request, before it is read.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::{runtime::Handle, time::timeout};

/// How long the rest of a refused request is read and thrown away.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

pub struct RequestBody {
    /// `None` once it has ended.
    incoming: Option<Incoming>,
    drains: bool,
}

impl RequestBody {
    /// gRPC clients read a refusal while they are still sending.
    pub fn of_grpc(incoming: Incoming) -> Self {
        Self { incoming: Some(incoming), drains: false }
    }

    /// Many HTTP clients send all before they read, and would report a reset in place of the
    /// refusal. So what is left of this body when it is dropped is still taken from them.
    pub fn draining(incoming: Incoming) -> Self {
        Self { incoming: Some(incoming), drains: true }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        let Some(incoming) = &mut self.incoming else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(incoming).poll_frame(context));
        if !matches!(frame, Some(Ok(_))) {
            self.incoming = None;
        }
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.as_ref().map_or(SizeHint::with_exact(0), Body::size_hint)
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if self.drains
            && let Some(mut rest) = self.incoming.take().filter(|rest| !rest.is_end_stream())
            && let Ok(runtime) = Handle::try_current()
        {
            let drain = async move { while let Some(Ok(_)) = rest.frame().await {} };
            runtime.spawn(timeout(DRAIN_TIMEOUT, drain));
        }
    }
}
