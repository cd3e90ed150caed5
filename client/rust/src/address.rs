//! An endpoint as people write it.

use std::net::Ipv6Addr;

use tonic::transport::Uri;

use crate::ConfigError;

/// Parses `HOST:PORT`, which may have a scheme that agrees with `tls`.
pub(crate) fn parse(address: &str, tls: bool) -> Result<Uri, ConfigError> {
    let refuse = |why: &str| ConfigError(format!("endpoint {address:?} {why}"));
    let malformed = || refuse("is not HOST:PORT (write an IPv6 host as [::1])");
    let scheme = if tls { "https" } else { "http" };
    let (given, authority) = address.split_once("://").unwrap_or((scheme, address));
    match (&*given.to_ascii_lowercase(), tls) {
        ("http", false) | ("https", true) => {}
        ("http", true) => return Err(refuse("is plain text, but TLS is configured")),
        ("https", false) => return Err(refuse("needs CA certificates to trust")),
        _ => return Err(malformed()),
    }
    let authority = authority.trim_end_matches('/');
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
    let (host, port) = match authority.rsplit_once(':') {
        Some(parts) if !authority.ends_with(']') => parts,
        _ if is_number(authority) => ("", authority),
        _ => (authority, ""),
    };
    let is_bracketed = host.starts_with('[') && host.ends_with(']');
    if authority.is_empty()
        || authority.contains(['@', '/', '=', ';', ','])
        || authority.parse::<Ipv6Addr>().is_ok()
        || host.contains(':') && !is_bracketed
    {
        return Err(malformed());
    }
    if host.is_empty() {
        return Err(refuse("lacks a host, as in 127.0.0.1:7701"));
    }
    if port.is_empty() {
        return Err(refuse(&format!("is not HOST:PORT: it lacks a port, as in {host}:7701")));
    }
    if !is_number(port) || !matches!(port.parse::<u16>(), Ok(1..)) {
        return Err(refuse("has a port that is not a number from 1 to 65535"));
    }
    let uri = Uri::builder().scheme(scheme).authority(authority).path_and_query("/").build();
    uri.map_err(|_| malformed())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_take_names_ipv6_and_a_matching_scheme() {
        for address in ["a.example:1", "127.0.0.1:7701", "[::1]:7701", "HTTP://a:1/", "a_b.:1/"] {
            assert!(parse(address, false).is_ok(), "{address}");
        }
        assert_eq!(parse("a:1", true).unwrap(), "https://a:1/");
    }

    #[test]
    fn bad_addresses_are_named_with_their_fault() {
        for (fault, addresses) in [
            ("lacks a port", &["a", "a:", "[::1]", "http://a/", "10.0.0.1"][..]),
            ("lacks a host", &[":1", "7701"]),
            ("1 to 65535", &["a:0", "a:65536", "a:x", "a:+1"]),
            ("not HOST:PORT", &["", "::1", "::1:7701", "a:1/b", "u@a:1", "1=a:1", "a b:1"]),
            ("not HOST:PORT", &["grpc://a:1", "a:1;b:1", "a:1,b:1"]),
            ("CA certificates", &["https://a:1"]),
        ] {
            for address in addresses {
                let error = parse(address, false).unwrap_err().to_string();
                assert!(error.contains(&format!("{address:?}")), "{error}");
                assert!(error.contains(fault), "{error}");
            }
        }
        assert!(parse("http://a:1", true).is_err());
    }
}
