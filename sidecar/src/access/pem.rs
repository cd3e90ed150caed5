//! Certificates and keys from PEM files. The parser's own errors quote lines, so they are dropped.

use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};

use super::{AccessError, reload::File};

pub fn certificates(file: &File) -> Result<Vec<CertificateDer<'static>>, AccessError> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(file.text.as_bytes()).collect();
    let all = all.map_err(|_| file.source.error("the file is damaged or cut short"))?;
    if all.is_empty() {
        return Err(file.source.error("the file holds no PEM certificate (BEGIN CERTIFICATE)"));
    }
    Ok(all)
}

pub fn key(file: &File) -> Result<PrivateKeyDer<'static>, AccessError> {
    if file.text.contains("ENCRYPTED PRIVATE KEY") || file.text.contains("4,ENCRYPTED") {
        return Err(file.source.error("the key is encrypted; decrypt it with `openssl pkey`"));
    }
    PrivateKeyDer::from_pem_slice(file.text.as_bytes())
        .map_err(|_| file.source.error("the file holds no whole PEM key (BEGIN PRIVATE KEY)"))
}

pub fn roots(file: &File) -> Result<RootCertStore, AccessError> {
    let mut roots = RootCertStore::empty();
    for (index, certificate) in certificates(file)?.into_iter().enumerate() {
        let unusable = |error| file.source.error(format!("certificate {}: {error}", index + 1));
        roots.add(certificate).map_err(unusable)?;
    }
    Ok(roots)
}
