//! Tells a slow connection from a dead one, by whether any bytes arrive.
//!
//! The answer to a ping waits behind all data that was written before it. On a slow link that
//! takes longer than any time-out that is short enough for a dead one.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http_body_util::BodyExt;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Sleep, sleep},
};

/// How often each end of a quiet connection gives the other something to read.
pub(crate) const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);

/// In place of HTTP/2's time-out for a ping, which cannot be turned off.
pub(crate) const NO_PING_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);

const SILENCE_TIMEOUT: Duration = Duration::from_secs(4);

/// A connection whose reads fail once nothing has arrived for [`SILENCE_TIMEOUT`].
pub(crate) struct SilenceTimeout<T> {
    socket: T,
    last_read: Instant,
    timer: Pin<Box<Sleep>>,
}

impl<T> SilenceTimeout<T> {
    pub fn new(socket: T) -> Self {
        Self { socket, last_read: Instant::now(), timer: Box::pin(sleep(SILENCE_TIMEOUT)) }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for SilenceTimeout<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Poll::Ready(result) = Pin::new(&mut self.socket).poll_read(context, buffer) {
            self.last_read = Instant::now();
            return Poll::Ready(result);
        }
        // The timer is moved only when it fires, which saves every read the work.
        while self.timer.as_mut().poll(context).is_ready() {
            let deadline = self.last_read + SILENCE_TIMEOUT;
            if deadline <= Instant::now() {
                let cause = format!("nothing has arrived for {SILENCE_TIMEOUT:?}");
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, cause)));
            }
            self.timer.as_mut().reset(deadline);
        }
        Poll::Pending
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for SilenceTimeout<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

/// Set whenever bytes of a stream arrive, and cleared when they complete a frame.
#[derive(Clone, Default)]
pub(crate) struct PartialFrame(Arc<AtomicBool>);

impl PartialFrame {
    /// Follows the body of `request`, and leaves itself in the request's extensions.
    pub fn attach<B: http_body::Body<Data = Bytes>>(
        mut request: http::Request<B>,
    ) -> http::Request<impl http_body::Body<Data = Bytes, Error = B::Error> + use<B>> {
        let partial = Self::default();
        request.extensions_mut().insert(partial.clone());
        request.map(|body| {
            body.map_frame(move |piece| {
                partial.0.store(true, Relaxed);
                piece
            })
        })
    }

    /// Whether a part of a frame has arrived since the last call.
    pub fn take(&self) -> bool {
        self.0.swap(false, Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_trickle_keeps_a_connection_alive_and_silence_ends_it() {
        let (mut far, near) = duplex(16);
        let (mut near, began) = (SilenceTimeout::new(near), Instant::now());
        let trickle = async {
            for _ in 0..10 {
                sleep(Duration::from_secs(3)).await;
                far.write_u8(1).await.unwrap();
            }
        };
        let mut read = Vec::new();
        let ((), result) = tokio::join!(trickle, near.read_to_end(&mut read));
        assert_eq!(result.unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert_eq!((read.len(), began.elapsed().as_secs()), (10, 34));
    }
}
