//! The names of a stretch of the log, while they wait in memory for the index.

use hashbrown::HashTable;

use super::location::Location;

/// What a name takes beyond its bytes, with its share of the table and of [`Run::sorted`].
const NAME_OVERHEAD_BYTES: usize = 56;

struct Entry {
    hash: u64,
    start: u32,
    length: u32,
    location: Location,
}

/// Names lie end to end, so adding, sorting and dropping them follows no pointers.
#[derive(Default)]
pub(super) struct Run {
    text: String,
    entries: Vec<Entry>,
    table: HashTable<u32>,
    /// The last position that it covers.
    pub through: u64,
    /// The size of that stretch of the log.
    pub log_bytes: usize,
}

impl Run {
    /// An empty run with room for as much as this one holds.
    pub fn successor(&self) -> Self {
        Self {
            text: String::with_capacity(self.text.len()),
            entries: Vec::with_capacity(self.len()),
            table: HashTable::with_capacity(self.len()),
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn size_bytes(&self) -> usize {
        self.text.len() + self.len() * NAME_OVERHEAD_BYTES
    }

    /// Adds a name that is not in the run.
    pub fn push(&mut self, name: &str, hash: u64, location: Location) {
        let index = self.len() as u32;
        self.table.insert_unique(hash, index, |index| self.entries[*index as usize].hash);
        let start = self.text.len().try_into().expect("a run is far smaller than 4 GiB");
        self.entries.push(Entry { hash, start, length: name.len() as u32, location });
        self.text.push_str(name);
    }

    fn name(&self, entry: &Entry) -> &str {
        &self.text[entry.start as usize..][..entry.length as usize]
    }

    pub fn find(&self, name: &str, hash: u64) -> Option<Location> {
        let entry = |index: &u32| &self.entries[*index as usize];
        let found = self.table.find(hash, |index| self.name(entry(index)) == name)?;
        Some(entry(found).location)
    }

    /// The hashes of all but the first `skipped` names.
    pub fn hashes(&self, skipped: usize) -> impl Iterator<Item = u64> {
        self.entries[skipped..].iter().map(|entry| entry.hash)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, Location)> {
        self.entries.iter().map(|entry| (self.name(entry), entry.location))
    }

    /// The names in byte order.
    pub fn sorted(&self) -> impl Iterator<Item = (&str, Location)> {
        // The 8 bytes after what all names share settle most comparisons.
        let mut names = self.iter().map(|(name, _)| name.as_bytes());
        let first = names.next().unwrap_or_default();
        let shared = names.fold(first, |shared, name| match name.starts_with(shared) {
            true => shared,
            false => &shared[..shared.iter().zip(name).take_while(|(a, b)| a == b).count()],
        });
        let head = |entry: &Entry| {
            let (rest, mut head) = (&self.name(entry).as_bytes()[shared.len()..], [0; 8]);
            head.iter_mut().zip(rest).for_each(|(byte, next)| *byte = *next);
            u64::from_be_bytes(head)
        };
        let mut order: Vec<_> = self.entries.iter().map(|entry| (head(entry), entry)).collect();
        order.sort_unstable_by(|a, b| {
            a.0.cmp(&b.0).then_with(|| self.name(a.1).cmp(self.name(b.1)))
        });
        order.into_iter().map(|(_, entry)| (self.name(entry), entry.location))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn finds_and_sorts_its_names_whatever_their_hashes(
            prefix in "[aé]{0,3}",
            ends in prop::collection::btree_set("[\\x00aéè]{1,12}", 0..40),
            order: u64,
        ) {
            let names: Vec<String> = ends.iter().map(|end| format!("{prefix}{end}")).collect();
            let mut numbered: Vec<(u64, &String)> = (0..).zip(&names).collect();
            fastrand::Rng::with_seed(order).shuffle(&mut numbered);
            let mut run = Run::default();
            for (position, name) in &numbered {
                prop_assert!(run.find(name, position % 3).is_none());
                run.push(name, position % 3, Location::new(*position, 99));
            }
            for (position, name) in &numbered {
                prop_assert_eq!(run.find(name, position % 3).map(|at| at.position), Some(*position));
            }
            let sorted = run.sorted().map(|(name, at)| (at.position, name));
            prop_assert!(sorted.eq((0..).zip(names.iter().map(String::as_str))));
        }
    }
}
