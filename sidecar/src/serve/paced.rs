//! A client's socket that is read a little at a time.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::api::Account;

/// About what a connection may read before other tasks have run.
const MAX_BYTES_PER_POLL: usize = 32 << 10;

/// Left to itself, h2 reads all that a client has sent before any of its calls is admitted or
/// turned down. That memory escapes every limit, peers wait meanwhile, and h2 takes a burst of
/// small unread requests for an attack and closes the connection.
///
/// It also hides that the socket can write vectors. If it could, h2 would make a system call for
/// every response of 256 bytes or more; as it is, responses up to 1 KiB share one.
pub struct Paced<T> {
    socket: T,
    counter: ReadCounter,
    account: Arc<Account>,
}

/// The bytes that a [`Paced`] socket has read since the counter was last reset.
#[derive(Clone, Default)]
pub struct ReadCounter(Arc<AtomicUsize>);

impl ReadCounter {
    /// Lets the socket read again, and says how much it had read.
    pub fn reset(&self) -> usize {
        self.0.swap(0, Relaxed)
    }
}

impl<T> Paced<T> {
    /// Tells `account` of all traffic.
    pub fn new(socket: T, account: Arc<Account>) -> (Self, ReadCounter) {
        let counter = ReadCounter::default();
        (Self { socket, counter: counter.clone(), account }, counter)
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Paced<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.counter.0.load(Relaxed) >= MAX_BYTES_PER_POLL {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        let read_bytes = buffer.filled().len() - before;
        self.counter.0.fetch_add(read_bytes, Relaxed);
        self.account.moved(read_bytes);
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Paced<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written_bytes = ready!(Pin::new(&mut self.socket).poll_write(context, bytes))?;
        self.account.moved(written_bytes);
        Poll::Ready(Ok(written_bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
