//! Which directory, and which process on it, is heeded as each peer.
//!
//! A directory has a random identity and a history of writes. Members record each other's, and so
//! notice one that was wiped, replaced or rolled back to an older copy. That goes for this
//! member's own directory too, which is why a restarted member waits a moment before it votes.

use crate::{
    Config, Fault, Frame, Halt, HardState, Hello, Identity, MemberId, MemberSet, Membership,
    PeerRecord, PerMember, Planted, Refusal, VotingState, WriteId, store::Urgency,
};

/// How many former directories of each peer are remembered. An older one is refused as a stranger.
const MAX_FORMER_IDENTITIES: usize = 32;

/// Why a frame is dropped.
#[derive(Debug)]
pub(crate) enum Objection {
    /// For no reason that anyone needs to know of.
    Ignore,
    Refuse(Refusal),
    /// The frame shows that this member's own directory is not fit to serve.
    Halt(Halt),
}

/// The directory that a frame came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sender {
    Recorded,
    /// It answers at the peer's address, and must be [recorded](Admission::record).
    New,
}

/// What is stored of a peer's directory. [`PeerRecord`] describes the fields.
#[derive(Debug, Default)]
struct Directory {
    identity: Option<Identity>,
    former: Vec<Identity>,
    is_lost: bool,
    recorded_at: u64,
    seen: Option<WriteId>,
}

#[derive(Debug, Default)]
struct Peer {
    directory: Directory,
    /// The directory that last answered at the peer's address.
    located: Option<Identity>,
    /// The run of the process that answered there, if it said.
    incarnation: Option<u64>,
    refusal: Option<Refusal>,
    /// The epoch of this member that it last showed to have seen.
    seen_epoch: Option<u64>,
}

#[derive(Debug)]
pub(crate) struct Admission {
    membership: Membership,
    planted: Planted,
    identity: Identity,
    peers: PerMember<Peer>,
    grace_ticks: u64,
    /// The peers that have yet to get the chance to object to this member's directory. The grace
    /// ends when none is left, or when its time is up.
    unchecked_by: MemberSet,
}

impl Admission {
    pub fn new(config: &Config, stored: &HardState) -> Self {
        let membership = config.membership();
        let peer = |member| {
            let PeerRecord { identity, former, lost, recorded_at, seen, .. } =
                stored.peer(member).clone();
            let directory = Directory { identity, former, is_lost: lost, recorded_at, seen };
            Peer { directory, ..Peer::default() }
        };
        let has_grace = stored.joined && config.startup_grace_ticks > 0;
        Self {
            membership,
            planted: config.planted(),
            identity: stored.identity,
            peers: membership.per_member(peer),
            grace_ticks: config.startup_grace_ticks,
            unchecked_by: membership.peers_where(|_| has_grace),
        }
    }

    /// What the next write stores of each member, given how far each log has been `copied`.
    pub fn records(&self, copied: impl Fn(MemberId) -> u64) -> Vec<PeerRecord> {
        let record = |(member, Peer { directory, .. }): (MemberId, &Peer)| PeerRecord {
            identity: directory.identity,
            former: directory.former.clone(),
            lost: directory.is_lost,
            recorded_at: directory.recorded_at,
            seen: directory.seen,
            copied: copied(member),
        };
        self.peers.iter().map(record).collect()
    }

    pub fn tick(&mut self, now: u64) {
        if now > self.grace_ticks {
            self.unchecked_by = MemberSet::EMPTY;
        }
    }

    /// Whether a peer may yet find this member's directory rolled back.
    pub fn is_in_grace(&self) -> bool {
        !self.unchecked_by.is_empty()
    }

    /// Notes who answers at `peer`'s address.
    pub fn locate(&mut self, peer: MemberId, hello: Hello) -> Result<(), Objection> {
        let entry = &mut self.peers[peer];
        (entry.located, entry.incarnation) = (Some(hello.identity), hello.incarnation);
        self.check_identity(peer, hello.identity, hello.joined)
    }

    fn check_identity(
        &self,
        peer: MemberId,
        identity: Identity,
        has_joined: bool,
    ) -> Result<(), Objection> {
        let directory = &self.peers[peer].directory;
        if directory.former.contains(&identity) {
            return Err(Objection::Refuse(Refusal::Former));
        }
        // Had it joined this cluster, it would have needed our welcome.
        if has_joined && directory.identity.is_some_and(|ours| ours != identity) {
            return Err(Objection::Refuse(Refusal::Stranger));
        }
        Ok(())
    }

    /// The first check of a frame: which directory and process it is from.
    pub fn identify(
        &self,
        sender: MemberId,
        frame: &Frame,
        incarnation: Option<u64>,
        durable: &HardState,
    ) -> Result<Sender, Objection> {
        // This comes first because an old copy takes a witness that has since rejoined for a stranger.
        if let Some(seen) =
            frame.seen.filter(|seen| self.is_for_us(frame) && !durable.lineage.contains(*seen))
        {
            return Err(Objection::Halt(Halt::RolledBack {
                witness: sender,
                seen_step: seen.step,
            }));
        }
        self.check_identity(sender, frame.identity, frame.standing != VotingState::Joining)?;
        let peer = &self.peers[sender];
        // A copy of the directory can run anywhere, but only one process answers at the address.
        if incarnation != peer.incarnation && !self.planted.has(Fault::HeedsCopies) {
            Err(Objection::Ignore)
        } else if peer.directory.identity == Some(frame.identity) {
            Ok(Sender::Recorded)
        } else if peer.located == Some(frame.identity) {
            Ok(Sender::New)
        } else {
            Err(Objection::Ignore)
        }
    }

