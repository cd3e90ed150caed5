//! How far a watch has come, and the resume token that says so.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tonic::Status;
use xxhash_rust::xxh3::xxh3_64_with_seed;
use yolmt_core::{Identity, Name, WriteHistory, WriteId};

/// A token is a [`Cursor`], a [`WriteId`] and a checksum. Members ignore what follows the parts that
/// they know, so a part can be added at the end without a new version.
const TOKEN_VERSION: u64 = 1;

/// A watch first sends the decisions up to a log position in name order, which reads only its
/// prefix, and then follows the log from that position. So each decision is sent exactly once.
/// A watch of keys does the same with their versions.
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
    /// Where a watch begins, in a directory whose log ends at `durable_position` and whose
    /// writes are `write_history`.
    pub fn start(
        token: &[u8],
        scope: impl AsRef<[u8]>,
        directory: Identity,
        write_history: &WriteHistory,
        durable_position: u64,
    ) -> Result<Self, Status> {
        let fresh =
            Self { directory, position: durable_position, phase: Phase::Existing { after: None } };
        if token.is_empty() {
            return Ok(fresh);
        }
        let (cursor, rest) = token
            .split_last_chunk()
            .filter(|(cursor, sum)| **sum == checksum(cursor, &scope))
            .and_then(|(cursor, _)| postcard::take_from_bytes::<Self>(cursor).ok())
            .ok_or_else(|| {
                Status::invalid_argument("resume_token is not from a watch of this prefix or key")
            })?;
        // Members learn decisions in different orders, so another's position says nothing here.
        let is_ours = cursor.directory == directory && cursor.position <= durable_position;
        // A directory that was restored from a copy gives the same positions to other decisions.
        // The tokens of release 0.1.0 have no write id, so they cannot rule that out.
        let is_of_this_history = postcard::from_bytes(rest)
            .is_ok_and(|write_id| write_history.is_known_to_contain(write_id));
        Ok(if is_ours && is_of_this_history { cursor } else { fresh })
    }

    /// The token that resumes a watch of `scope`, its prefix or key, from here. `written` must be the write that
    /// stored the cursor's position, or a later one.
    pub fn token(&self, scope: impl AsRef<[u8]>, written: WriteId) -> Result<Bytes, Status> {
        let mut token = postcard::to_stdvec(&(self, written))
            .map_err(|error| Status::internal(error.to_string()))?;
        token.extend(checksum(&token, scope));
        Ok(token.into())
    }
}

/// A damaged token, or one of another prefix, would skip decisions without a word.
fn checksum(cursor: &[u8], scope: impl AsRef<[u8]>) -> [u8; 8] {
    xxh3_64_with_seed(cursor, xxh3_64_with_seed(scope.as_ref(), TOKEN_VERSION)).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    const HERE: Identity = Identity([1; 16]);
    const CURSOR: Cursor = Cursor { directory: HERE, position: 7, phase: Phase::Following };

    fn token() -> Bytes {
        CURSOR.token("a/", WriteHistory::default().latest()).unwrap()
    }

    fn start(
        token: &[u8],
        prefix: &str,
        directory: Identity,
        durable_position: u64,
    ) -> Result<Cursor, Status> {
        Cursor::start(token, prefix, directory, &WriteHistory::default(), durable_position)
    }

    #[test]
    fn a_token_resumes_only_in_the_log_that_issued_it() {
        assert_eq!(start(&token(), "a/", HERE, 9).unwrap(), CURSOR);
        for (directory, durable_position) in [(Identity([2; 16]), 9), (HERE, 6)] {
            let fresh = start(&[], "a/", directory, durable_position).unwrap();
            assert_eq!(start(&token(), "a/", directory, durable_position).unwrap(), fresh);
        }
    }

    #[test]
    fn a_token_of_an_unknown_write_or_without_one_starts_again() {
        let fresh = start(&[], "a/", HERE, 9).unwrap();
        for write_id in [WriteId { epoch: 5, step: 0 }, WriteId { epoch: 0, step: 1 }] {
            assert_eq!(
                start(&CURSOR.token("a/", write_id).unwrap(), "a/", HERE, 9).unwrap(),
                fresh
            );
        }
        let mut released = postcard::to_stdvec(&CURSOR).unwrap();
        released.extend(checksum(&released, "a/"));
        assert_eq!(start(&released, "a/", HERE, 9).unwrap(), fresh);
    }

    #[test]
    fn a_member_that_knows_no_write_ids_reads_the_token() {
        let token = token();
        let (body, sum) = token.split_last_chunk().unwrap();
        assert_eq!(*sum, xxh3_64_with_seed(body, xxh3_64_with_seed(b"a/", 1)).to_be_bytes());
        assert_eq!(postcard::from_bytes(body), Ok(CURSOR));
    }

    #[test]
    fn a_damaged_token_or_one_of_another_prefix_is_refused() {
        let token = token();
        assert!(start(&token, "b/", HERE, 9).is_err());
        for index in 0..token.len() {
            let mut damaged = token.to_vec();
            damaged[index] ^= 1;
            assert!(start(&damaged, "a/", HERE, 9).is_err());
            assert!(start(&token[..=index / 2], "a/", HERE, 9).is_err());
        }
    }
}
