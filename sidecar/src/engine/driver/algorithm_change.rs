//! A start with another algorithm than the one that began the directory's open instances.
//!
//! A member that was down while the others changed algorithm may hold instances that they have
//! long decided. It learns those decisions before it votes. If nobody is there to tell it, it
//! stops with its directory as it was, so that the operator can go back.

use std::{
    fmt,
    time::{Duration, Instant},
};

use yolmt_core::{Config, Member, algorithm::Description};

use crate::storage::{StorageError, Store};

/// How long the member waits for any peer that votes with the new algorithm.
const PEER_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct AlgorithmChange {
    algorithm: Description,
    /// Why the directory cannot take the algorithm yet.
    obstacle: StorageError,
    give_up_at: Instant,
}

impl AlgorithmChange {
    /// Records `algorithm` in the directory, or returns the change that has to end first.
    pub fn begin(
        store: &Store,
        algorithm: &Description,
        config: &Config,
    ) -> Result<Option<Self>, StorageError> {
        match store.adopt_algorithm(algorithm) {
            Err(obstacle @ StorageError::OtherAlgorithm { .. }) if config.member_count > 1 => {
                let give_up_at = Instant::now() + PEER_TIMEOUT;
                Ok(Some(Self { algorithm: algorithm.clone(), obstacle, give_up_at }))
            }
            adopted => adopted.map(|()| None),
        }
    }

    /// Ends the change if it can, and otherwise returns it.
    pub fn advance(
        mut self,
        store: &Store,
        member: &mut Member,
    ) -> Result<Option<Self>, StorageError> {
        if member.may_change_algorithm() {
            store.adopt_algorithm(&self.algorithm)?;
            member.finish_algorithm_change();
            return Ok(None);
        }
        if !member.reachable().is_empty() {
            self.give_up_at = Instant::now() + PEER_TIMEOUT;
        }
        if Instant::now() < self.give_up_at { Ok(Some(self)) } else { Err(self.obstacle) }
    }
}

impl fmt::Display for AlgorithmChange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "changing algorithm: waiting for the other members to decide this one's open \
             instances; if they cannot, note that its data directory {}",
            self.obstacle
        )
    }
}
