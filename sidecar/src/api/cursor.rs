//! How far a watch has come, and the resume token that says so.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tonic::Status;
use xxhash_rust::xxh3::xxh3_64_with_seed;
use yolmt_core::{Identity, Name};

/// Changes with the layout of [`Cursor`].
const TOKEN_VERSION: u64 = 1;

/// A watch first sends the decisions up to a log position in name order, which reads only its
/// prefix, and then follows the log from that position. So each decision is sent exactly once.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// The data directory whose log `position` counts in.
    pub directory: Identity,
    pub position: u64,
    pub phase: Phase,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// Of the decisions up to the position, those up to this name were sent.
    Existing { after: Option<Name> },
    /// Every decision up to the position was sent.
    Following,
}

impl Cursor {
    /// Where a watch begins, in a directory whose log ends at `head`.
    pub fn start(
        token: &[u8],
        prefix: &str,
        directory: Identity,
        head: u64,
    ) -> Result<Self, Status> {
        let fresh = Self { directory, position: head, phase: Phase::Existing { after: None } };
        if token.is_empty() {
            return Ok(fresh);
        }
        let cursor = token
            .split_last_chunk()
            .filter(|(cursor, sum)| **sum == checksum(cursor, prefix))
            .and_then(|(cursor, _)| postcard::from_bytes::<Self>(cursor).ok())
            .ok_or_else(|| {
                Status::invalid_argument("resume_token is not from a watch of this prefix")
            })?;
        // Members learn decisions in different orders, so another's position says nothing here.
        Ok(if cursor.directory == directory && cursor.position <= head { cursor } else { fresh })
    }

    /// The token that resumes a watch of `prefix` from here.
    pub fn token(&self, prefix: &str) -> Result<Bytes, Status> {
        let mut token =
            postcard::to_stdvec(self).map_err(|error| Status::internal(error.to_string()))?;
        token.extend(checksum(&token, prefix));
        Ok(token.into())
    }
}

/// A damaged token, or one of another prefix, would skip decisions without a word.
fn checksum(cursor: &[u8], prefix: &str) -> [u8; 8] {
    xxh3_64_with_seed(cursor, xxh3_64_with_seed(prefix.as_bytes(), TOKEN_VERSION)).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    const HERE: Identity = Identity([1; 16]);
    const CURSOR: Cursor = Cursor { directory: HERE, position: 7, phase: Phase::Following };

    #[test]
    fn a_token_resumes_only_in_the_log_that_issued_it() {
        let token = CURSOR.token("a/").unwrap();
        assert_eq!(Cursor::start(&token, "a/", HERE, 9).unwrap(), CURSOR);
        for (directory, head) in [(Identity([2; 16]), 9), (HERE, 6)] {
            let fresh = Cursor::start(&[], "a/", directory, head).unwrap();
            assert_eq!(Cursor::start(&token, "a/", directory, head).unwrap(), fresh);
        }
    }

    #[test]
    fn a_damaged_token_or_one_of_another_prefix_is_refused() {
        let token = CURSOR.token("a/").unwrap();
        assert!(Cursor::start(&token, "b/", HERE, 9).is_err());
        for index in 0..token.len() {
            let mut damaged = token.to_vec();
            damaged[index] ^= 1;
            assert!(Cursor::start(&damaged, "a/", HERE, 9).is_err());
            assert!(Cursor::start(&token[..=index / 2], "a/", HERE, 9).is_err());
        }
    }
}
