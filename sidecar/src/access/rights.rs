//! Roles, and the names that they apply to.

use std::{fmt, sync::Arc};

/// What a client may do. Each role includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Await, get, watch, list and ask for the status.
    Read,
    /// Also propose, and write to keys, locks and logs.
    Propose,
    /// Also retire prefixes, restore backups and see the values in open instances.
    Admin,
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Propose => "propose",
            Self::Admin => "admin",
        }
    }

    pub(super) fn parse(word: &str) -> Option<Self> {
        [Self::Read, Self::Propose, Self::Admin].into_iter().find(|role| role.name() == word)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// All the roles of one client. For each name, the highest that applies to it counts.
#[derive(Debug, Clone, Default)]
pub(crate) struct Rights {
    everywhere: Option<Role>,
    /// `None` rather than empty, so that most calls clone nothing.
    under_prefixes: Option<Arc<Vec<(String, Role)>>>,
}

impl Rights {
    pub fn everywhere(role: Role) -> Self {
        Self { everywhere: Some(role), under_prefixes: None }
    }

    pub fn under(prefix: &str, role: Role) -> Self {
        Self { everywhere: None, under_prefixes: Some(Arc::new(vec![(prefix.into(), role)])) }
    }

    pub fn add(&mut self, other: &Self) {
        self.everywhere = self.everywhere.max(other.everywhere);
        match (&mut self.under_prefixes, &other.under_prefixes) {
            (Some(ours), Some(theirs)) => Arc::make_mut(ours).extend_from_slice(theirs),
            (ours @ None, theirs) => ours.clone_from(theirs),
            (Some(_), None) => {}
        }
    }

    /// The role for a name, which also holds for every name that begins with it.
    pub fn role_for(&self, name: &str) -> Option<Role> {
        self.highest_where(|prefix| name.starts_with(prefix))
    }

    /// The highest role for any name.
    pub fn highest_role(&self) -> Option<Role> {
        self.highest_where(|_| true)
    }

    /// Whether there is a role for some name under `prefix`.
    pub fn overlap(&self, prefix: &str) -> bool {
        self.highest_where(|ours| prefix.starts_with(ours) || ours.starts_with(prefix)).is_some()
    }

    /// The prefixes that have a role of their own.
    pub(super) fn prefixes(&self) -> impl Iterator<Item = &str> {
        self.limited().map(|(prefix, _)| prefix.as_str())
    }

    fn highest_where(&self, applies: impl Fn(&str) -> bool) -> Option<Role> {
        let roles = self.limited().filter(|(prefix, _)| applies(prefix)).map(|(_, role)| *role);
        roles.max().max(self.everywhere)
    }

    fn limited(&self) -> impl Iterator<Item = &(String, Role)> {
        self.under_prefixes.iter().flat_map(|roles| roles.iter())
    }
}
