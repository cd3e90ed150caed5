//! The numbers that name members, processes and data directories.

use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Name, limits::MAX_MEMBERS};

/// Defines a number from 1 and a set of such numbers.
macro_rules! numbered {
    ($(#[$id_doc:meta])* $id:ident, $(#[$set_doc:meta])* $set:ident) => {
        $(#[$id_doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $id(pub u32);

        impl $id {
            /// The number whose [`index`](Self::index) is `index`.
            pub fn from_index(index: usize) -> Self {
                Self(index as u32 + 1)
            }

            /// The position in a list that holds everyone: the number less one.
            pub fn index(self) -> usize {
                (self.0 as usize).wrapping_sub(1)
            }

            /// The numbers 1 to `count`.
            pub fn all(count: u32) -> impl DoubleEndedIterator<Item = Self> + Clone {
                (1..=count).map(Self)
            }
        }

        impl fmt::Display for $id {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }

        impl fmt::Debug for $id {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }

        $(#[$set_doc])*
        ///
        /// Numbers outside 1 to 9 are never in it.
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $set(u16);

        impl $set {
            /// The set that holds nobody.
            pub const EMPTY: Self = Self(0);

            fn bit(id: $id) -> u16 {
                if id.index() < MAX_MEMBERS { 1 << id.index() } else { 0 }
            }

            /// Whether `id` is in the set.
            pub fn contains(self, id: $id) -> bool {
                self.0 & Self::bit(id) != 0
            }

            /// Adds `id`.
            pub fn insert(&mut self, id: $id) {
                self.0 |= Self::bit(id);
            }

            /// Takes `id` out.
            pub fn remove(&mut self, id: $id) {
                self.0 &= !Self::bit(id);
            }

            /// How many the set holds.
            pub fn len(self) -> usize {
                (self.0 & ((1 << MAX_MEMBERS) - 1)).count_ones() as usize
            }

            /// Whether the set holds nobody.
            pub fn is_empty(self) -> bool {
                self.len() == 0
            }

            /// The numbers, in rising order.
            pub fn iter(self) -> impl Iterator<Item = $id> + Clone {
                $id::all(MAX_MEMBERS as u32).filter(move |id| self.contains(*id))
            }
        }

        impl FromIterator<$id> for $set {
            fn from_iter<I: IntoIterator<Item = $id>>(ids: I) -> Self {
                Self(ids.into_iter().fold(0, |bits, id| bits | Self::bit(id)))
            }
        }

        impl fmt::Debug for $set {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.debug_set().entries(self.iter()).finish()
            }
        }
    };
}

numbered! {
    /// A member's number in its cluster, from 1.
    MemberId,
    /// A set of members.
    MemberSet
}

numbered! {
    /// The number that an algorithm sees, from 1. See [`Rotation`].
    ProcessId,
    /// A set of processes.
    ProcessSet
}

impl MemberSet {
    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub(crate) fn subsets(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self.0), move |bits| Some(bits.checked_sub(1)? & self.0))
            .map(Self)
    }
}

/// Which member plays which process in one instance.
///
/// It spreads the first coordinator's work over all members. The hash is part of the stored
/// format and of the peer protocol: members that disagreed on it would mix up their votes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rotation {
    offset: u8,
    count: u8,
}

impl Rotation {
    /// The rotation of instance `name` in a cluster of `member_count`.
    pub fn of(name: &Name, member_count: u32) -> Self {
        let offset = xxh3_64(name.as_bytes()) % u64::from(member_count);
        Self { offset: offset as u8, count: member_count as u8 }
    }

    /// The member that plays `process`.
    pub fn member(self, process: ProcessId) -> MemberId {
        MemberId::from_index((process.index() + usize::from(self.offset)) % usize::from(self.count))
    }

    /// The process that `member` plays.
    pub fn process(self, member: MemberId) -> ProcessId {
        let count = usize::from(self.count);
        ProcessId::from_index((member.index() + count - usize::from(self.offset)) % count)
    }

    /// The processes that `members` play.
    pub fn processes(self, members: MemberSet) -> ProcessSet {
        if members.is_empty() {
            return ProcessSet::EMPTY;
        }
        members.iter().map(|member| self.process(member)).collect()
    }
}

/// The random name of a data directory. A member that loses its disk gets a new one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Identity(pub [u8; 16]);

impl fmt::Display for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rotation_maps_members_and_processes_one_to_one() {
        for count in 1..=9 {
            let rotation = Rotation::of(&Name::new(&format!("n{count}")).unwrap(), count);
            for member in MemberId::all(count) {
                assert_eq!(rotation.member(rotation.process(member)), member);
            }
        }
    }

    #[test]
    fn sets_ignore_numbers_out_of_range() {
        let set: MemberSet = [0, 2, 9, 10, u32::MAX].into_iter().map(MemberId).collect();
        assert_eq!(set.iter().collect::<Vec<_>>(), [MemberId(2), MemberId(9)]);
    }
}
