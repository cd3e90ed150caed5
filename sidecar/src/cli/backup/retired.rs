//! A set of retired prefixes.

use std::{collections::BTreeSet, ops::Bound};

/// No prefix in the set starts with another. Its size is bounded by what members hold, which
/// `--max-retired-prefixes` limits.
#[derive(Default)]
pub struct Retired(BTreeSet<String>);

impl Retired {
    pub fn covers(&self, name: &str) -> bool {
        // Whatever sorts between a prefix and a name under it starts with that prefix too.
        let mut up_to_name = self.0.range::<str, _>((Bound::Unbounded, Bound::Included(name)));
        up_to_name.next_back().is_some_and(|prefix| name.starts_with(prefix))
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &String> {
        self.0.iter()
    }
}

impl Extend<String> for Retired {
    fn extend<I: IntoIterator<Item = String>>(&mut self, prefixes: I) {
        for prefix in prefixes {
            if self.covers(&prefix) {
                continue;
            }
            let longer = self.0.range(prefix.clone()..).take_while(|it| it.starts_with(&prefix));
            for covered in longer.cloned().collect::<Vec<_>>() {
                self.0.remove(&covered);
            }
            self.0.insert(prefix);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #[test]
        fn it_covers_what_any_of_its_prefixes_does(prefixes in vec("[ab]{1,3}", 0..6), name in "[ab]{0,4}") {
            let mut retired = Retired::default();
            retired.extend(prefixes.clone());
            prop_assert_eq!(retired.covers(&name), prefixes.iter().any(|it| name.starts_with(it)));
        }
    }
}
