//! Which of a peer's messages have been received.

use serde::{Deserialize, Serialize};

/// A set of message numbers.
///
/// The paper remembers only the last message, which lets a duplicate through when an older
/// message returns to the top of a LIFO buffer. Numbers arrive newest first, so the set has gaps.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Numbers {
    /// Every number up to this one is in the set.
    through: u64,
    /// The other numbers, in rising order.
    above: Vec<u64>,
}

impl Numbers {
    /// Whether `number` is in the set.
    pub fn contains(&self, number: u64) -> bool {
        number <= self.through || self.above.binary_search(&number).is_ok()
    }

    /// What the paper's rule would remember, for [`Fault::LastMessageRule`](crate::Fault).
    pub(crate) fn only(number: u64) -> Self {
        Self { through: 0, above: vec![number] }
    }

    pub(crate) fn insert(&mut self, number: u64) {
        if number.checked_sub(1) == Some(self.through) {
            let following = self
                .above
                .iter()
                .zip(1..)
                .take_while(|(next, gap)| next.wrapping_sub(number) == *gap);
            let count = following.count();
            self.through = self.above.drain(..count).next_back().unwrap_or(number);
        } else if let (true, Err(index)) =
            (number > self.through, self.above.binary_search(&number))
        {
            self.above.insert(index, number);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn behaves_as_a_set_and_closes_its_gaps(order in Just((1..=12).collect::<Vec<u64>>()).prop_shuffle()) {
            let mut numbers = Numbers::default();
            for (index, number) in order.iter().enumerate() {
                numbers.insert(*number);
                numbers.insert(*number);
                for candidate in 1..=13 {
                    prop_assert_eq!(numbers.contains(candidate), order[..=index].contains(&candidate));
                }
            }
            prop_assert_eq!(numbers, Numbers { through: 12, above: Vec::new() });
        }
    }
}
