//! The thrifty quorum: two of three members are enough to decide, so the third is left out.
//!
//! An instance begins between its process 1 and the member that heard the client, or else process
//! 1's quicker peer. Messages for the third member are held back until anything suggests that the
//! pair will not do. Usually the decision comes first, and they are dropped unsent. To the
//! algorithm this is a slow link, so it is always safe.

use crate::{
    Config, MemberId, MemberSet, Membership, Name, PerMember, ProcessId,
    frame::OptOut,
    wrapper::{Instance, InstanceKey, PerInstance},
};

/// How often a member opts out again while a client waits there for an instance that it has not
/// started.
const OPT_OUT_EVERY_TICKS: u64 = 50;

/// For how long a peer that has opted out is left out of no instance.
const OPT_OUT_TICKS: u64 = 4 * OPT_OUT_EVERY_TICKS;

/// Something that has happened to an instance.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Observation {
    /// A step has ended in this round.
    Round(u64),
    /// A step has failed, here or at a peer.
    Failure,
    /// It has been open for longer than a healthy cluster needs.
    Old,
    SuspectsChanged,
    /// This peer has spoken of it.
    KnownTo(MemberId),
}

#[derive(Debug, Default)]
struct Peer {
    opted_out_until: u64,
    /// This member's own, for the next frame.
    unsent: Option<OptOut>,
}

#[derive(Debug)]
pub(crate) struct Thrift {
    membership: Membership,
    is_enabled: bool,
    left_out: PerInstance<Option<MemberId>>,
    peers: PerMember<Peer>,
    /// The tick from which this member may opt out again.
    opt_out_at: u64,
}

impl Thrift {
    pub fn new(config: &Config) -> Self {
        let membership = config.membership();
        let is_pair_enough = (membership.size(), membership.quorum()) == (3, 2);
        Self {
            membership,
            is_enabled: is_pair_enough && config.pacing.policy().is_thrifty,
            left_out: PerInstance::new(),
            peers: membership.per_member(|_| Peer::default()),
            opt_out_at: 0,
        }
    }

    /// Returns the peer to leave out of a new instance, whose input came from the member `origin`.
    pub fn opened(
        &mut self,
        (key, instance): (InstanceKey, &Instance),
        origin: MemberId,
        suspects: MemberSet,
        now: u64,
        delay_ticks: impl Fn(MemberId) -> u64,
    ) -> Option<MemberId> {
        let third = (self.is_enabled && suspects.is_empty()).then(|| {
            let (id, plays) =
                (self.membership.id(), |number| instance.player_of(ProcessId(number)));
            let partner = [origin, id].into_iter().find(|member| *member != plays(1));
            let partner = partner.unwrap_or_else(|| {
                std::cmp::min_by_key(plays(2), plays(3), |peer| delay_ticks(*peer))
            });
            // There is none if this member is the third.
            self.membership.peers().find(|peer| ![plays(1), partner].contains(peer))
        });
        let third = third.flatten().filter(|third| self.peers[*third].opted_out_until <= now);
        assert_ne!(third, Some(origin), "the origin is in the pair");
        self.left_out.insert(key, third);
        third
    }

    pub fn restored(&mut self, key: InstanceKey) {
        self.left_out.insert(key, None);
    }

    /// Returns the peer that was left out, if it is needed from now on.
    pub fn observe(&mut self, key: InstanceKey, observation: Observation) -> Option<MemberId> {
        self.left_out[key].take_if(|third| match observation {
            Observation::Round(round) => round > 1,
            Observation::KnownTo(peer) => peer == *third,
            Observation::Failure | Observation::Old | Observation::SuspectsChanged => true,
        })
    }

    /// Asks not to be left out, since a client waits for `name`, which has not started here. Its
    /// decision would otherwise come only with a tick.
    pub fn opt_out(&mut self, name: &Name, now: u64) {
        // The peers may be thrifty under another pacing than this member's.
        if self.membership.size() == 3 && now >= self.opt_out_at {
            self.opt_out_at = now + OPT_OUT_EVERY_TICKS;
            for peer in self.membership.peers() {
                self.peers[peer].unsent = Some(OptOut(name.clone()));
            }
        }
    }

    /// Whether it is time to look for a client that still waits in this way.
    pub fn is_time_to_renew(&self, now: u64) -> bool {
        now.is_multiple_of(OPT_OUT_EVERY_TICKS)
    }

    pub fn handle_opt_out(&mut self, peer: MemberId, now: u64) {
        self.peers[peer].opted_out_until = now + OPT_OUT_TICKS;
    }

    pub fn take_opt_out(&mut self, peer: MemberId) -> Option<OptOut> {
        self.peers[peer].unsent.take()
    }

    pub fn is_urgent(&self, peer: MemberId) -> bool {
        self.peers[peer].unsent.is_some()
    }
}
