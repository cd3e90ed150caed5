//! A member's view of its cluster.

use yolmt_proto::v1;

/// What one member says of itself and the others.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The cluster's name.
    pub cluster: String,
    /// The cluster's identity, which a cluster that is made anew does not share. Empty while the
    /// member is joining, and until every member runs a release that knows of it.
    pub cluster_id: String,
    /// The member that answers.
    pub member_id: u32,
    /// Its release of yolmt.
    pub version: String,
    /// Its algorithm. Empty until a remote algorithm has described itself.
    pub algorithm: String,
    /// The algorithm's version.
    pub algorithm_version: u32,
    /// `eager` or `lockstep`.
    pub pacing: String,
    /// Whether it has joined and can reach a majority.
    pub ready: bool,
    /// Why it is not ready, for people to read.
    pub not_ready_reason: String,
    /// The decisions and retirements that it has stored, retired ones included.
    pub log_length: u64,
    /// The size of its database.
    pub database_bytes: u64,
    /// The size near which it refuses new proposals.
    pub quota_bytes: u64,
    /// Every member, this one included, in order of id.
    pub members: Vec<MemberStatus>,
}

/// One member, as the answering member last heard of it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Its number, from 1.
    pub id: u32,
    /// Where the answering member reaches it.
    pub peer_address: String,
    /// Whether it takes part in decisions.
    pub state: MemberState,
    /// The members that it suspects.
    pub suspects: Vec<u32>,
    /// The instances that it has started and not seen decided.
    pub open_instances: u64,
    /// The entries of the answering member's log that it has not confirmed.
    pub lag: u64,
    /// Why the answering member refuses it or cannot reach it. Empty if all is well.
    pub problem: String,
}

/// Whether a member takes part in decisions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum MemberState {
    /// A state that this release of the client does not know.
    Unknown,
    /// Nothing was heard from it lately; its other fields may be stale.
    Silent,
    /// It started with an empty directory and does not vote yet.
    Joining,
    /// It has just restarted and is giving its peers a moment to check its directory.
    Starting,
    /// It takes part in decisions.
    Voting,
}

impl Status {
    /// Whether nothing in the two says that they come from different clusters.
    pub fn is_of_same_cluster(&self, other: &Self) -> bool {
        let (one, two) = (&self.cluster_id, &other.cluster_id);
        (one == two || one.is_empty() || two.is_empty())
            && (&self.cluster, self.members.len()) == (&other.cluster, other.members.len())
    }

    pub(crate) fn has_joined(&self) -> bool {
        let own = self.members.iter().find(|member| member.id == self.member_id);
        own.is_none_or(|own| own.state != MemberState::Joining)
    }

    pub(crate) fn problem(&self) -> Option<String> {
        (!self.ready).then(|| format!("it is not ready: {}", self.not_ready_reason))
    }

    /// Not a `From`, which would make the generated types part of the public API.
    pub(crate) fn from_wire(wire: v1::GetStatusResponse) -> Self {
        let members = wire.members.into_iter().map(|member| MemberStatus {
            id: member.id,
            state: match member.state() {
                v1::MemberState::Unspecified => MemberState::Unknown,
                v1::MemberState::Silent => MemberState::Silent,
                v1::MemberState::Joining => MemberState::Joining,
                v1::MemberState::Starting => MemberState::Starting,
                v1::MemberState::Voting => MemberState::Voting,
            },
            peer_address: member.peer_address,
            suspects: member.suspects,
            open_instances: member.open_instances,
            lag: member.lag,
            problem: member.problem,
        });
        Self {
            cluster: wire.cluster,
            cluster_id: wire.cluster_id,
            member_id: wire.member_id,
            version: wire.version,
            algorithm: wire.algorithm,
            algorithm_version: wire.algorithm_version,
            pacing: wire.pacing,
            ready: wire.ready,
            not_ready_reason: wire.not_ready_reason,
            log_length: wire.log_length,
            database_bytes: wire.database_bytes,
            quota_bytes: wire.quota_bytes,
            members: members.collect(),
        }
    }
}
