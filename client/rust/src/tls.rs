//! Checks PEM files, and says what is wrong when the two sides do not agree on TLS.

use std::{error::Error, io};

use crate::ConfigError;

/// The certificates in `pem`, which an error calls `what`.
pub(crate) fn certificates(what: &str, pem: &[u8]) -> Result<String, ConfigError> {
    let text = text(pem);
    // tonic would take an empty list, and then fail for a reason that hides this one.
    if !text.contains("-----BEGIN CERTIFICATE-----") {
        return Err(ConfigError(format!("{what} holds no PEM certificate (BEGIN CERTIFICATE)")));
    }
    Ok(text)
}

pub(crate) fn key(pem: &[u8]) -> Result<String, ConfigError> {
    let text = text(pem);
    let fault = if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("4,ENCRYPTED") {
        "is encrypted; decrypt it with `openssl pkey`"
    } else if !text.contains("PRIVATE KEY-----") {
        "holds no PEM key (BEGIN PRIVATE KEY)"
    } else {
        return Ok(text);
    };
    Err(ConfigError(format!("the client key {fault}")))
}

/// PEM is ASCII, so what else there is can go: byte-order marks, and the zeros of UTF-16.
fn text(pem: &[u8]) -> String {
    let ascii: String =
        pem.iter().filter(|it| matches!(it, 1..0x80)).map(|it| *it as char).collect();
    ascii.split(['\r', '\n']).map(str::trim).flat_map(|line| [line, "\n"]).collect()
}

/// Why tonic has refused the certificates, key or server name.
pub(crate) fn unusable(error: &dyn Error) -> ConfigError {
    let cause = error.source().unwrap_or(error).to_string();
    ConfigError(match cause.contains("KeyMismatch") {
        true => "the client key does not belong to the client certificate".into(),
        false => format!("cannot use the TLS certificates, key or server name: {cause}"),
    })
}

/// What the failure of a connection suggests. One that closes without a word says something only
/// if its address has never answered.
pub(crate) fn hint(
    error: &(dyn Error + 'static),
    uses_tls: bool,
    has_answered: bool,
) -> Option<&'static str> {
    let causes = || std::iter::successors(Some(error), |&cause| cause.source());
    let text = causes().last()?.to_string();
    let says = |parts: &[&str]| parts.iter().any(|part| text.contains(part));
    let was_connected = !causes().any(|cause| cause.is::<tonic::ConnectError>());
    let was_closed = causes().filter_map(|cause| cause.downcast_ref::<io::Error>()).any(|it| {
        matches!(it.kind(), io::ErrorKind::ConnectionReset | io::ErrorKind::UnexpectedEof)
    });
    Some(match uses_tls {
        true if says(&["UnknownIssuer", "BadSignature"]) => {
            "its certificate is not from an authority that the client trusts (--ca-file)"
        }
        true if says(&["not valid for name"]) => "give the name to expect (--server-name)",
        true if says(&["CertificateRequired"]) => "it needs a client certificate (--cert-file)",
        true if says(&["UnknownCA", "DecryptError", "alert: Certificate", "BadCertificate"]) => {
            "it refuses the client certificate (--cert-file)"
        }
        _ if has_answered || says(&["timed out"]) => return None,
        true if says(&["corrupt message"]) || was_closed && !was_connected => {
            "it does not seem to use TLS; if so, give no CA certificates (--ca-file)"
        }
        true if was_connected => "it may need or refuse a client certificate (--cert-file)",
        false if was_connected => {
            "if it is a client port that uses TLS, give its CA certificates (--ca-file)"
        }
        _ => return None,
    })
}
