//! Addresses that no other test, test run or outgoing connection can take.
//!
//! Asking the system for a free port would not do: while a member is down, anyone could
//! be given its port. So ports lie below the ephemeral range, and a listener that lives
//! as long as the reservation tells other processes to keep away.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::atomic::{AtomicU16, Ordering};

const ATTEMPTS: usize = 1000;

/// A loopback address in 127.0.0.0/8 that belongs to one test.
#[derive(Debug)]
pub struct Host {
    ip: Ipv4Addr,
    next_port: AtomicU16,
    _claim: TcpListener,
}

impl Host {
    const CLAIM_PORT: u16 = 11_000;

    /// Reserves an address until the value is dropped.
    pub fn reserve() -> Host {
        (0..ATTEMPTS)
            .find_map(|_| {
                let octet = || fastrand::u8(1..255);
                let ip = Ipv4Addr::new(127, octet(), octet(), octet());
                let claim = TcpListener::bind((ip, Self::CLAIM_PORT)).ok()?;
                Some(Host { ip, next_port: AtomicU16::new(Self::CLAIM_PORT + 1), _claim: claim })
            })
            .expect("no address in 127.0.0.0/8 can be bound")
    }

    /// The reserved address.
    pub fn ip(&self) -> Ipv4Addr {
        self.ip
    }

    /// A port on this host that has not been handed out before.
    pub fn address(&self) -> SocketAddr {
        SocketAddr::from((self.ip, self.next_port.fetch_add(1, Ordering::Relaxed)))
    }
}

/// Ports that belong to one test on every address, for tests that need `localhost`, `::1`
/// or a wildcard address.
#[derive(Debug)]
pub struct PortBlock {
    base: u16,
    _claim: TcpListener,
}

impl PortBlock {
    /// How many ports a block holds.
    pub const LEN: u16 = 299;

    /// Reserves a block until the value is dropped.
    pub fn reserve() -> PortBlock {
        (0..ATTEMPTS)
            .find_map(|_| {
                let base = 15_000 + fastrand::u16(..56) * (Self::LEN + 1);
                let claim = TcpListener::bind((Ipv4Addr::LOCALHOST, base)).ok()?;
                Some(PortBlock { base, _claim: claim })
            })
            .expect("every block of ports is taken")
    }

    /// The block's port number `index`. Ports are consecutive.
    pub fn port(&self, index: u16) -> u16 {
        assert!(index < Self::LEN, "a block has only {} ports", Self::LEN);
        self.base + 1 + index
    }
}
