//! Whether chains may be used. The first version moves every directory to format 2, so it waits
//! until every member has said that it supports that. Until then an operator can go back.

use crate::{
    MemberId, MemberSet, Membership,
    chain::{ChainBody, ChainRejection},
};

#[derive(Debug)]
pub(crate) struct Support {
    membership: Membership,
    /// Whether a version has been proposed anywhere, so that the question is settled.
    is_in_use: bool,
    /// The peers whose own last word was that they do, and that they do not.
    supporters: MemberSet,
    too_old: MemberSet,
    /// Those that a peer has heard say so. They may have gone down before this member started.
    reported: MemberSet,
}

impl Support {
    pub fn new(membership: Membership) -> Self {
        let [supporters, too_old, reported] = [MemberSet::EMPTY; 3];
        Self { membership, is_in_use: false, supporters, too_old, reported }
    }

    pub fn set_in_use(&mut self) {
        self.is_in_use = true;
    }

    pub fn is_in_use(&self) -> bool {
        self.is_in_use
    }

    /// Takes the chains' share of a frame from `peer`.
    pub fn heard(&mut self, peer: MemberId, body: Option<&ChainBody>) {
        let (is_in, is_not_in) = match body {
            Some(_) => (&mut self.supporters, &mut self.too_old),
            None => (&mut self.too_old, &mut self.supporters),
        };
        is_in.insert(peer);
        is_not_in.remove(peer);
        self.is_in_use |= body.is_some_and(|body| body.is_in_use);
        for member in body.iter().flat_map(|body| &body.supporters) {
            self.reported.insert(MemberId(*member));
        }
    }

    /// What to tell the peers.
    pub fn supporters(&self) -> Vec<u32> {
        self.supporters.iter().filter(|_| !self.is_in_use).map(|member| member.0).collect()
    }

    pub fn check(&self) -> Result<(), ChainRejection> {
        if self.is_in_use {
            return Ok(());
        }
        if let Some(peer) = self.too_old.iter().next() {
            return Err(ChainRejection::MemberTooOld(peer));
        }
        let known = self.supporters.union(self.reported);
        let unheard = self.membership.peers().find(|peer| !known.contains(*peer));
        unheard.map_or(Ok(()), |peer| Err(ChainRejection::MemberUnheard(peer)))
    }
}
