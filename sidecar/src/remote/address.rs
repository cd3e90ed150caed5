//! Where an algorithm's server listens.

use std::{fmt, path::PathBuf, str::FromStr};

use http::uri::Authority;

/// The address of a server of `AlgorithmService`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    /// Plain text to `host:port`.
    Http(String),
    /// TLS to `host:port`.
    Https(String),
    /// A Unix socket.
    Unix(PathBuf),
}

/// Why some text is not an [`Address`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}; write http://HOST:PORT, https://HOST:PORT or unix:///PATH")]
pub struct AddressError(&'static str);

impl Address {
    /// The host, with no port and no brackets.
    pub fn host(&self) -> Option<&str> {
        let (Self::Http(authority) | Self::Https(authority)) = self else { return None };
        let host = authority.rsplit_once(':').map_or(&authority[..], |(host, _)| host);
        Some(host.trim_start_matches('[').trim_end_matches(']'))
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        match text.trim().split_once("://").ok_or(AddressError("the scheme is missing"))? {
            ("http", rest) => host_and_port(rest).map(Self::Http),
            ("https", rest) => host_and_port(rest).map(Self::Https),
            ("unix", path) if path.len() > 1 && path.starts_with('/') => {
                Ok(Self::Unix(path.into()))
            }
            ("unix", _) => Err(AddressError("the socket needs an absolute path")),
            _ => Err(AddressError("the scheme is unknown")),
        }
    }
}

fn host_and_port(text: &str) -> Result<String, AddressError> {
    let text = text.strip_suffix('/').unwrap_or(text);
    let authority = Authority::from_str(text)
        .ok()
        .filter(|authority| !authority.host().is_empty() && !text.contains('@'))
        .ok_or(AddressError("only a host and a port may follow the scheme"))?;
    match authority.port_u16() {
        Some(1..) => Ok(text.to_owned()),
        _ => Err(AddressError("a port from 1 to 65535 is needed")),
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Http(authority) => write!(formatter, "http://{authority}"),
            Self::Https(authority) => write!(formatter, "https://{authority}"),
            Self::Unix(path) => write!(formatter, "unix://{}", path.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn good_addresses_print_as_they_were_written() {
        for (text, host) in [
            ("http://127.0.0.1:7601", Some("127.0.0.1")),
            ("https://localhost:443", Some("localhost")),
            ("http://[::1]:7601", Some("::1")),
            ("unix:///run/algorithm.sock", None),
        ] {
            let address: Address = text.parse().unwrap();
            assert_eq!((address.to_string().as_str(), address.host()), (text, host));
        }
        assert_eq!(" http://a:1/ ".parse(), Ok(Address::Http("a:1".into())));
    }

    #[test]
    fn bad_addresses_name_the_cause() {
        for (text, cause) in [
            ("localhost:1", "scheme is missing"),
            ("grpc://a:1", "scheme is unknown"),
            ("unix://relative", "absolute path"),
            ("http://a", "a port"),
            ("http://a:0", "a port"),
            ("http://a:70000", "a port"),
            ("http://:1", "only a host"),
            ("http://a:1/path", "only a host"),
            ("http://user:secret@a:1", "only a host"),
        ] {
            assert!(text.parse::<Address>().unwrap_err().to_string().contains(cause), "{text}");
        }
    }
}
