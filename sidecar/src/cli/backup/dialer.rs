//! Connections to running members, both through the client library and beside it.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use tonic::{
    metadata::AsciiMetadataValue,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};
use yolmt_client::Client;

use super::members::Members;
use crate::cli::{connection::Connection, exit::Usage};

/// It reads each file only once, since any of them may be a pipe.
pub struct Dialer {
    pub client: Client,
    /// Without the name to expect, if that is each endpoint's host.
    tls: Option<ClientTlsConfig>,
    server_name: Option<String>,
    authorization: Option<AsciiMetadataValue>,
}

impl Dialer {
    pub fn new(connection: &Connection) -> anyhow::Result<Self> {
        let timeout = connection.timeout.unwrap_or(Client::DEFAULT_TIMEOUT);
        let mut builder = Client::builder(connection.addresses()).timeout(timeout);
        let mut tls = None;
        if let Some(ca) = read("--ca-file", &connection.ca_file)? {
            tls = Some(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(&ca)));
            builder = builder.ca_certificates(ca);
        }
        let certificate = read("--cert-file", &connection.cert_file)?;
        if let Some((certificate, key)) = certificate.zip(read("--key-file", &connection.key_file)?)
        {
            tls = tls.map(|tls| tls.identity(Identity::from_pem(&certificate, &key)));
            builder = builder.identity(certificate, key);
        }
        let (server_name, token) = (connection.server_name.clone(), connection.token()?);
        if let Some(name) = &server_name {
            builder = builder.server_name(name);
        }
        if let Some(token) = &token {
            builder = builder.token(token);
        }
        let client = builder.build().map_err(|error| Usage(error.to_string()))?;
        let mut authorization: Option<AsciiMetadataValue> =
            token.map(|token| format!("Bearer {token}").parse()).transpose()?;
        authorization.iter_mut().for_each(|value| value.set_sensitive(true));
        Ok(Self { client, tls, server_name, authorization })
    }

    /// Some of the client's endpoints, for calls that may each take `timeout`. Needs a runtime.
    pub fn members(&self, addresses: &[&str], timeout: Duration) -> anyhow::Result<Members> {
        let channels = addresses.iter().map(|address| self.channel(address));
        Ok(Members::new(channels.collect::<Result<_, _>>()?, self.authorization.clone(), timeout))
    }

    fn channel(&self, address: &str) -> anyhow::Result<Channel> {
        let authority = address.split_once("://").map_or(address, |(_, rest)| rest);
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{authority}"))?;
        if let Some(tls) = self.tls.clone() {
            let host = endpoint.uri().host().unwrap_or_default().trim_matches(['[', ']']);
            let tls = tls.domain_name(self.server_name.as_deref().unwrap_or(host));
            endpoint = endpoint.tls_config(tls)?;
        }
        Ok(endpoint.connect_lazy())
    }
}

fn read(option: &str, path: &Option<PathBuf>) -> anyhow::Result<Option<Vec<u8>>> {
    let read = |path: &Path| {
        fs::read(path).with_context(|| format!("cannot read {option} {}", path.display()))
    };
    path.as_deref().map(read).transpose()
}
