//! How far a member has copied each peer's log, and whether it is up to date.
//!
//! A member that holds a peer's whole log also holds all that the peer had copied from the others.
//! So it takes over that peer's cursors, and skips that much of their logs.

use super::{admission::Admission, sources::Sources};
use crate::{
    Config, EntryPayload, Extension, Fault, Frame, HardState, MemberId, MemberSet, Membership,
    PerMember, Planted, VotingState, extension::Demand, frame::LogRange, store::Urgency,
};

/// What a member knows of one peer's log.
#[derive(Debug, Default)]
struct PeerLog {
    /// The cursor, as the next write will store it.
    copied: u64,
    /// The cursor that was last taken over from another peer.
    adopted: u64,
    /// Where the log ended when the peer was first heard, or heard again.
    target: Option<u64>,
    /// Every gap in what it has sent is covered by a retirement up to this position.
    last_retirement: Option<u64>,
}

#[derive(Debug)]
pub(crate) struct LogReceiver {
    membership: Membership,
    planted: Planted,
    frame_bytes: usize,
    logs: PerMember<PeerLog>,
    sources: Sources,
    is_up_to_date: bool,
}

fn size_bytes(range: &LogRange) -> usize {
    range.facts.iter().map(EntryPayload::size_bytes).sum()
}

impl LogReceiver {
    pub fn new(config: &Config, stored: &HardState) -> Self {
        let membership = config.membership();
        let log = |member| PeerLog { copied: stored.peer(member).copied, ..PeerLog::default() };
        Self {
            membership,
            planted: config.planted(),
            frame_bytes: config.frame_bytes,
            logs: membership.per_member(log),
            sources: Sources::new(config),
            is_up_to_date: false,
        }
    }

    pub fn copied(&self, peer: MemberId) -> u64 {
        self.logs[peer].copied
    }

    /// Moves the cursor over a range. Its entries must be in the log before the next write begins.
    pub fn advance(&mut self, sender: MemberId, range: &LogRange) -> Urgency {
        let copied = &mut self.logs[sender].copied;
        if !(range.after..range.through).contains(copied) {
            return Urgency::Never;
        }
        *copied = range.through;
        let is_backlog = size_bytes(range) >= self.frame_bytes;
        if is_backlog { Urgency::Now } else { Urgency::NextTick }
    }

    /// Notes how long `sender`'s log is, and takes over its cursors once all of that is copied.
    pub fn handle_extension(
        &mut self,
        sender: MemberId,
        extension: &Extension,
        now: u64,
        admission: &Admission,
    ) -> Urgency {
        let log = &mut self.logs[sender];
        log.last_retirement = Some(extension.last_retirement);
        log.target = log.target.filter(|_| extension.echo.is_some());
        self.sources.heard(sender, extension, log.copied, now);
        let mut urgency = Urgency::Never;
        if log.copied < extension.log_end && !self.planted.has(Fault::AdoptsCursorsEarly) {
            return urgency;
        }
        for cursors in extension.cursors.iter().filter(|it| admission.heeds(it.member, it.identity))
        {
            let log = &mut self.logs[cursors.member];
            if let Some(copied) = cursors.copied.filter(|copied| *copied > log.copied) {
                (log.copied, log.adopted, urgency) = (copied, copied, Urgency::Now);
            }
        }
        urgency
    }

    /// Notes where `sender`'s log ends, while this member is not up to date. Only the first word
    /// of a peer that has joined counts.
    pub fn note_target(
        &mut self,
        sender: MemberId,
        frame: &Frame,
        extension: Option<&Extension>,
        durable: &HardState,
    ) {
        if !self.is_up_to_date
            && frame.standing != VotingState::Joining
            && self.logs[sender].target.is_none()
        {
            let log_end = extension.map(|extension| extension.log_end);
            self.logs[sender].target =
                log_end.or_else(|| self.guess_log_end(sender, frame, durable));
        }
    }

    /// Where the log of a peer that sends no extension seems to end. Such a peer sends full ranges
    /// until it gets there, as long as it hears them confirmed.
    fn guess_log_end(&self, sender: MemberId, frame: &Frame, durable: &HardState) -> Option<u64> {
        let Some(range) = &frame.body.span else {
            let copied = durable.peer(sender).copied;
            let has_heard_cursor = frame.seen == Some(durable.lineage.latest())
                && !frame.suspects.contains(self.membership.id())
                && copied == self.copied(sender);
            return has_heard_cursor.then_some(copied);
        };
        (size_bytes(range) < self.frame_bytes / 2).then_some(range.through)
    }

    /// Notes that a part of a frame of `peer` has arrived.
    pub fn arriving(&mut self, peer: MemberId) {
        self.sources.arriving(peer);
    }

    /// Notes that `peer` is no longer heard.
    pub fn lost(&mut self, peer: MemberId) {
        self.logs[peer].target = None;
        self.sources.lost(peer);
    }

    /// Forgets the log of `peer`, which has a new directory.
    pub fn peer_replaced(&mut self, peer: MemberId) {
        self.logs[peer] = PeerLog::default();
        self.sources.replaced(peer);
    }

    pub fn tick(&mut self, now: u64, present: MemberSet) {
        for peer in self.membership.peers().filter(|peer| !present.contains(*peer)) {
            self.lost(peer);
        }
        self.sources.choose(|peer| self.logs[peer].copied, now);
    }

    /// What to ask of `peer` in a frame that shows it the cursor in `durable`.
    pub fn demand(&self, peer: MemberId, durable: &HardState) -> Demand {
        match durable.peer(peer).copied < self.logs[peer].adopted {
            // The peer would begin at the old cursor.
            true => Demand::Pause,
            false => self.sources.demand(peer),
        }
    }

    /// The synced cursor into `peer`'s log, for another member to take over. It has to be past the
    /// retirements that explain that log's gaps.
    pub fn cursor_to_pass_on(&self, peer: MemberId, durable: &HardState) -> Option<u64> {
        let copied = durable.peer(peer).copied;
        self.logs[peer].last_retirement.filter(|position| *position <= copied).map(|_| copied)
    }

    /// Works out whether the disk has all that a majority had when this member found one.
    pub fn review(&mut self, has_majority: bool, durable: &HardState) {
        let is_reached =
            |peer| self.logs[peer].target.is_some_and(|end| end <= durable.peer(peer).copied);
        let has_reached =
            || self.membership.peers_where(is_reached).len() + 1 >= self.membership.majority();
        self.is_up_to_date = has_majority && (self.is_up_to_date || has_reached());
    }

    pub fn is_up_to_date(&self) -> bool {
        self.is_up_to_date
    }
}
