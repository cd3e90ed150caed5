//! Opens connections to peers.

use std::{io, time::Duration};

use futures_util::future::BoxFuture;
use tokio::{net::TcpStream, time::timeout};
use yolmt_client::resolver::resolve;
use yolmt_core::MemberId;

use super::{address::is_loopback, listener::HANDSHAKE_TIMEOUT};
use crate::{
    access::{Connector, member_name},
    peer::{Dialer, Io},
};

/// For each address of a name. It allows for one lost SYN, which is sent again after a second.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct PeerDialer {
    pub cluster: String,
    pub tls: Option<Connector>,
    /// Whether plain text must stay on this machine.
    pub loopback_only: bool,
}

impl PeerDialer {
    /// Resolves `address` anew, since members come back on new addresses. While the name service
    /// is slow or down, an address of any age will do: the hello shows who answers there.
    async fn connect(&self, address: &str) -> io::Result<TcpStream> {
        let mut candidates = resolve(address, Duration::MAX).await?;
        // The order in which a member picks where to listen.
        candidates.sort_by_key(|candidate| candidate.is_ipv6());
        let mut failure = None;
        for candidate in candidates {
            let result = if self.loopback_only && !is_loopback(candidate) {
                Err(io::Error::other(format!(
                    "{candidate} is not loopback, so it needs peer TLS or --insecure"
                )))
            } else {
                timeout(CONNECT_TIMEOUT, TcpStream::connect(candidate)).await.unwrap_or_else(late)
            };
            match result {
                // On loopback, a connection to a closed port can meet itself, and would then
                // keep the peer from listening there.
                Ok(socket) if socket.local_addr().is_ok_and(|own| own == candidate) => {
                    socket2::SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
                    failure.get_or_insert(io::ErrorKind::ConnectionRefused.into());
                }
                Ok(socket) => return Ok(socket),
                Err(error) => drop(failure.get_or_insert(error)),
            }
        }
        Err(failure.unwrap_or_else(|| io::Error::other("the name has no address")))
    }
}

impl Dialer for PeerDialer {
    fn dial<'a>(
        &'a self,
        peer: MemberId,
        address: &'a str,
    ) -> BoxFuture<'a, io::Result<Box<dyn Io>>> {
        Box::pin(async move {
            let socket = self.connect(address).await?;
            socket.set_nodelay(true)?;
            let Some(tls) = &self.tls else { return Ok(Box::new(socket) as Box<dyn Io>) };
            let name = member_name(peer, &self.cluster);
            let handshake = timeout(HANDSHAKE_TIMEOUT, tls.connect(&name, socket));
            let (stream, names) = handshake.await.unwrap_or_else(late)?;
            names.require(&name).map_err(io::Error::other)?;
            Ok(Box::new(stream))
        })
    }
}

fn late<T>(_: tokio::time::error::Elapsed) -> io::Result<T> {
    Err(io::ErrorKind::TimedOut.into())
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// 0.0.0.0 is not loopback, yet leads to this machine's own listener.
    #[tokio::test]
    async fn plain_text_stays_on_loopback_unless_it_is_allowed_off() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let dialer = |loopback_only| PeerDialer { cluster: "c".into(), tls: None, loopback_only };
        let elsewhere = format!("0.0.0.0:{port}");
        let refusal = dialer(true).connect(&elsewhere).await.unwrap_err().to_string();
        assert!(refusal.contains("needs peer TLS or --insecure"), "{refusal}");
        dialer(true).connect(&format!("127.0.0.1:{port}")).await.unwrap();
        dialer(false).connect(&elsewhere).await.unwrap();
    }
}
