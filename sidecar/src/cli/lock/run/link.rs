//! What the lock's holder and its watchdog tell each other, as lines of JSON on a socket.

use std::{
    io::{self, Write},
    os::unix::net::UnixStream,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};

/// From the holder. Times count from an instant before the fork, which both processes know, so an
/// order that is delayed cannot give the command more time.
#[derive(Serialize, Deserialize)]
pub enum Order {
    /// Start the command, and stop it at `until`.
    Start { token: u64, until: Duration },
    /// Stop it at this later time instead.
    Extend { until: Duration },
    /// Pass a signal on to it.
    Signal { number: i32, from_terminal: bool },
    /// Stop it now. The end of the socket means the same.
    Stop,
}

/// From the watchdog, once, before it exits.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub ending: Ending,
    /// Whether no process of the command is left.
    pub all_ended: bool,
}

#[derive(Serialize, Deserialize)]
pub enum Ending {
    /// It ended while the lock was held, with this code as a shell would report it.
    Exited(u8),
    /// Its time was up.
    Stopped,
    /// The program could not be run.
    NotStarted { code: u8, cause: String },
}

/// Writes a message in one piece.
pub fn send(mut socket: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    socket.write_all(&line)
}

/// The holder's end.
pub struct Link {
    orders: UnixStream,
    reports: Lines<BufReader<tokio::net::UnixStream>>,
    epoch: Instant,
}

impl Link {
    pub fn new(socket: UnixStream, epoch: Instant) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        let reports = BufReader::new(tokio::net::UnixStream::from_std(socket.try_clone()?)?);
        Ok(Self { orders: socket, reports: reports.lines(), epoch })
    }

    pub fn since_epoch(&self, instant: Instant) -> Duration {
        instant.saturating_duration_since(self.epoch)
    }

    /// Never waits. An order is only lost if the watchdog has ended or hangs with a full socket,
    /// and no lost order lets the command run for longer than the lock is held.
    pub fn send(&self, order: Order) {
        let _ = send(&self.orders, &order);
    }

    /// `None` if the watchdog has ended without one. It is safe to cancel.
    pub async fn report(&mut self) -> Option<Report> {
        serde_json::from_str(&self.reports.next_line().await.ok()??).ok()
    }
}
