//! What the three listeners share: binding, accepting and the TLS handshake.

use std::{io, net::SocketAddr, time::Duration};

use socket2::{Domain, Socket, Type};
use tokio::{
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};

use super::ServeError;
use crate::{
    access::{Acceptor, Secured},
    log_throttle::LogThrottle,
    peer::Io,
};

/// How long a new connection may take over TLS, and again over the start of HTTP.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

const BACKLOG: i32 = 4096;

/// Accepting fails when the process is out of files, which does not pass at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub struct Listener {
    socket: TcpListener,
    option: &'static str,
    /// With the real port, if 0 was asked for.
    pub address: SocketAddr,
    tls: Option<Acceptor>,
    accept_failures: LogThrottle,
    handshake_failures: LogThrottle,
}

impl Listener {
    pub fn bind(
        option: &'static str,
        address: SocketAddr,
        tls: Option<Acceptor>,
    ) -> Result<Self, ServeError> {
        let bind = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            // A restarted member must not wait for its old connections to time out.
            socket.set_reuse_address(true)?;
            if address.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            socket.set_nonblocking(true)?;
            socket.bind(&address.into())?;
            socket.listen(BACKLOG)?;
            let socket = TcpListener::from_std(socket.into())?;
            Ok((socket.local_addr()?, socket))
        };
        let (address, socket) =
            bind().map_err(|cause| ServeError::Listen { option, address, cause })?;
        let (accept_failures, handshake_failures) = Default::default();
        Ok(Self { socket, option, address, tls, accept_failures, handshake_failures })
    }

    pub async fn accept(&self) -> (TcpStream, SocketAddr) {
        loop {
            match self.socket.accept().await {
                Ok((socket, from)) if socket.set_nodelay(true).is_ok() => return (socket, from),
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if self.accept_failures.allows() {
                        tracing::warn!(listener = self.option, %error, "cannot accept connections");
                    }
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// Adds TLS, if the listener has it.
    pub async fn secure(
        &self,
        socket: TcpStream,
        from: SocketAddr,
    ) -> Option<(Box<dyn Io>, Option<Secured>)> {
        let Some(tls) = &self.tls else { return Some((Box::new(socket), None)) };
        match timeout(HANDSHAKE_TIMEOUT, Box::pin(tls.accept(socket))).await.ok()? {
            Ok((stream, secured)) => Some((Box::new(stream), Some(secured))),
            Err(error) => {
                // Port probes connect and leave. Only a fault of TLS itself is worth a line.
                if error.kind() == io::ErrorKind::InvalidData && self.handshake_failures.allows() {
                    tracing::warn!(listener = self.option, %from, %error, "a TLS handshake failed");
                }
                None
            }
        }
    }
}

/// Resolves, with a log line, when the connection's certificate is no longer trusted.
pub async fn distrusted(secured: Option<Secured>, from: SocketAddr) {
    let Some(secured) = secured else { return std::future::pending().await };
    let error = secured.distrusted().await;
    tracing::warn!(%from, %error, "closing a connection whose certificate is no longer trusted");
}
