//! The options that say how to reach a cluster.

use std::{
    env,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use yolmt_client::Client;

use super::{exit::Usage, output::Format};
use crate::serve::units;

/// Where `yolmt dev` listens by default.
pub const DEFAULT_ENDPOINTS: &str = "127.0.0.1:7701,127.0.0.1:7702,127.0.0.1:7703";

const MAX_FILE_BYTES: u64 = 4 << 20;

// What every command that calls a cluster and prints an answer ends with.
#[derive(clap::Args)]
pub(super) struct Common {
    #[command(flatten)]
    pub format: Format,
    #[command(flatten)]
    pub connection: Connection,
}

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
        let is_separator = |it: char| it == ',' || it.is_whitespace();
        self.endpoints.split(is_separator).filter(|it| !it.is_empty()).collect()
    }

    /// The bearer token, if there is one.
    pub fn token(&self) -> anyhow::Result<Option<String>> {
        let token = match &self.token_file {
            Some(path) => Some(read("--token-file", path)?),
            None => env::var("YOLMT_TOKEN").ok().filter(|token| !token.is_empty()),
        };
        Ok(token.map(|token| token.trim().to_owned()))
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

/// The text of a file, in UTF-8 or UTF-16.
fn read(option: &str, path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {option} {}", path.display()))?;
    // A byte-order mark overrides this, and is taken off.
    let encoding = match bytes[..] {
        [1..0x80, 0, ..] => encoding_rs::UTF_16LE,
        [0, 1..0x80, ..] => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    let (text, ..) = encoding.decode(&bytes);
    let fault = match text.trim() {
        _ if bytes.len() as u64 > MAX_FILE_BYTES => "is longer than the limit of 4 MiB",
        "" => "is empty",
        _ => return Ok(text.into_owned()),
    };
    Err(Usage(format!("{option} {} {fault}", path.display())).into())
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    let timeout = Some(units::any_duration(text)?).filter(|it| !it.is_zero());
    timeout.ok_or_else(|| "it must be longer than zero".into())
}
