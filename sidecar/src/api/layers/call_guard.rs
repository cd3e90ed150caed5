//! How a layer stays with a call until it ends, which for a watch is long after its first message.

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

use crate::api::EncodedResponse;

/// A layer's state for one call. It is dropped when the call ends or is cancelled.
pub trait CallGuard: Send + 'static {
    /// Ends the call early, with the status that it resolves to.
    fn poll_abort(&mut self, _: &mut Context<'_>) -> Poll<Status> {
        Poll::Pending
    }

    /// Learns how the call ended, unless it was cancelled.
    fn ended(&mut self, _: Code) {}
}

pin_project! {
    /// A call with its [`CallGuard`], if it needs one.
    pub struct Guarded<F, E> {
        #[pin]
        call: F,
        guard: Option<E>,
    }
}

/// A call that a layer either turned down or passed on.
pub type Screened<F, E> = Either<Ready<Result<EncodedResponse, Status>>, Guarded<F, E>>;

/// Makes the call only if `permission` allows it.
pub fn screened<F, E>(
    permission: Result<Option<E>, Status>,
    call: impl FnOnce() -> F,
) -> Screened<F, E> {
    match permission {
        Ok(guard) => Either::Right(Guarded::new(call(), guard)),
        Err(status) => refused(status),
    }
}

pub fn refused<F, E>(status: Status) -> Screened<F, E> {
    Either::Left(err(status))
}

impl<F, E> Guarded<F, E> {
    pub fn new(call: F, guard: Option<E>) -> Self {
        Self { call, guard }
    }
}

impl<F: Future<Output = Result<EncodedResponse, Status>>, E: CallGuard> Future for Guarded<F, E> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let result = match (this.call.poll(context), &mut *this.guard) {
            (Poll::Ready(result), _) => result,
            (Poll::Pending, Some(guard)) => Err(ready!(guard.poll_abort(context))),
            (Poll::Pending, None) => return Poll::Pending,
        };
        let Some(mut guard) = this.guard.take() else { return Poll::Ready(result) };
        let Ok(EncodedResponse::Stream(mut messages)) = result else {
            guard.ended(result.as_ref().map_or_else(Status::code, |_| Code::Ok));
            return Poll::Ready(result);
        };
        let guarded = stream::poll_fn(move |context| {
            let next = match guard.poll_abort(context) {
                Poll::Ready(status) => Some(Err(status)),
                Poll::Pending => ready!(messages.poll_next_unpin(context)),
            };
            match &next {
                Some(Ok(_)) => {}
                Some(Err(status)) => guard.ended(status.code()),
                None => guard.ended(Code::Ok),
            }
            Poll::Ready(next)
        });
        Poll::Ready(Ok(EncodedResponse::Stream(guarded.boxed())))
    }
}
