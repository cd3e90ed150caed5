//! Both ends of a TLS connection, with certificates that reload.

use std::{io, path::Path, sync::Arc};

use futures_util::future::BoxFuture;
use rustls::{
    ClientConfig, ServerConfig,
    client::Resumption,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{NoServerSessionStorage, WebPkiClientVerifier, danger::ClientCertVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::{
    AccessError, CertificateNames, Source, pem,
    reload::{File, Reloading},
};
use crate::remote;

const HTTP2: &[u8] = b"h2";
const HTTP1: &[u8] = b"http/1.1";

/// A certificate chain and its private key.
#[derive(Debug, Clone)]
pub struct KeyPair {
    /// The holder's certificate first, then any intermediates.
    pub certificate: Source,
    /// Not encrypted.
    pub key: Source,
}

/// The server's end.
#[derive(Clone)]
pub struct Acceptor(Reloading<Accepting>);

struct Accepting {
    config: Arc<ServerConfig>,
    verifier: Arc<dyn ClientCertVerifier>,
}

/// What a handshake showed of the client.
pub struct Secured {
    acceptor: Acceptor,
    chain: Vec<CertificateDer<'static>>,
}

/// The client's end.
#[derive(Clone)]
pub struct Connector(Reloading<ClientConfig>);

impl Acceptor {
    /// For clients. One without a certificate may still connect, to show a token, to check
    /// health, or to be told in a status what it lacks.
    pub fn for_clients(own: KeyPair, ca: Option<Source>) -> Result<Self, AccessError> {
        Self::load(own, ca, None)
    }

    /// For peers, who must show a certificate. The member's own must hold `own_name`.
    pub fn for_peers(own: KeyPair, ca: Source, own_name: String) -> Result<Self, AccessError> {
        Self::load(own, Some(ca), Some(own_name))
    }

    fn load(own: KeyPair, ca: Option<Source>, member: Option<String>) -> Result<Self, AccessError> {
        let sources = [own.certificate, own.key].into_iter().chain(ca).collect();
        let build = move |files: &[File]| {
            let own = certified_key(&files[0], &files[1], member.as_deref())?;
            let verifier = match files.get(2) {
                Some(ca) => verifier(ca, member.is_some())?,
                None => WebPkiClientVerifier::no_client_auth(),
            };
            let mut config = ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .map_err(|error| files[0].source.error(error))?
                .with_client_cert_verifier(verifier.clone())
                .with_cert_resolver(own);
            config.alpn_protocols = match member {
                Some(_) => vec![HTTP2.into()],
                None => vec![HTTP2.into(), HTTP1.into()],
            };
            // A resumed session skips the check of a certificate that may have expired since.
            config.session_storage = Arc::new(NoServerSessionStorage {});
            config.send_tls13_tickets = 0;
            Ok(Accepting { config: config.into(), verifier })
        };
        Reloading::load(sources, build).map(Self)
    }

    /// Shakes hands with a client.
    pub async fn accept(
        &self,
        socket: TcpStream,
    ) -> io::Result<(server::TlsStream<TcpStream>, Secured)> {
        let stream = TlsAcceptor::from(self.0.current().config.clone()).accept(socket).await?;
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
        Ok((stream, Secured { acceptor: self.clone(), chain }))
    }
}

impl Secured {
    /// The names in the client's verified certificate, if it showed one.
    pub fn names(&self) -> Option<CertificateNames> {
        self.chain.first().map(CertificateNames::of)
    }

    /// Resolves when a reload has withdrawn the trust in the client's certificate. Connections
    /// live for months, so taking an authority out of the bundle must reach the open ones too.
    pub async fn distrusted(mut self) -> rustls::Error {
        let Some((own, intermediates)) = self.chain.split_first() else {
            return std::future::pending().await;
        };
        loop {
            self.acceptor.0.reloaded().await;
            let verifier = self.acceptor.0.current().verifier.clone();
            if let Err(error) = verifier.verify_client_cert(own, intermediates, UnixTime::now()) {
                return error;
            }
        }
    }
}

impl Connector {
    /// Trusts `ca` and shows `own`, which must hold `own_name` if that is given.
    pub fn load(
        ca: Source,
        own: Option<KeyPair>,
        own_name: Option<String>,
    ) -> Result<Self, AccessError> {
        let own = own.into_iter().flat_map(|own| [own.certificate, own.key]);
        let build = move |files: &[File]| {
            let builder = ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .map_err(|error| files[0].source.error(error))?
                .with_root_certificates(pem::roots(&files[0])?);
            let mut config = match files {
                [_, certificate, key] => builder.with_client_cert_resolver(certified_key(
                    certificate,
                    key,
                    own_name.as_deref(),
                )?),
                _ => builder.with_no_client_auth(),
            };
            config.alpn_protocols = vec![HTTP2.into()];
            config.resumption = Resumption::disabled();
            Ok(config)
        };
        Reloading::load([ca].into_iter().chain(own).collect(), build).map(Self)
    }

    /// Shakes hands with a server, whose certificate must be good for `host`. Also returns the
    /// names in that certificate.
    pub async fn connect(
        &self,
        host: &str,
        socket: TcpStream,
    ) -> io::Result<(client::TlsStream<TcpStream>, CertificateNames)> {
        let host = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let stream = TlsConnector::from(self.0.current()).connect(host, socket).await?;
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let names = certificate.map(CertificateNames::of).unwrap_or_default();
        Ok((stream, names))
    }
}

impl remote::Connector for Connector {
    fn secure<'a>(
        &'a self,
        host: &'a str,
        socket: TcpStream,
    ) -> BoxFuture<'a, io::Result<Box<dyn remote::Io>>> {
        Box::pin(async move { Ok(Box::new(self.connect(host, socket).await?.0) as _) })
    }
}

/// TLS to a remote algorithm: trusts `ca`, and shows a certificate and its key if given.
pub fn algorithm_connector(
    ca: &Path,
    identity: Option<(&Path, &Path)>,
) -> Result<Arc<dyn remote::Connector>, AccessError> {
    let own = identity.map(|(certificate, key)| KeyPair {
        certificate: Source::new("--algorithm-cert", certificate),
        key: Source::new("--algorithm-key", key),
    });
    Ok(Arc::new(Connector::load(Source::new("--algorithm-ca", ca), own, None)?))
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds in seconds")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn verifier(ca: &File, mandatory: bool) -> Result<Arc<dyn ClientCertVerifier>, AccessError> {
    let roots = pem::roots(ca)?.into();
    let builder = WebPkiClientVerifier::builder_with_provider(roots, provider());
    let builder = if mandatory { builder } else { builder.allow_unauthenticated() };
    builder.build().map_err(|error| ca.source.error(error))
}

fn certified_key(
    certificate: &File,
    key: &File,
    required_name: Option<&str>,
) -> Result<Arc<SingleCertAndKey>, AccessError> {
    let chain = pem::certificates(certificate)?;
    let certified = CertifiedKey::from_der(chain, pem::key(key)?, &provider()).map_err(
        |error| match error {
            rustls::Error::InconsistentKeys(_) => key.source.error(format!(
                "the key does not belong to the first certificate of {}",
                certificate.source.option
            )),
            rustls::Error::InvalidCertificate(_) => certificate
                .source
                .error(format!("not an X.509 version 3 certificate that rustls can use ({error})")),
            _ => key.source.error(error),
        },
    )?;
    if let Some(name) = required_name {
        let names = CertificateNames::of(&certified.cert[0]);
        names.require(name).map_err(|cause| certificate.source.error(cause))?;
    }
    Ok(Arc::new(certified.into()))
}
