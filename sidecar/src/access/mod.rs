//! Who may connect and what they may do: TLS, certificates, tokens and roles.
//!
//! No error or log line of this module quotes a file's contents, since any line may be a secret.

mod credentials;
mod names;
mod pem;
mod policy;
mod reload;
mod rights;
mod tls;

use std::path::PathBuf;

pub use names::{CertificateNames, member_name};
pub use policy::Policy;
pub(crate) use reload::reload_all;
pub(crate) use rights::Rights;
pub use rights::Role;
pub use tls::{Acceptor, Connector, KeyPair, Secured, algorithm_connector};

/// Why a certificate, key or auth file cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{option} {path:?}: {cause}")]
pub struct AccessError {
    option: &'static str,
    path: PathBuf,
    cause: String,
}

/// A file, and the option that named it.
#[derive(Debug, Clone)]
pub struct Source {
    /// For example `--tls-cert`.
    pub option: &'static str,
    /// Read again for as long as the process runs.
    pub path: PathBuf,
}

impl Source {
    /// The file `path` that `option` names.
    pub fn new(option: &'static str, path: impl Into<PathBuf>) -> Self {
        Self { option, path: path.into() }
    }

    fn error(&self, cause: impl ToString) -> AccessError {
        AccessError { option: self.option, path: self.path.clone(), cause: cause.to_string() }
    }
}
