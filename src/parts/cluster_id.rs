//! The cluster's identity, by which clients tell one cluster from another.
//!
//! It is the digest of a view: the list of the members' directories. A member takes the identity
//! of any peer that has one. It makes one only when every peer has said, in this member's own view,
//! that it has none. Those peers can then make no other: views only move on, and a member says
//! "none" of a later view only if the write that stored that view stored no identity.
//!
//! Members of the first release say nothing, so their cluster gets its identity once the last of
//! them is upgraded. No decision depends on it.

use xxhash_rust::xxh3::Xxh3;

use crate::{
    Fault, HardState, Identity, MemberId, Membership, PerMember, Planted, extension::ClusterClaim,
};

#[derive(Debug)]
pub(crate) struct ClusterId {
    membership: Membership,
    planted: Planted,
    /// The one on disk. It never changes.
    stored: Option<Identity>,
    /// What each peer's directory said last.
    claims: PerMember<Option<ClusterClaim>>,
}

impl ClusterId {
    pub fn new(membership: Membership, planted: Planted) -> Self {
        Self { membership, planted, stored: None, claims: membership.per_member(|_| None) }
    }

    pub fn stored(&self) -> Option<Identity> {
        self.stored
    }

    pub fn set_stored(&mut self, id: Identity) {
        assert_eq!(*self.stored.get_or_insert(id), id, "a cluster keeps its identity");
    }

    pub fn heard(&mut self, peer: MemberId, claim: Option<ClusterClaim>) {
        self.claims[peer] = claim;
    }

    pub fn peer_replaced(&mut self, peer: MemberId) {
        self.claims[peer] = None;
    }

    /// What to tell `peer`. Two members that both have the identity do not speak of it.
    pub fn claim_for(
        &self,
        peer: MemberId,
        is_joining: bool,
        durable: &HardState,
    ) -> Option<ClusterClaim> {
        let lacks_it = is_joining || matches!(self.claims[peer], Some(ClusterClaim::NoneIn(_)));
        match self.stored {
            Some(id) => lacks_it.then_some(ClusterClaim::Has(id)),
            None => durable.view().map(|view| ClusterClaim::NoneIn(digest(&view))),
        }
    }

    /// The identity that the next write must store, if the member has joined by then. `view` gives
    /// the view that it will store.
    pub fn to_store(&self, view: impl FnOnce() -> Option<Vec<Identity>>) -> Option<Identity> {
        if self.stored.is_some() {
            return None;
        }
        let told = self.claims.values().find_map(|claim| match claim {
            Some(ClusterClaim::Has(id)) => Some(*id),
            _ => None,
        });
        let is_alone = self.planted.has(Fault::NamesClusterAlone);
        told.filter(|_| !is_alone).or_else(|| {
            let own = digest(&view()?);
            let has_none = |peer| self.claims[peer] == Some(ClusterClaim::NoneIn(own));
            (is_alone || self.membership.peers().all(has_none)).then_some(own)
        })
    }
}

fn digest(view: &[Identity]) -> Identity {
    let mut hasher = Xxh3::new();
    view.iter().for_each(|identity| hasher.update(&identity.0));
    Identity(hasher.digest128().to_be_bytes())
}
