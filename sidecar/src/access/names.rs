//! The names in a certificate.

use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use webpki::EndEntityCert;
use yolmt_core::MemberId;

/// The DNS name that a certificate must hold to speak as `member`.
pub fn member_name(member: MemberId, cluster: &str) -> String {
    format!("member-{member}.{cluster}.yolmt.internal").to_ascii_lowercase()
}

/// A certificate's subject alternative names: DNS names, in lower case, and URIs.
#[derive(Debug, Clone, Default)]
pub struct CertificateNames(Arc<[String]>);

impl CertificateNames {
    pub(super) fn of(certificate: &CertificateDer<'_>) -> Self {
        let Ok(certificate) = EndEntityCert::try_from(certificate) else { return Self::default() };
        let hosts = certificate.valid_dns_names().map(str::to_ascii_lowercase);
        Self(hosts.chain(certificate.valid_uri_names().map(str::to_owned)).collect())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }

    /// Checks that `name` is among them. A wildcard does not count, or one certificate would
    /// be good for every member.
    pub fn require(&self, name: &str) -> Result<(), String> {
        if self.iter().any(|held| held == name) {
            return Ok(());
        }
        Err(format!("the certificate names {:?}, but not {name}", self.0))
    }
}
