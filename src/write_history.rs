//! Tells a data directory from an older copy of itself.
//!
//! Writes are numbered, and every run of a member that writes opens an epoch with a random tag.
//! A rolled-back directory may reach the same write number again, but never under the same tag.

use serde::{Deserialize, Serialize};

/// How many epochs a directory remembers. Writes from before them cannot be checked.
pub(crate) const MAX_EPOCHS: usize = 64;

/// One write of one directory.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteId {
    /// The tag of the run that made the write.
    pub epoch: u64,
    /// The write's number.
    pub step: u64,
}

/// The history of a directory's writes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct WriteHistory {
    /// The first write of each epoch, oldest first.
    epochs: Vec<WriteId>,
    latest: WriteId,
}

impl Default for WriteHistory {
    fn default() -> Self {
        Self { epochs: vec![WriteId::default()], latest: WriteId::default() }
    }
}

impl WriteHistory {
    /// The newest write.
    pub fn latest(&self) -> WriteId {
        self.latest
    }

    /// Records one more write, by the run tagged `epoch`.
    pub(crate) fn advance(&mut self, epoch: u64) {
        let next = WriteId { epoch, step: self.latest.step + 1 };
        if epoch != self.latest.epoch {
            if self.epochs.len() >= MAX_EPOCHS {
                self.epochs.remove(0);
            }
            self.epochs.push(next);
        }
        self.latest = next;
    }

    /// Whether `write` may be one of this directory's writes.
    pub(crate) fn contains(&self, write: WriteId) -> bool {
        let epoch = self.epochs.iter().rev().find(|first| first.step <= write.step);
        write.step <= self.latest.step && epoch.is_none_or(|first| first.epoch == write.epoch)
    }

    /// Whether `write` is sure to be one of this directory's writes. One from a forgotten epoch is not.
    pub fn is_known_to_contain(&self, write: WriteId) -> bool {
        self.epochs.first().is_some_and(|oldest| oldest.step <= write.step) && self.contains(write)
    }

    pub(crate) fn is_plausible(&self) -> bool {
        self.epochs.len() <= MAX_EPOCHS && self.latest.step < u64::MAX / 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_never_catches_up_with_its_original() {
        let mut original = WriteHistory::default();
        original.advance(7);
        let (mut copy, shared) = (original.clone(), original.latest());
        original.advance(7);
        assert!(!copy.contains(original.latest()));
        for epoch in [8, 8, 9, 10] {
            copy.advance(epoch);
            assert!(copy.contains(shared));
            assert!(!copy.contains(original.latest()));
        }
    }

    #[test]
    fn a_crash_loop_does_not_look_like_a_rollback() {
        let mut history = WriteHistory::default();
        history.advance(1);
        let seen = history.latest();
        (2..500).for_each(|epoch| history.advance(epoch));
        assert!(history.contains(seen) && !history.is_known_to_contain(seen));
        assert!(history.is_known_to_contain(history.latest()));
        assert_eq!(history.epochs.len(), MAX_EPOCHS);
    }
}