    /// Heeds a new directory as `peer` from now on. Returns whether it replaces another.
    pub fn record(&mut self, peer: MemberId, identity: Identity, last_position: u64) -> bool {
        // Nobody can have joined, and so voted, before this member knew them all.
        let may_have_voted = self.view().is_some();
        let entry = &mut self.peers[peer];
        let Directory { identity: old, mut former, .. } = std::mem::take(&mut entry.directory);
        assert!(
            old != Some(identity) && !former.contains(&identity),
            "a directory is recorded once"
        );
        if let Some(old) = old {
            former.push(old);
            former.drain(..former.len().saturating_sub(MAX_FORMER_IDENTITIES));
        }
        entry.directory = Directory {
            identity: Some(identity),
            former,
            is_lost: may_have_voted,
            recorded_at: last_position,
            seen: None,
        };
        entry.seen_epoch = None;
        old.is_some()
    }

    /// The second check of a frame: whether the histories at both ends are the recorded ones.
    /// `is_present` says whether the sender has been heard lately.
    pub fn admit(
        &mut self,
        sender: MemberId,
        frame: &Frame,
        is_present: bool,
        durable: &HardState,
    ) -> Result<Urgency, Objection> {
        assert_eq!(self.identity_of(sender), Some(frame.identity), "the sender is identified");
        self.check_history(sender, frame, is_present)?;
        let (has_joined, is_for_us) =
            (frame.standing != VotingState::Joining, self.is_for_us(frame));
        if durable.joined && has_joined && frame.recipient.is_some() && !is_for_us {
            return Err(Objection::Halt(Halt::Replaced { witness: sender }));
        }
        let peer = &mut self.peers[sender];
        peer.refusal = None;
        // It reaches the disk with the first write that the frame leads to, and causes none itself.
        peer.directory.seen = Some(frame.mark);
        if is_for_us {
            peer.seen_epoch = frame.seen.map(|seen| seen.epoch);
            self.unchecked_by.remove(sender);
        }
        let has_rejoined = has_joined && std::mem::take(&mut peer.directory.is_lost);
        Ok(if has_rejoined { Urgency::NextTick } else { Urgency::Never })
    }

    /// Frames that were overtaken fail this too, and are dropped like any lost frame.
    fn check_history(
        &self,
        sender: MemberId,
        frame: &Frame,
        is_present: bool,
    ) -> Result<(), Objection> {
        let Some(seen) = self.peers[sender].directory.seen else { return Ok(()) };
        let rolled_back = Err(Objection::Refuse(Refusal::RolledBack));
        match &frame.lineage {
            // A rollback takes a restart. Without one, this is no reason to tell anyone to wipe a disk.
            _ if frame.mark.step < seen.step && is_present => Err(Objection::Ignore),
            _ if frame.mark.step < seen.step => rolled_back,
            _ if frame.mark.epoch == seen.epoch => Ok(()),
            Some(history) if history.contains(seen) => Ok(()),
            Some(_) => rolled_back,
            // Our next frame shows the sender that we need its history.
            None => Err(Objection::Ignore),
        }
    }

    /// Returns whether the refusal is news.
    pub fn refuse(&mut self, peer: MemberId, refusal: Refusal) -> bool {
        // Whatever runs there now may not know this epoch, and must be able to check our frames.
        self.peers[peer].seen_epoch = None;
        self.peers[peer].refusal.replace(refusal) != Some(refusal)
    }

    /// This member's directory.
    pub fn identity(&self) -> Identity {
        self.identity
    }

    /// Whether the sender has recorded this directory. Only then does the rest of a frame count.
    pub fn is_for_us(&self, frame: &Frame) -> bool {
        frame.recipient == Some(self.identity)
    }

    /// The directory that is heeded as `member`, whether or not that is on disk yet.
    pub fn identity_of(&self, member: MemberId) -> Option<Identity> {
        self.peers[member].directory.identity
    }

    /// Whether `member` is a peer, and `identity` its directory. Both may come from a frame.
    pub fn heeds(&self, member: MemberId, identity: Identity) -> bool {
        self.membership.is_peer(member) && self.identity_of(member) == Some(identity)
    }

    /// Every member's directory, once all are known.
    pub fn view(&self) -> Option<Vec<Identity>> {
        self.peers.values().map(|peer| peer.directory.identity).collect()
    }

    /// The newest write of `peer` that has been seen.
    pub fn seen(&self, peer: MemberId) -> Option<WriteId> {
        self.peers[peer].directory.seen
    }

    /// Whether `peer` can check this member's frames without being sent its write history.
    pub fn has_seen_epoch(&self, peer: MemberId, epoch: u64) -> bool {
        self.peers[peer].seen_epoch == Some(epoch)
    }

    pub fn refusal(&self, peer: MemberId) -> Option<Refusal> {
        self.peers[peer].refusal
    }

    /// The peers that have lost a directory that may have voted, and have not joined since.
    pub fn lost(&self) -> MemberSet {
        self.membership.peers_where(|peer| self.peers[peer].directory.is_lost)
    }

    /// Those peers, if they are more than the algorithm tolerates.
    pub fn too_many_lost(&self) -> Option<MemberSet> {
        Some(self.lost()).filter(|lost| lost.len() > self.membership.max_faulty())
    }
}
