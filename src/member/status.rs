//! What a member tells its driver, its clients and its operators.

use super::{Member, Urgency};
use crate::{
    ArchiveError, MemberId, MemberSet, Name, Outcome, Rejection, RequestId, Standing,
    algorithm::StepFailure,
};

/// The answer to one request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reply {
    /// The request.
    pub id: RequestId,
    /// What came of it.
    pub result: Result<Outcome, Rejection>,
}

/// Something to log or count.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Notice {
    /// The decision of an instance that was open here is on disk.
    Decided { rounds: u64, latency_us: u64 },
    /// A step failed, and will be tried again.
    StepFailed { name: Name, failure: StepFailure },
    /// The member has finished joining.
    Joined,
    /// A peer came back with an empty directory.
    PeerReplaced { peer: MemberId },
    /// What claims to be a peer is not heeded.
    Refused { peer: MemberId, refusal: Refusal },
}

/// Why a peer's directory is not heeded.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// It was replaced.
    #[error(
        "it runs on a former data directory, whose identity was replaced; if all other members are \
         healthy, wipe that directory"
    )]
    Former,
    /// It has joined some cluster, but not this one.
    #[error(
        "its data directory belongs to another cluster: its identity is not the recorded one; check --members"
    )]
    Stranger,
    /// It lacks a write that this member has seen.
    #[error(
        "its data directory was rolled back to an older copy; if all other members are healthy, \
         wipe that directory"
    )]
    RolledBack,
}

/// Why a member must stop.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Halt {
    #[error(
        "AGREEMENT VIOLATED: instance {name:?} has two different decisions, here and on member {peer}; \
         stop the cluster and keep every data directory"
    )]
    TwoDecisions { name: Name, peer: MemberId },
    #[error(
        "the data directory was rolled back to an older copy: member {witness} has seen its write \
         {seen_step}, which it lacks; if all other members are healthy, wipe the directory and \
         let the member rejoin"
    )]
    RolledBack { witness: MemberId, seen_step: u64 },
    #[error(
        "the data directory was replaced: member {witness} has recorded a newer identity for this \
         member; if all other members are healthy, wipe the directory and let the member rejoin"
    )]
    Replaced { witness: MemberId },
    #[error("{0}")]
    Archive(ArchiveError),
}

impl Halt {
    /// Whether the directory must never serve again, even if no peer is there to object.
    pub fn condemns_directory(&self) -> bool {
        matches!(self, Self::RolledBack { .. } | Self::Replaced { .. })
    }
}

/// Why a member is not ready.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NotReady {
    /// These members have lost their disks.
    #[error(
        "members {0:?} have lost their data directories, more than the algorithm tolerates, so the \
         cluster refuses to serve; their old directories are no longer accepted: export a \
         surviving member, and any old directory that is left, and import that into a new cluster"
    )]
    TooManyLost(MemberSet),
    /// It awaits these peers.
    #[error("joining with an empty data directory: waiting for members {0:?}")]
    Joining(MemberSet),
    /// See [`Standing::Starting`], [`Member::is_catching_up`] and [`Member::is_changing_algorithm`].
    #[error("starting: waiting a moment for the peers to check the data directory")]
    Starting,
    /// The algorithm does not answer.
    #[error("the algorithm does not answer")]
    Algorithm,
    /// A write does not finish.
    #[error("a write to the disk does not finish")]
    Disk,
    /// Too few peers are there.
    #[error("cannot reach a majority of the members")]
    NoMajority,
}

/// Algorithm messages sent to one peer since the start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    /// All of them.
    pub sent_messages: u64,
    /// Those that had been sent before.
    pub resent_messages: u64,
}

/// A member at one moment.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Status {
    pub standing: Standing,
    pub has_majority: bool,
    pub suspects: MemberSet,
    pub open_instances: usize,
    pub open_bytes: usize,
    pub oldest_open_us: u64,
    pub waiters: usize,
    pub retired_prefixes: usize,
    /// The last position of the log on disk.
    pub log_head: u64,
    pub peers: Vec<PeerStatus>,
}

/// What a member knows of one peer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct PeerStatus {
    pub id: MemberId,
    /// `None` if it has been silent for a while.
    pub standing: Option<Standing>,
    pub refusal: Option<Refusal>,
    /// Whom it last said that it suspects.
    pub suspects: MemberSet,
    /// How many instances it last said that it has open.
    pub open_instances: u64,
    pub window_ticks: u64,
    /// The log entries that it has not confirmed.
    pub lag: u64,
    pub buffered_messages: usize,
    pub traffic: Traffic,
}

