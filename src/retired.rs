//! The set of retired prefixes.

use std::{
    collections::BTreeMap,
    ops::Bound::{Included, Unbounded},
};

use crate::Name;

/// Retired prefixes, each with the log position of its retirement if that is known. None covers
/// another.
#[derive(Debug, Clone, Default)]
pub struct Retired(BTreeMap<Name, Option<u64>>);

impl Retired {
    /// The prefix that covers `name`, and its position, or 0 if that is not known.
    pub fn covering(&self, name: &str) -> Option<(&Name, u64)> {
        self.covering_entry(name).map(|(prefix, position)| (prefix, position.unwrap_or(0)))
    }

    pub(crate) fn covering_entry(&self, name: &str) -> Option<(&Name, Option<u64>)> {
        // Whatever sorts between a prefix and a name under it is also under that prefix, so in a
        // set where none covers another, only the name's predecessor can cover it.
        let (prefix, position) = self.0.range::<str, _>((Unbounded, Included(name))).next_back()?;
        name.starts_with(prefix.as_str()).then_some((prefix, *position))
    }

    /// The retired prefixes that `prefix` covers.
    pub fn under<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = &'a Name> {
        let from_prefix = self.0.range::<str, _>((Included(prefix), Unbounded));
        from_prefix.map(|(name, _)| name).take_while(move |name| name.starts_with(prefix))
    }

    /// Adds `prefix` unless it is covered. Returns the prefixes that it takes the place of.
    pub fn insert(&mut self, prefix: Name, position: u64) -> Vec<Name> {
        self.insert_entry(prefix, Some(position))
    }

    fn insert_entry(&mut self, prefix: Name, position: Option<u64>) -> Vec<Name> {
        if self.covering(&prefix).is_some() {
            return Vec::new();
        }
        let covered: Vec<Name> = self.under(&prefix).cloned().collect();
        for name in &covered {
            self.0.remove(name);
        }
        self.0.insert(prefix, position);
        covered
    }

    /// The prefixes, in order.
    pub fn prefixes(&self) -> impl ExactSizeIterator<Item = &Name> {
        self.0.keys()
    }
}

impl FromIterator<Name> for Retired {
    /// Collects prefixes that are already on disk, at positions that are not known.
    fn from_iter<I: IntoIterator<Item = Name>>(prefixes: I) -> Self {
        let mut retired = Self::default();
        for prefix in prefixes {
            retired.insert_entry(prefix, None);
        }
        retired
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn covers_exactly_the_names_under_some_prefix(
            prefixes in prop::collection::vec("[abé]{1,3}", 0..6),
            name in "[abé]{1,4}",
        ) {
            let retired: Retired = prefixes.iter().map(|prefix| Name::new(prefix).unwrap()).collect();
            let expected = prefixes.iter().any(|prefix| name.starts_with(prefix));
            prop_assert_eq!(retired.covering(&name).is_some(), expected);
        }
    }
}
