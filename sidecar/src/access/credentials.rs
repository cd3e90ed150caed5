//! The auth file: which tokens and certificates have which role.

use std::collections::HashMap;

use ring::digest::{SHA256, digest};
use yolmt_core::Name;

use super::{CertificateNames, Rights, Role};

/// The most prefixes of one token or name. Each call of its client looks at them all.
const MAX_PREFIXES: usize = 256;

#[derive(Default)]
pub struct Credentials {
    /// By SHA-256, so that the time of a look-up says nothing about any token.
    tokens: HashMap<Vec<u8>, Rights>,
    names: HashMap<String, Rights>,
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
        const FORM: &str = "expected `token ROLE SECRET` or `certificate ROLE NAME`, \
            and after that only `prefix=PREFIX`";
        let words: Vec<_> =
            line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
        let [kind @ ("token" | "certificate"), role, credential, ref limits @ ..] = words[..]
        else {
            return if words.is_empty() { Ok(()) } else { Err(FORM) };
        };
        let prefixes: Option<Vec<_>> = limits.iter().map(|it| it.strip_prefix("prefix=")).collect();
        let prefixes = prefixes.ok_or(FORM)?;
        let role = Role::parse(role).ok_or("the second word must be read, propose or admin")?;
        if !credential.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("a token or name must be printable ASCII");
        }
        let rights = match kind {
            "token" => {
                let digest = digest(&SHA256, credential.as_bytes());
                self.tokens.entry(digest.as_ref().into()).or_default()
            }
            _ if credential.contains(':') => self.names.entry(credential.into()).or_default(),
            _ => self.names.entry(credential.to_ascii_lowercase()).or_default(),
        };
        if prefixes.is_empty() {
            if rights.role_for("").is_some() {
                return Err("an earlier line has the same token or name");
            }
            rights.add(&Rights::everywhere(role));
        }
        for prefix in prefixes {
            Name::new(prefix).map_err(|_| "a prefix must be 1 to 1024 bytes long")?;
            if rights.prefixes().any(|earlier| earlier == prefix) {
                return Err("the token or name already has a role for that prefix");
            }
            if rights.prefixes().count() == MAX_PREFIXES {
                return Err("a token or name may have at most 256 prefixes");
            }
            rights.add(&Rights::under(prefix, role));
        }
        Ok(())
    }

    pub fn rights_of_token(&self, token: &[u8]) -> Option<Rights> {
        self.tokens.get(digest(&SHA256, token).as_ref()).cloned()
    }

    /// The rights of all of the names together.
    pub fn rights_of_certificate(&self, names: &CertificateNames) -> Option<Rights> {
        let mut listed = names.iter().filter_map(|name| self.names.get(name));
        let mut rights = listed.next()?.clone();
        listed.for_each(|more| rights.add(more));
        Some(rights)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_get_their_roles_and_comments_are_skipped() {
        let text = "# ours\n\ntoken read a#1 # dashboards\ntoken\tadmin  b\ncertificate admin c";
        let credentials = Credentials::parse(text).unwrap();
        let role = |token: &str| Some(credentials.rights_of_token(token.as_bytes())?.role_for(""));
        assert_eq!(role("a#1"), Some(Some(Role::Read)));
        assert_eq!(role("b"), Some(Some(Role::Admin)));
        for stranger in ["", "a", "c", "dashboards"] {
            assert_eq!(role(stranger), None);
        }
    }

    #[test]
    fn the_highest_role_whose_prefix_covers_a_name_counts() {
        let text = "token propose t prefix=a/ prefix=#é\ntoken read t prefix=a/b/ prefix=c # d\n\
            token admin t prefix=a/x/";
        let rights = Credentials::parse(text).unwrap().rights_of_token(b"t").unwrap();
        for (names, role) in [
            (["", "a", "d"], None),
            (["c", "c/", "cc"], Some(Role::Read)),
            (["a/", "a/b/1", "#é"], Some(Role::Propose)),
            (["a/x/", "a/x/1", "a/x/b/"], Some(Role::Admin)),
        ] {
            assert_eq!(names.map(|name| rights.role_for(name)), [role; 3], "{names:?}");
        }
        assert_eq!(["a", "a/q", "b"].map(|prefix| rights.overlap(prefix)), [true, true, false]);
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
            "token admin s3cret prefix=",
            "token admin s3cret prefix= a/",
            "token admin s3cret prefix=a/ b/",
            "token admin s3cret prefix=a/ prefix=a/",
            "token admin prefix=a/ s3cret",
            &(0..=MAX_PREFIXES)
                .fold("token read s3cret".into(), |it, n| format!("{it} prefix={n}")),
        ] {
            let error =
                Credentials::parse(&format!("token read s3cret-twice\n{bad}")).err().unwrap();
            assert!(error.starts_with("line 2: ") && !error.contains("s3cret"), "{error}");
        }
    }
}
