//! Certificate authorities for tests of TLS.

use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    SanType,
};

/// A certificate authority that lives as long as its test.
#[derive(Debug)]
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    /// Its certificate, as PEM.
    pub pem: String,
}

/// A certificate and its key, as PEM.
#[derive(Debug, Clone)]
pub struct Issued {
    /// Good for servers and clients.
    pub certificate: String,
    /// Not encrypted.
    pub key: String,
}

impl Authority {
    /// A new authority with this common name.
    pub fn new(name: &str) -> Authority {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let key = KeyPair::generate().expect("a key");
        let pem = params.self_signed(&key).expect("a certificate").pem();
        Authority { issuer: Issuer::new(params, key), pem }
    }

    /// A certificate for a DNS name, an IP address or a URI.
    pub fn issue(&self, name: &str) -> Issued {
        self.issue_with(name, |_| {})
    }

    /// Like [`issue`](Self::issue), but the certificate ran out long ago.
    pub fn issue_expired(&self, name: &str) -> Issued {
        self.issue_with(name, |params| params.not_after = rcgen::date_time_ymd(2001, 1, 1))
    }

    fn issue_with(&self, name: &str, change: impl FnOnce(&mut CertificateParams)) -> Issued {
        let mut params = CertificateParams::new([name.to_owned()]).expect("an ASCII name");
        if name.contains("://") {
            params.subject_alt_names = vec![SanType::URI(name.try_into().expect("an ASCII URI"))];
        }
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        change(&mut params);
        let key = KeyPair::generate().expect("a key");
        let certificate = params.signed_by(&key, &self.issuer).expect("a certificate").pem();
        Issued { certificate, key: key.serialize_pem() }
    }
}

impl Issued {
    /// Writes `STEM.crt` and `STEM.key` in `directory`, and returns their paths.
    pub fn write(&self, directory: &Path, stem: &str) -> (PathBuf, PathBuf) {
        let [certificate, key] = ["crt", "key"].map(|end| directory.join(format!("{stem}.{end}")));
        std::fs::write(&certificate, &self.certificate).expect("write the certificate");
        std::fs::write(&key, &self.key).expect("write the key");
        (certificate, key)
    }
}
