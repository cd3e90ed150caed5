//! A load balancer of TCP connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// Gives its connections to its members in turn, from the first, and knows nothing of health.
#[derive(Debug)]
pub struct Balancer {
    /// Where it listens, as `HOST:PORT`.
    pub address: String,
    members: watch::Sender<Vec<String>>,
    connections: Arc<AtomicUsize>,
}

impl Balancer {
    /// Listens at `address` until the test's runtime ends.
    pub async fn start(address: SocketAddr, members: Vec<String>) -> Balancer {
        let listener = TcpListener::bind(address).await.expect("bind");
        let (members, current) = watch::channel(members);
        let connections = Arc::new(AtomicUsize::new(0));
        let count = connections.clone();
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let members = current.borrow().clone();
                let member = members[count.fetch_add(1, SeqCst) % members.len()].clone();
                tokio::spawn(async move {
                    copy_bidirectional(&mut client, &mut TcpStream::connect(member).await?).await
                });
            }
        });
        Balancer { address: address.to_string(), members, connections }
    }

    /// Changes where new connections go.
    pub fn set_members(&self, members: Vec<String>) {
        self.members.send_replace(members);
    }

    /// How many connections it has accepted.
    pub fn connections(&self) -> usize {
        self.connections.load(SeqCst)
    }
}
