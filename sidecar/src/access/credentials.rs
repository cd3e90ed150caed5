//! The auth file: which tokens and certificates have which role.

use std::{collections::HashMap, fmt};

use ring::digest::{SHA256, digest};

use super::CertificateNames;

/// What a client may do. Each role includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Await, get, watch, list and ask for the status.
    Read,
    /// Also propose.
    Propose,
    /// Also retire prefixes.
    Admin,
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Propose => "propose",
            Self::Admin => "admin",
        }
    }

    fn parse(word: &str) -> Option<Self> {
        [Self::Read, Self::Propose, Self::Admin].into_iter().find(|role| role.name() == word)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

#[derive(Default)]
pub struct Credentials {
    /// By SHA-256, so that the time of a look-up says nothing about any token.
    tokens: HashMap<Vec<u8>, Role>,
    names: HashMap<String, Role>,
}

impl Credentials {
    /// An error names a line by its number only.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut credentials = Self::default();
        for (index, line) in text.lines().enumerate() {
            credentials.add(line).map_err(|cause| format!("line {}: {cause}", index + 1))?;
        }
        Ok(credentials)
    }

    fn add(&mut self, line: &str) -> Result<(), &'static str> {
        const FORM: &str = "expected `token ROLE SECRET` or `certificate ROLE NAME`";
        let words: Vec<_> =
            line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
        let [kind @ ("token" | "certificate"), role, credential] = words[..] else {
            return if words.is_empty() { Ok(()) } else { Err(FORM) };
        };
        let role = Role::parse(role).ok_or("the second word must be read, propose or admin")?;
        if !credential.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("a token or name must be printable ASCII");
        }
        let earlier = match kind {
            "token" => {
                self.tokens.insert(digest(&SHA256, credential.as_bytes()).as_ref().into(), role)
            }
            _ if credential.contains(':') => self.names.insert(credential.into(), role),
            _ => self.names.insert(credential.to_ascii_lowercase(), role),
        };
        match earlier {
            Some(_) => Err("an earlier line has the same token or name"),
            None => Ok(()),
        }
    }

    pub fn role_of_token(&self, token: &[u8]) -> Option<Role> {
        self.tokens.get(digest(&SHA256, token).as_ref()).copied()
    }

    /// The highest role of any of the names.
    pub fn role_of_certificate(&self, names: &CertificateNames) -> Option<Role> {
        names.iter().filter_map(|name| self.names.get(name).copied()).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_get_their_roles_and_comments_are_skipped() {
        let text = "# ours\n\ntoken read a#1 # dashboards\ntoken\tadmin  b\ncertificate admin c";
        let credentials = Credentials::parse(text).unwrap();
        assert_eq!(credentials.role_of_token(b"a#1"), Some(Role::Read));
        assert_eq!(credentials.role_of_token(b"b"), Some(Role::Admin));
        for stranger in ["", "a", "c", "dashboards"] {
            assert_eq!(credentials.role_of_token(stranger.as_bytes()), None);
        }
    }

    #[test]
    fn an_error_names_its_line_without_quoting_it() {
        for bad in [
            "s3cret",
            "token s3cret admin",
            "s3cret admin token",
            "token admin s3cret more",
            "token admin s3cret\u{e9}",
            "token admin s3cret-twice",
        ] {
            let error =
                Credentials::parse(&format!("token read s3cret-twice\n{bad}")).err().unwrap();
            assert!(error.starts_with("line 2: ") && !error.contains("s3cret"), "{error}");
        }
    }
}
