//! `HOST:PORT`, and the list of members.

use std::{
    collections::HashMap,
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs},
    str::FromStr,
};

use yolmt_core::limits::MAX_MEMBERS;

/// An address in one spelling, so that two of them can be compared.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    Ip(SocketAddr),
    Name { host: String, port: u16 },
}

impl Address {
    pub fn port(&self) -> u16 {
        match self {
            Self::Ip(address) => address.port(),
            Self::Name { port, .. } => *port,
        }
    }
}

/// Finds the addresses to listen on. Each host is looked up once, since a dead nameserver costs
/// seconds every time, and several options often name the same host.
#[derive(Default)]
pub struct ListenAddresses(HashMap<String, Result<SocketAddr, String>>);

impl ListenAddresses {
    /// Of a name's several addresses, IPv4 comes first: more clients reach it.
    pub fn resolve(&mut self, address: &Address) -> Result<SocketAddr, String> {
        let (host, port) = match address {
            Address::Ip(address) => return Ok(*address),
            Address::Name { host, port } => (host, *port),
        };
        let found = self.0.entry(host.clone()).or_insert_with(|| {
            let found = (host.as_str(), 0).to_socket_addrs();
            let found = found.map_err(|error| format!("does not resolve ({error})"))?;
            found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "has no address".into())
        });
        let mut found = found.clone().map_err(|cause| format!("{address} {cause}"))?;
        found.set_port(port);
        Ok(found)
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Ok(address) = text.parse() {
            return Ok(Self::Ip(address));
        }
        let bad = |hint| Err(format!("{text:?} is not HOST:PORT{hint}"));
        if text.contains("://") {
            return bad("; leave out the scheme");
        }
        let Some((host, port)) = text.rsplit_once(':').filter(|_| !text.ends_with(']')) else {
            return bad("; the port is missing");
        };
        if host.is_empty() {
            return bad("; the host is missing (0.0.0.0 or [::] stands for all interfaces)");
        }
        if host.parse::<Ipv6Addr>().is_ok() || text.parse::<Ipv6Addr>().is_ok() {
            return bad("; an IPv6 address needs brackets, as in [::1]:7801");
        }
        let Ok(port) = port.parse() else { return bad("; a port is a number up to 65535") };
        let is_numeric = host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        if !is_host_name(host.strip_suffix('.').unwrap_or(host)) || is_numeric {
            return bad("; the host is neither an IP address nor a host name");
        }
        Ok(Self::Name { host: host.to_ascii_lowercase(), port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(formatter),
            Self::Name { host, port } => write!(formatter, "{host}:{port}"),
        }
    }
}

/// Whether `text` is labels of letters, digits, `-` and `_`, joined by dots.
pub fn is_host_name(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    text.len() <= 253 && text.split('.').all(is_label)
}

/// Whether traffic to `address` stays on this machine.
pub fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// All interfaces: IPv4 and IPv6, unless the machine has no IPv6.
pub fn all_interfaces(port: u16) -> SocketAddr {
    let has_ipv6 = socket2::Socket::new(socket2::Domain::IPV6, socket2::Type::STREAM, None).is_ok();
    let any: IpAddr =
        if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    SocketAddr::new(any, port)
}

/// Parses `1=HOST:PORT,2=HOST:PORT` into the addresses in order of id.
pub fn parse_members(list: &str) -> Result<Vec<Address>, String> {
    let mut members: Vec<(usize, Address)> = Vec::new();
    for entry in list.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
        let (id, address) =
            entry.split_once('=').ok_or_else(|| format!("{entry:?} is not ID=HOST:PORT"))?;
        let Ok(id @ 1..=MAX_MEMBERS) = id.trim().parse() else {
            return Err(format!("the id in {entry:?} is not a number from 1 to {MAX_MEMBERS}"));
        };
        let address: Address = address.parse()?;
        if address.port() == 0 || matches!(address, Address::Ip(ip) if ip.ip().is_unspecified()) {
            return Err(format!(
                "peers cannot connect to {address}; give member {id}'s real address here, \
                 and where it listens in --peer-listen"
            ));
        }
        if members.iter().any(|(other, _)| *other == id) {
            return Err(format!("the id {id} is repeated"));
        }
        if let Some((other, _)) = members.iter().find(|(_, other)| *other == address) {
            return Err(format!("the address {address} is repeated, for members {other} and {id}"));
        }
        members.push((id, address));
    }
    members.sort_by_key(|(id, _)| *id);
    if let Some((missing, _)) = (1..).zip(&members).find(|(expected, (id, _))| id != expected) {
        return Err(format!("member {missing} is missing; ids run from 1 without gaps"));
    }
    if members.is_empty() {
        return Err("the list is empty".into());
    }
    Ok(members.into_iter().map(|(_, address)| address).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_may_come_in_any_order_and_spacing() {
        let members = parse_members(" 3 = Db-2.Example.:1 ,\n1=[0::1]:2,, 2=10.0.0.1:3, ").unwrap();
        let members: Vec<_> = members.iter().map(Address::to_string).collect();
        assert_eq!(members, ["[::1]:2", "10.0.0.1:3", "db-2.example.:1"]);
    }

    #[test]
    fn a_bad_list_names_its_fault() {
        for (list, fault) in [
            (" , ", "empty"),
            ("a:1", "ID=HOST:PORT"),
            ("0=a:1", "1 to 9"),
            ("10=a:1", "1 to 9"),
            ("1=a:1,1=b:1", "id 1 is repeated"),
            ("1=a:1,2=A:1", "a:1 is repeated"),
            ("1=[::1]:1,2=[0:0::1]:1", "[::1]:1 is repeated"),
            ("1=a:1,3=b:1", "member 2 is missing"),
            ("1=a", "port is missing"),
            ("1=[::1]", "port is missing"),
            ("1=:1", "host is missing"),
            ("1=::1:7801", "brackets"),
            ("1=http://a:1", "scheme"),
            ("1=a:65536", "65535"),
            ("1=10.0.0.256:1", "neither"),
            ("1=a:1 2=b:1", "neither"),
            ("1=a:0", "cannot connect"),
            ("1=0.0.0.0:1", "cannot connect"),
        ] {
            let error = parse_members(list).unwrap_err();
            assert!(error.contains(fault), "{list}: {error}");
        }
    }
}
