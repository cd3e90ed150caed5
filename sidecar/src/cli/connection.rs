//! The options that say how to reach a cluster.

use std::{
    env, fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use yolmt_client::Client;

use super::exit::Usage;

/// Where `yolmt dev` listens by default.
pub const DEFAULT_ENDPOINTS: &str = "127.0.0.1:7701,127.0.0.1:7702,127.0.0.1:7703";

// Flattened into every command that calls a cluster. A doc comment would replace their own help.
#[allow(missing_docs)]
#[derive(Debug, Clone, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The members' client addresses
    #[arg(long, env = "YOLMT_ENDPOINTS", value_name = "HOST:PORT,...", default_value = DEFAULT_ENDPOINTS)]
    pub endpoints: String,
    /// How long a call may take, retries included, as in 500ms or 2m [default: 10s for most commands]
    #[arg(long, env = "YOLMT_TIMEOUT", value_name = "DURATION", value_parser = parse_timeout)]
    pub timeout: Option<Duration>,
    /// Use TLS, and trust the certificates in this PEM file
    #[arg(long, env = "YOLMT_CA_FILE", value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// Authenticate with this PEM certificate
    #[arg(long, env = "YOLMT_CERT_FILE", value_name = "FILE", requires_all = ["key_file", "ca_file"])]
    pub cert_file: Option<PathBuf>,
    /// The private key of --cert-file
    #[arg(long, env = "YOLMT_KEY_FILE", value_name = "FILE", requires = "cert_file")]
    pub key_file: Option<PathBuf>,
    /// The name to expect in the members' certificates [default: each endpoint's host]
    #[arg(long, env = "YOLMT_SERVER_NAME", value_name = "NAME", requires = "ca_file")]
    pub server_name: Option<String>,
    /// Authenticate with the bearer token in this file [default: the token in YOLMT_TOKEN]
    #[arg(long, env = "YOLMT_TOKEN_FILE", value_name = "FILE")]
    pub token_file: Option<PathBuf>,
}

impl Connection {
    /// The endpoints, without the spaces and stray commas that people type.
    pub fn addresses(&self) -> Vec<&str> {
        self.endpoints.split(',').map(str::trim).filter(|it| !it.is_empty()).collect()
    }

    /// The bearer token, if there is one.
    pub fn token(&self) -> anyhow::Result<Option<String>> {
        let token = match &self.token_file {
            Some(path) => Some(String::from_utf8_lossy(&read("--token-file", path)?).into_owned()),
            None => env::var("YOLMT_TOKEN").ok().filter(|token| !token.is_empty()),
        };
        Ok(token.map(|token| token.trim_start_matches('\u{feff}').trim().to_owned()))
    }

    /// A new client, with connections of its own.
    pub fn client(&self) -> anyhow::Result<Client> {
        let mut builder = Client::builder(self.addresses());
        if let Some(timeout) = self.timeout {
            builder = builder.timeout(timeout);
        }
        if let Some(path) = &self.ca_file {
            builder = builder.ca_certificates(read("--ca-file", path)?);
        }
        if let (Some(certificate), Some(key)) = (&self.cert_file, &self.key_file) {
            builder = builder.identity(read("--cert-file", certificate)?, read("--key-file", key)?);
        }
        if let Some(name) = &self.server_name {
            builder = builder.server_name(name);
        }
        if let Some(token) = self.token()? {
            builder = builder.token(token);
        }
        builder.build().map_err(|error| Usage(error.to_string()).into())
    }
}

fn read(option: &str, path: &Path) -> anyhow::Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {option} {}", path.display()))
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(Duration::ZERO) => Err("it must be longer than zero".into()),
        Ok(timeout) => Ok(timeout),
        Err(error) => Err(error.to_string()),
    }
}
