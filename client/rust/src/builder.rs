//! Checks a client's settings and turns them into endpoints.

use std::{fmt, sync::Arc, time::Duration};

use tonic::{
    metadata::AsciiMetadataValue,
    transport::{self, Certificate, ClientTlsConfig, Identity},
};

use crate::{
    Client, ConfigError, address,
    cluster::Cluster,
    cluster_id::ClusterId,
    dialer::{CONNECT_TIMEOUT, Dialer},
    endpoint::Endpoint,
    failover::Failover,
    pool::{MAX_ENDPOINTS, Pool},
    tls,
};

const KEEPALIVE: Duration = Duration::from_secs(5);
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// Far above a stream's window, so that watches which nobody reads do not stall other calls.
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;

/// The settings of a [`Client`], from [`Client::builder`].
#[derive(Clone)]
#[must_use]
pub struct Builder {
    endpoints: Vec<String>,
    timeout: Duration,
    ca: Option<Vec<u8>>,
    /// The certificate chain and its key.
    identity: Option<(Vec<u8>, Vec<u8>)>,
    server_name: Option<String>,
    token: Option<String>,
}

impl Client {
    /// A plain-text client of the members at these `HOST:PORT` addresses.
    pub fn new(endpoints: impl IntoIterator<Item: AsRef<str>>) -> Result<Self, ConfigError> {
        Self::builder(endpoints).build()
    }

    /// Like [`new`](Self::new), with TLS, a token or another time-out.
    pub fn builder(endpoints: impl IntoIterator<Item: AsRef<str>>) -> Builder {
        Builder::new(endpoints.into_iter().map(|it| it.as_ref().trim().to_owned()).collect())
    }
}

impl Builder {
    fn new(endpoints: Vec<String>) -> Self {
        let timeout = Client::DEFAULT_TIMEOUT;
        Self { endpoints, timeout, ca: None, identity: None, server_name: None, token: None }
    }

    /// How long a call may take, retries included. [`Duration::MAX`] waits for ever.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Turns on TLS, and trusts the certificates in this PEM bundle and no others.
    pub fn ca_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.ca = Some(pem.into());
        self
    }

    /// Authenticates with this PEM certificate chain and private key. Needs TLS.
    pub fn identity(mut self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.identity = Some((certificate.as_ref().into(), key.as_ref().into()));
        self
    }

    /// The name to expect in every member's certificate, in place of its host. Needs TLS.
    pub fn server_name(mut self, name: impl Into<String>) -> Self {
        self.server_name = Some(name.into());
        self
    }

    /// Authenticates with this bearer token. Without TLS it travels in plain text. White space and
    /// a byte-order mark around it are dropped.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Checks the settings. Connections are made when calls need them.
    pub fn build(self) -> Result<Client, ConfigError> {
        if !(1..=MAX_ENDPOINTS).contains(&self.endpoints.len()) {
            let count = self.endpoints.len();
            return Err(ConfigError(format!("{count} endpoints given; give 1 to {MAX_ENDPOINTS}")));
        }
        let tls = self.tls()?;
        let authorization = self.token.as_deref().map(authorization).transpose()?;
        let (id, mut endpoints) = (Arc::<ClusterId>::default(), Vec::new());
        for address in &self.endpoints {
            let dialer = Dialer(self.transport(address, tls.clone())?);
            let endpoint =
                Endpoint::new(address.clone(), dialer, authorization.clone(), id.clone());
            endpoints.push(Arc::new(endpoint));
        }
        let pool = Arc::new(Pool::new(Cluster::new(id, endpoints)));
        Ok(Client { failover: Failover { pool, timeout: self.timeout, retry: true } })
    }

    fn tls(&self) -> Result<Option<ClientTlsConfig>, ConfigError> {
        let Some(ca) = &self.ca else {
            if self.identity.is_some() || self.server_name.is_some() {
                let message = "a client certificate or server name needs CA certificates too";
                return Err(ConfigError(message.into()));
            }
            return Ok(None);
        };
        let ca = tls::certificates("the CA bundle", ca)?;
        let mut tls = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(ca))
            .timeout(CONNECT_TIMEOUT);
        if let Some((certificate, key)) = &self.identity {
            let certificate = tls::certificates("the client certificate", certificate)?;
            tls = tls.identity(Identity::from_pem(certificate, tls::key(key)?));
        }
        Ok(Some(tls))
    }

    fn transport(
        &self,
        address: &str,
        tls: Option<ClientTlsConfig>,
    ) -> Result<transport::Endpoint, ConfigError> {
        let uri = address::parse(address, tls.is_some())?;
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let transport = transport::Endpoint::from(uri)
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            // h2 counts late answers to cancelled calls as errors, and would close the connection.
            .http2_max_local_error_reset_streams(None);
        let Some(tls) = tls else { return Ok(transport) };
        let tls = tls.domain_name(self.server_name.clone().unwrap_or(host));
        transport.tls_config(tls).map_err(|error| tls::unusable(&error))
    }
}

impl fmt::Debug for Builder {
    /// Leaves out the token and the key.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Builder")
            .field("endpoints", &self.endpoints)
            .finish_non_exhaustive()
    }
}

fn authorization(token: &str) -> Result<AsciiMetadataValue, ConfigError> {
    let token = token.trim_matches(|it: char| it.is_whitespace() || it == '\u{feff}');
    let well_formed = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    let mut value = AsciiMetadataValue::try_from(format!("Bearer {token}"))
        .ok()
        .filter(|_| well_formed)
        .ok_or_else(|| ConfigError("the token must be one word of printable ASCII".into()))?;
    value.set_sensitive(true);
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bad_settings_are_refused_without_showing_secrets() {
        let builder = || Client::builder(["a:1"]);
        let error = |builder: Builder| builder.build().unwrap_err().to_string();
        assert!(error(Client::builder([""; 0])).contains("0 endpoints"));
        assert!(error(builder().ca_certificates("junk")).contains("no PEM certificate"));
        assert!(error(builder().server_name("a")).contains("CA certificates"));
        assert!(!error(builder().token("hush hush")).contains("hush"));
        let builder = builder().token("hush");
        assert!(!format!("{builder:?} {:?}", builder.clone().build().unwrap()).contains("hush"));
    }
}
