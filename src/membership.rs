//! Who belongs to the cluster, and how many of them make a quorum.

use std::ops::{Index, IndexMut};

use crate::{MemberId, MemberSet, Name, Rotation, limits::MAX_MEMBERS};

/// The cluster as one member sees it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Membership {
    id: MemberId,
    count: u32,
    max_faulty: u32,
}

impl Membership {
    /// # Panics
    ///
    /// If there can be no such cluster.
    pub fn new(id: MemberId, count: u32, max_faulty: u32) -> Self {
        assert!((1..=count).contains(&id.0) && count as usize <= MAX_MEMBERS);
        assert!(max_faulty < count.div_ceil(2), "a majority must be correct");
        Self { id, count, max_faulty }
    }

    /// This member.
    pub fn id(self) -> MemberId {
        self.id
    }

    /// N, the number of members.
    pub fn size(self) -> usize {
        self.count as usize
    }

    /// f, the number of crashes that the algorithm tolerates.
    pub fn max_faulty(self) -> usize {
        self.max_faulty as usize
    }

    pub fn majority(self) -> usize {
        self.size() / 2 + 1
    }

    /// N - f. So many members are enough to decide, and leave too few to decide without them.
    pub fn quorum(self) -> usize {
        self.size() - self.max_faulty()
    }

    pub fn all(self) -> impl Iterator<Item = MemberId> + Clone {
        MemberId::all(self.count)
    }

    /// Every member but this one.
    pub fn peers(self) -> impl Iterator<Item = MemberId> + Clone {
        self.all().filter(move |member| *member != self.id)
    }

    pub fn peers_where(self, holds: impl Fn(MemberId) -> bool) -> MemberSet {
        self.peers().filter(|peer| holds(*peer)).collect()
    }

    /// Check every number that comes from outside with this before it indexes a [`PerMember`].
    pub fn is_peer(self, member: MemberId) -> bool {
        member != self.id && (1..=self.count).contains(&member.0)
    }

    pub fn rotation(self, name: &Name) -> Rotation {
        Rotation::of(name, self.count)
    }

    pub fn per_member<T>(self, make: impl FnMut(MemberId) -> T) -> PerMember<T> {
        PerMember(self.all().map(make).collect())
    }

    /// Takes on a stored list, unless it is of a cluster of another size.
    pub fn load<T>(self, stored: impl IntoIterator<Item = T>) -> Option<PerMember<T>> {
        Some(PerMember(stored.into_iter().collect())).filter(|list| list.0.len() == self.size())
    }
}

/// One value for each member, this one included.
#[derive(Debug, Clone)]
pub(crate) struct PerMember<T>(Box<[T]>);

impl<T> PerMember<T> {
    pub fn iter(&self) -> impl Iterator<Item = (MemberId, &T)> + Clone {
        (1..).map(MemberId).zip(&self.0)
    }

    pub fn values(&self) -> std::slice::Iter<'_, T> {
        self.0.iter()
    }

    pub fn values_mut(&mut self) -> std::slice::IterMut<'_, T> {
        self.0.iter_mut()
    }
}

impl<T> Index<MemberId> for PerMember<T> {
    type Output = T;

    fn index(&self, member: MemberId) -> &T {
        &self.0[member.index()]
    }
}

impl<T> IndexMut<MemberId> for PerMember<T> {
    fn index_mut(&mut self, member: MemberId) -> &mut T {
        &mut self.0[member.index()]
    }
}