impl Member {
    /// Whether the member has joined, can reach a majority and is up to date. This is cheap.
    pub fn readiness(&self) -> Result<(), NotReady> {
        // The word of a peer that is gone must not keep a working majority from being ready.
        let reported = self.links.iter().find_map(|link| link.too_many_lost);
        let reported = reported.filter(|_| !self.has_majority());
        if let Some(lost) = self.too_many_lost().or(reported) {
            return Err(NotReady::TooManyLost(lost));
        }
        let write_ticks = self.writing.as_ref().map_or(0, |(since, _)| self.now - since);
        match self.standing() {
            _ if self.is_stalled()
                && write_ticks == self.stalled_ticks()
                && self.algorithm_available =>
            {
                Err(NotReady::Disk)
            }
            _ if self.is_stalled() => Err(NotReady::Algorithm),
            Standing::Joining => Err(NotReady::Joining(self.awaited_welcomes())),
            Standing::Starting => Err(NotReady::Starting),
            Standing::Voting if self.is_catching_up() => Err(NotReady::Starting),
            Standing::Voting if self.has_majority() => Ok(()),
            Standing::Voting => Err(NotReady::NoMajority),
        }
    }

    /// The peers that vote, and that this member has lately heard from and been heard by.
    pub fn reachable(&self) -> MemberSet {
        self.detector.reachable()
    }

    pub(super) fn has_majority(&self) -> bool {
        self.detector.reachable().len() + usize::from(self.durable.joined) >= self.config.majority()
    }

    /// The last position of the log on disk.
    pub fn log_head(&self) -> u64 {
        self.durable.log_head
    }

    /// The last position of the log, on disk or not. A decision that was learned from a peer is
    /// shown to clients before it is stored.
    pub fn log_tip(&self) -> u64 {
        self.log.tip()
    }

    /// How many instances are open.
    pub fn open_count(&self) -> usize {
        self.instances.len()
    }

    /// Whether [`poll_write`](Self::poll_write) may have a write.
    pub fn may_write(&self) -> bool {
        self.writing.is_none() && (self.urgency == Urgency::Now || self.dirty.len() > 0)
    }

    /// Whether an event about `name` is sure to need no [`Archive::decision`](crate::Archive).
    pub fn remembers(&self, name: &Name) -> bool {
        self.instances.find(name).is_some() || self.log.holds(name)
    }

    /// Whether the frames for `peer` are sure to need no [`Archive::log`](crate::Archive), until it
    /// connects anew.
    pub fn remembers_log_for(&self, peer: MemberId) -> bool {
        self.log.after(self.links[peer.index()].stream.confirmed.unwrap_or(0)).is_some()
    }

    /// Whom the member suspects.
    pub fn suspects(&self) -> MemberSet {
        self.detector.suspects()
    }

    /// The round of instance `name`, if it is open.
    pub fn round(&self, name: &Name) -> Option<u64> {
        self.instances.find(name).map(|key| self.instances[key].round)
    }

    /// Describes the member. It takes time in proportion to the open instances.
    pub fn status(&self) -> Status {
        let instances = || self.instances.iter().map(|(_, instance)| instance);
        let present = self.detector.present();
        let peer_status = |id: MemberId| {
            let link = &self.links[id.index()];
            PeerStatus {
                id,
                standing: link.standing.filter(|_| present.contains(id)),
                refusal: link.refusal,
                suspects: link.suspects,
                open_instances: link.open_instances,
                window_ticks: self.detector.window_ticks(id),
                lag: self.durable.log_head - link.stream.confirmed.unwrap_or(0),
                buffered_messages: instances()
                    .map(|instance| instance.channel(id).buffered_count())
                    .sum(),
                traffic: link.traffic,
            }
        };
        let opened_at_us = instances().map(|instance| instance.opened_at_us).min();
        Status {
            standing: self.standing(),
            has_majority: self.has_majority(),
            suspects: self.detector.suspects(),
            open_instances: self.instances.len(),
            open_bytes: self.instances.size_bytes(),
            oldest_open_us: opened_at_us
                .map_or(0, |opened_at_us| self.time_us.saturating_sub(opened_at_us)),
            waiters: self.waiters.len() + self.retiring.len(),
            retired_prefixes: self.retired.prefixes().len(),
            log_head: self.durable.log_head,
            peers: self.config.peers().map(peer_status).collect(),
        }
    }
}
