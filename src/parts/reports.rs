//! What each peer last said of itself.

use crate::{Frame, MemberId, MemberSet, Membership, PerMember, VotingState};

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Report {
    /// Unknown until its first frame.
    pub voting_state: Option<VotingState>,
    pub suspects: MemberSet,
    pub open_instances: u64,
}

#[derive(Debug)]
pub(crate) struct PeerReports(PerMember<Report>);

impl PeerReports {
    pub fn new(membership: Membership) -> Self {
        Self(membership.per_member(|_| Report::default()))
    }

    /// Returns whether `peer` has just finished joining.
    pub fn heard(&mut self, peer: MemberId, frame: &Frame) -> bool {
        let was_joining = self.is_joining(peer);
        let Frame { standing, suspects, open_instances, .. } = *frame;
        self.0[peer] = Report { voting_state: Some(standing), suspects, open_instances };
        was_joining && !self.is_joining(peer)
    }

    pub fn of(&self, peer: MemberId) -> Report {
        self.0[peer]
    }

    /// Whether `peer` is known to take no part in instances yet.
    pub fn is_joining(&self, peer: MemberId) -> bool {
        self.0[peer].voting_state == Some(VotingState::Joining)
    }
}
