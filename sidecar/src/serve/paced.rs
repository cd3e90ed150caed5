//! A client's socket that is read in turns.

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
const TURN_BYTES: usize = 32 << 10;

/// Left to itself, h2 reads all that a client has sent before any of its calls is admitted or
/// turned down. That memory escapes every limit, peers wait meanwhile, and h2 takes a burst of
/// small unread requests for an attack and closes the connection.
///
/// It also hides that the socket can write vectors. If it could, h2 would make a system call for
/// every response of 256 bytes or more; as it is, responses up to 1 KiB share one.
pub struct Paced<T> {
    socket: T,
    turn: Turn,
    account: Arc<Account>,
}

/// The bytes that a [`Paced`] socket has read in this turn.
#[derive(Clone, Default)]
pub struct Turn(Arc<AtomicUsize>);

impl Turn {
    /// Ends the turn, and says how much was read in it.
    pub fn end(&self) -> usize {
        self.0.swap(0, Relaxed)
    }
}

impl<T> Paced<T> {
    /// Tells `account` of all traffic.
    pub fn new(socket: T, account: Arc<Account>) -> (Self, Turn) {
        let turn = Turn::default();
        (Self { socket, turn: turn.clone(), account }, turn)
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Paced<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.turn.0.load(Relaxed) >= TURN_BYTES {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        let read_bytes = buffer.filled().len() - before;
        self.turn.0.fetch_add(read_bytes, Relaxed);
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
