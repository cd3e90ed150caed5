//! From what a client shows to the role that it has.

use tonic::Status;

use super::{
    AccessError, CertificateNames, Rights, Role, Source, credentials::Credentials,
    reload::Reloading,
};

/// How clients get their roles.
#[derive(Clone)]
pub struct Policy(Rule);

#[derive(Clone)]
enum Rule {
    Anyone,
    AnyCertificate,
    Listed(Reloading<Credentials>),
}

impl Policy {
    /// The roles of `auth_file`. Without one, every client has every role, though it must show a
    /// certificate if the listener `verifies_certificates`.
    pub fn load(
        auth_file: Option<Source>,
        verifies_certificates: bool,
    ) -> Result<Self, AccessError> {
        Ok(Self(match auth_file {
            Some(source) => Rule::Listed(Reloading::load(vec![source], |files| {
                Credentials::parse(&files[0].text).map_err(|cause| files[0].source.error(cause))
            })?),
            None if verifies_certificates => Rule::AnyCertificate,
            None => Rule::Anyone,
        }))
    }

    /// The role for all names of a call with this `authorization` header, on a connection with
    /// this verified certificate. A client whose roles are all limited to prefixes has none.
    pub fn role(
        &self,
        authorization: Option<&[u8]>,
        certificate: Option<&CertificateNames>,
    ) -> Result<Role, Status> {
        let role = self.rights(authorization, certificate)?.role_for("");
        role.ok_or_else(|| Status::permission_denied("the caller's role is limited to a prefix"))
    }

    /// All the roles of such a call. A token goes before the certificate, which may be a proxy's.
    pub(crate) fn rights(
        &self,
        authorization: Option<&[u8]>,
        certificate: Option<&CertificateNames>,
    ) -> Result<Rights, Status> {
        match (&self.0, authorization, certificate) {
            (Rule::Anyone, ..) | (Rule::AnyCertificate, _, Some(_)) => {
                Ok(Rights::everywhere(Role::Admin))
            }
            (Rule::AnyCertificate, _, None) => {
                Err(Status::unauthenticated("this member needs a client certificate"))
            }
            (Rule::Listed(credentials), Some(header), _) => {
                let token = bearer_token(header).ok_or_else(|| {
                    Status::unauthenticated("the authorization header must be `Bearer TOKEN`")
                })?;
                let rights = credentials.current().rights_of_token(token);
                rights.ok_or_else(|| Status::unauthenticated("this member does not know the token"))
            }
            (Rule::Listed(credentials), None, Some(names)) => {
                credentials.current().rights_of_certificate(names).ok_or_else(|| {
                    Status::permission_denied(
                        "no DNS or URI name of the client certificate has a role in --auth-file",
                    )
                })
            }
            (Rule::Listed(_), None, None) => Err(Status::unauthenticated(
                "this member needs a bearer token or a client certificate",
            )),
        }
    }

    /// Resolves when roles may have changed.
    pub async fn reloaded(&mut self) {
        match &mut self.0 {
            Rule::Listed(credentials) => credentials.reloaded().await,
            Rule::Anyone | Rule::AnyCertificate => std::future::pending().await,
        }
    }
}

fn bearer_token(header: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = header.split_at_checked("bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}
