//! What a member says of itself. Nothing here changes it.

use super::Member;
use crate::{
    Config, Halt, Identity, MemberId, MemberSet, Name, NotReady, PeerStatus, Status, VotingState,
    parts::LogSender,
};

impl Member {
    /// The settings that the member was started with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The data directory's identity.
    pub fn identity(&self) -> Identity {
        self.admission.identity()
    }

    /// The cluster's identity, once it is on disk here. It outlasts the members' directories.
    pub fn cluster_id(&self) -> Option<Identity> {
        self.cluster_id.stored()
    }

    /// A random number for this run of the member. It tells two processes on copies of one
    /// directory apart.
    pub fn incarnation(&self) -> u64 {
        self.config.seed
    }

    /// Why the member must stop, if it must.
    pub fn halted(&self) -> Option<&Halt> {
        self.halt.as_ref()
    }

    /// Whether the member takes algorithm steps.
    pub fn voting_state(&self) -> VotingState {
        if !self.writer.durable().joined {
            VotingState::Joining
        } else if self.admission.is_in_grace() || self.joining.is_changing_algorithm() {
            VotingState::Starting
        } else {
            VotingState::Voting
        }
    }

    /// Whether the member waits for the instances of a former algorithm to end.
    pub fn is_changing_algorithm(&self) -> bool {
        self.joining.is_changing_algorithm()
    }

    /// Whether the member reaches a majority, but has yet to copy what that had when the member
    /// started or was last cut off.
    pub fn is_catching_up(&self) -> bool {
        !self.log_receiver.is_up_to_date()
            && self.voting_state() == VotingState::Voting
            && self.has_majority()
    }

    /// Whether the member has joined, can reach a majority and is up to date. This is cheap.
    pub fn readiness(&self) -> Result<(), NotReady> {
        // The word of a peer that is gone must not keep a working majority from being ready.
        let reported = self.joining.reported_losses().filter(|_| !self.has_majority());
        if let Some(lost) = self.admission.too_many_lost().or(reported) {
            return Err(NotReady::TooManyLost(lost));
        }
        if self.is_stalled() {
            let is_disk = self.scheduler.is_algorithm_available()
                && self.writer.busy_ticks(self.now) == Some(self.stalled_ticks());
            return Err(if is_disk { NotReady::Disk } else { NotReady::Algorithm });
        }
        match self.voting_state() {
            VotingState::Joining => Err(NotReady::Joining(self.joining.awaited_welcomes())),
            VotingState::Starting => Err(NotReady::Starting),
            VotingState::Voting if self.is_catching_up() => Err(NotReady::Starting),
            VotingState::Voting if self.has_majority() => Ok(()),
            VotingState::Voting => Err(NotReady::NoMajority),
        }
    }

    /// The peers that vote, and that this member has lately heard from and been heard by.
    pub fn reachable(&self) -> MemberSet {
        self.detector.reachable()
    }

    pub(super) fn has_majority(&self) -> bool {
        self.detector.has_majority(self.writer.durable().joined)
    }

    /// The last position of the log on disk.
    pub fn durable_position(&self) -> u64 {
        self.log.durable_position()
    }

    /// The last position of the log, on disk or not.
    pub fn last_position(&self) -> u64 {
        self.log.last_position()
    }

    /// How many instances are open.
    pub fn open_count(&self) -> usize {
        self.instances.len()
    }

    /// Whether an event about `name` is sure to need no [`StoredLog::decision`](crate::StoredLog).
    pub fn remembers(&self, name: &Name) -> bool {
        name.version().is_none()
            && (self.instances.find(name).is_some() || self.log.remembers(name))
    }

    /// Whether the frames for `peer` are sure to need no [`StoredLog::log`](crate::StoredLog),
    /// until it connects anew.
    pub fn remembers_log_for(&self, peer: MemberId) -> bool {
        self.log.remembers_after(self.log_senders[peer].confirmed_position())
    }

    /// Whom the member suspects.
    pub fn suspects(&self) -> MemberSet {
        self.detector.suspects()
    }

    /// The round of instance `name`, if it is open.
    pub fn round(&self, name: &Name) -> Option<u64> {
        self.instances.find(name).map(|key| self.instances[key].round())
    }

    /// Describes the member. It takes time in proportion to the open instances.
    pub fn status(&self) -> Status {
        let opened_at_us = self.instances.iter().map(|(_, instance)| instance.opened_at_us()).min();
        Status {
            standing: self.voting_state(),
            has_majority: self.has_majority(),
            suspects: self.detector.suspects(),
            open_instances: self.instances.len(),
            open_bytes: self.instances.size_bytes(),
            oldest_open_us: opened_at_us.map_or(0, |at_us| self.time_us.saturating_sub(at_us)),
            waiters: self.waiter_count(),
            retired_prefixes: self.log.retired().prefixes().len(),
            log_head: self.log.durable_position(),
            peers: self.membership.peers().map(|peer| self.peer_status(peer)).collect(),
        }
    }

    fn peer_status(&self, peer: MemberId) -> PeerStatus {
        let report = self.reports.of(peer);
        let buffered = self.instances.iter().map(|(_, it)| it.channel(peer).buffered_count());
        PeerStatus {
            id: peer,
            standing: report.voting_state.filter(|_| self.detector.is_present(peer)),
            refusal: self.admission.refusal(peer),
            suspects: report.suspects,
            open_instances: report.open_instances,
            window_ticks: self.detector.window_ticks(peer),
            lag: self.log.durable_position() - self.log_senders[peer].confirmed_position(),
            buffered_messages: buffered.sum(),
            traffic: self.transmitter.traffic(peer),
        }
    }

    /// Whether a message is neither on its way nor timed. The simulator checks rule 3 with it.
    pub(crate) fn has_stranded_message(&self) -> bool {
        self.transmitter.has_stranded_message(&self.instances)
    }

    /// What the member holds more of than its configuration allows, if anything. The simulator
    /// checks rule 7 with it.
    pub(crate) fn overfull_queue(&self) -> Option<&'static str> {
        let (open, waiters) = (self.limits.max_open(), self.limits.max_waiters());
        // Queues shed what is closed or cancelled only once it is more than half of them.
        let fits = |length: usize, live: usize| length <= live.saturating_mul(2).saturating_add(65);
        let queued = self.scheduler.longest_queue().max(self.suspicions.longest_queue());
        let failed = self.scheduler.retry_count().max(self.failures.len());
        if self.instances.len() > open || failed > self.instances.len() {
            Some("open instances")
        } else if self.waiter_count() > waiters {
            Some("waiters")
        } else if self.reads.len() > self.clients.waiter_count() {
            Some("reads")
        } else if self.log.is_overfull() {
            Some("log entries")
        } else if !fits(queued.max(self.writer.longest_queue()), open) {
            Some("queued instances")
        } else if !fits(self.transmitter.longest_queue(), open)
            || !fits(self.reads.longest_queue(), waiters)
            || self.log_senders.values().any(LogSender::is_overfull)
        {
            Some("things to send")
        } else {
            None
        }
    }
}
