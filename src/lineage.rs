//! Tells a data directory from an older copy of itself.
//!
//! Writes are numbered, and every run of a member that writes opens an epoch with a random tag.
//! A rolled-back directory may reach the same write number again, but never under the same tag.

use serde::{Deserialize, Serialize};

/// How many epochs a directory remembers. Marks from before them cannot be checked.
pub(crate) const MAX_EPOCHS: usize = 64;

/// One write of one directory.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// The tag of the run that made the write.
    pub epoch: u64,
    /// The write's number.
    pub step: u64,
}

/// The history of a directory's writes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    /// The first write of each epoch, oldest first.
    epochs: Vec<Mark>,
    latest: Mark,
}

impl Default for Lineage {
    fn default() -> Self {
        Self { epochs: vec![Mark::default()], latest: Mark::default() }
    }
}

impl Lineage {
    /// The newest write.
    pub fn latest(&self) -> Mark {
        self.latest
    }

    /// Records one more write, by the run tagged `epoch`.
    pub(crate) fn advance(&mut self, epoch: u64) {
        let next = Mark { epoch, step: self.latest.step + 1 };
        if epoch != self.latest.epoch {
            if self.epochs.len() >= MAX_EPOCHS {
                self.epochs.remove(0);
            }
            self.epochs.push(next);
        }
        self.latest = next;
    }

    /// Whether `mark` may be one of this directory's writes.
    pub(crate) fn contains(&self, mark: Mark) -> bool {
        let epoch = self.epochs.iter().rev().find(|first| first.step <= mark.step);
        mark.step <= self.latest.step && epoch.is_none_or(|first| first.epoch == mark.epoch)
    }

    /// Whether `mark` is sure to be one of this directory's writes. One from a forgotten epoch is not.
    pub fn is_known_to_contain(&self, mark: Mark) -> bool {
        self.epochs.first().is_some_and(|oldest| oldest.step <= mark.step) && self.contains(mark)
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
        let mut original = Lineage::default();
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
        let mut lineage = Lineage::default();
        lineage.advance(1);
        let seen = lineage.latest();
        (2..500).for_each(|epoch| lineage.advance(epoch));
        assert!(lineage.contains(seen) && !lineage.is_known_to_contain(seen));
        assert!(lineage.is_known_to_contain(lineage.latest()));
        assert_eq!(lineage.epochs.len(), MAX_EPOCHS);
    }
}
