//! The revisions that a watch has delivered, so that a member that lags cannot take a key back.

use std::{collections::HashMap, fmt, mem};

/// The keys in each of the two maps. So at least this many are remembered, and at most twice that.
const MAX_KEYS: usize = 32_768;

#[derive(Default)]
pub(super) struct Revisions {
    newer: HashMap<String, u64>,
    older: HashMap<String, u64>,
}

impl Revisions {
    /// Notes the revision, and returns whether it is above all that are remembered of its key.
    pub(super) fn advance(&mut self, key: &str, revision: u64) -> bool {
        let known = self.newer.get(key).or_else(|| self.older.get(key));
        if known.is_some_and(|known| revision <= *known) {
            return false;
        }
        self.newer.insert(key.to_owned(), revision);
        if self.newer.len() == MAX_KEYS {
            self.older = mem::take(&mut self.newer);
        }
        true
    }
}

impl fmt::Debug for Revisions {
    /// Leaves out the many keys.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Revisions").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_known_for_the_newest_keys_and_the_rest_are_forgotten() {
        let mut revisions = Revisions::default();
        assert_eq!([2, 2, 1, 3].map(|it| revisions.advance("a", it)), [true, false, false, true]);
        let count = 2 * MAX_KEYS + 10;
        assert!((0..count).all(|key| revisions.advance(&key.to_string(), 1)));
        assert!((count - MAX_KEYS..count).all(|key| !revisions.advance(&key.to_string(), 1)));
        assert!(revisions.advance("a", 3));
    }
}
