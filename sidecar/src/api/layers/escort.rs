//! How a layer stays with a call until it ends, which for a watch is long after its reply.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::{
    StreamExt,
    future::{Either, Ready, err},
    stream,
};
use pin_project_lite::pin_project;
use tonic::{Code, Status};

use crate::api::Reply;

/// A layer's state for one call. It is dropped when the call ends or is cancelled.
pub trait Escort: Send + 'static {
    /// Ends the call early, with the status that it resolves to.
    fn poll_abort(&mut self, _: &mut Context<'_>) -> Poll<Status> {
        Poll::Pending
    }

    /// Learns how the call ended, unless it was cancelled.
    fn ended(&mut self, _: Code) {}
}

pin_project! {
    /// A call with its [`Escort`], if it needs one.
    pub struct Escorted<F, E> {
        #[pin]
        call: F,
        escort: Option<E>,
    }
}

/// A call that a layer either turned down or passed on.
pub type Screened<F, E> = Either<Ready<Result<Reply, Status>>, Escorted<F, E>>;

/// Makes the call only if `verdict` allows it.
pub fn screened<F, E>(
    verdict: Result<Option<E>, Status>,
    call: impl FnOnce() -> F,
) -> Screened<F, E> {
    match verdict {
        Ok(escort) => Either::Right(Escorted::new(call(), escort)),
        Err(status) => Either::Left(err(status)),
    }
}

impl<F, E> Escorted<F, E> {
    pub fn new(call: F, escort: Option<E>) -> Self {
        Self { call, escort }
    }
}

impl<F: Future<Output = Result<Reply, Status>>, E: Escort> Future for Escorted<F, E> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let result = match (this.call.poll(context), &mut *this.escort) {
            (Poll::Ready(result), _) => result,
            (Poll::Pending, Some(escort)) => Err(ready!(escort.poll_abort(context))),
            (Poll::Pending, None) => return Poll::Pending,
        };
        let Some(mut escort) = this.escort.take() else { return Poll::Ready(result) };
        let Ok(Reply::Stream(mut messages)) = result else {
            escort.ended(result.as_ref().map_or_else(Status::code, |_| Code::Ok));
            return Poll::Ready(result);
        };
        let escorted = stream::poll_fn(move |context| {
            let next = match escort.poll_abort(context) {
                Poll::Ready(status) => Some(Err(status)),
                Poll::Pending => ready!(messages.poll_next_unpin(context)),
            };
            match &next {
                Some(Ok(_)) => {}
                Some(Err(status)) => escort.ended(status.code()),
                None => escort.ended(Code::Ok),
            }
            Poll::Ready(next)
        });
        Poll::Ready(Ok(Reply::Stream(escorted.boxed())))
    }
}
