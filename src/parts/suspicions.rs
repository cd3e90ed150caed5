//! Who counts as crashed in each instance.
//!
//! That is whomever the detector suspects, and any peer whose steps in the instance fail. An old
//! instance is also confined to a clique. A young one is not, since most are decided sooner over
//! whatever links there are.
//!
//! A peer behind a long queue is alive, but a quorum with quick links should not wait for it. Such
//! a *lagging* peer is suspected only early in an instance, because the quick ones may be of no use.

use super::cliques::Cliques;
use crate::{
    Config, Fault, MemberId, MemberSet, Membership, Planted,
    wrapper::{InstanceKey, Instances, PerInstance, Queue, Suspicion},
};

/// A peer repeats that its steps fail with every resend. It is believed for this many of those.
const FAILURE_REVIEW_RESENDS: u64 = 4;

/// For this many times the member's patience a new instance goes without the lagging peers.
const LAGGING_PATIENCES: u64 = 3;

#[derive(Debug, Default)]
struct Local {
    /// The low bits of the tick, which are enough for a hint.
    opened_at: u32,
    /// Whether the instance has been open for longer than a healthy cluster needs.
    is_old: bool,
    /// The peers that say that their steps in it fail.
    failing: MemberSet,
    /// Those of them that have said so since the last review.
    failing_lately: MemberSet,
}

#[derive(Debug)]
pub(crate) struct Suspicions {
    membership: Membership,
    patience_ticks: u64,
    now: u64,
    planted: Planted,
    old_after_ticks: u64,
    review_every_ticks: u64,
    /// The detector's output.
    suspects: MemberSet,
    lagging: MemberSet,
    cliques: Cliques,
    locals: PerInstance<Local>,
    young: Queue<u64>,
    has_failing_peers: bool,
}

impl Suspicions {
    pub fn new(config: &Config, suspects: MemberSet) -> Self {
        Self {
            membership: config.membership(),
            patience_ticks: config.patience_ticks,
            now: 0,
            planted: config.planted(),
            old_after_ticks: config.store_after_ticks,
            review_every_ticks: config.resend_after_ticks.saturating_mul(FAILURE_REVIEW_RESENDS),
            suspects,
            lagging: MemberSet::EMPTY,
            cliques: Cliques::new(config),
            locals: PerInstance::new(),
            young: Queue::default(),
            has_failing_peers: false,
        }
    }

    pub fn opened(&mut self, key: InstanceKey, now: u64, instances: &Instances) {
        self.locals.insert(key, Local { opened_at: now as u32, ..Local::default() });
        self.young.push_at(key, now, instances);
    }

    pub fn restored(&mut self, key: InstanceKey) {
        self.locals.insert(key, Local { is_old: true, ..Local::default() });
    }

    pub fn within(&self, key: InstanceKey) -> Suspicion {
        let Local { opened_at, is_old, failing, .. } = self.locals[key];
        let ignored = match is_old && !self.planted.has(Fault::NoCliques) {
            true => self.cliques.outsiders(failing),
            false => MemberSet::EMPTY,
        };
        assert!(!ignored.contains(self.membership.id()), "a member is in its own clique");
        let age_ticks = u64::from((self.now as u32).wrapping_sub(opened_at));
        let is_early = age_ticks < LAGGING_PATIENCES * self.patience_ticks;
        let lagging = if is_early { self.lagging } else { MemberSet::EMPTY };
        Suspicion { suspects: self.suspects.union(failing).union(ignored).union(lagging), ignored }
    }

    /// Takes the detector's output. Returns whether it has changed.
    pub fn set_suspects(&mut self, suspects: MemberSet) -> bool {
        let has_changed = std::mem::replace(&mut self.suspects, suspects) != suspects;
        if has_changed {
            self.cliques.report(self.membership.id(), suspects);
        }
        has_changed
    }

    /// Notes whom `peer` suspects.
    pub fn reported(&mut self, peer: MemberId, suspects: MemberSet) {
        self.cliques.report(peer, suspects);
    }

    /// Notes whether the steps of an instance fail at `peer`.
    pub fn set_failing(&mut self, key: InstanceKey, peer: MemberId, is_failing: bool) {
        let local = &mut self.locals[key];
        for set in [&mut local.failing, &mut local.failing_lately] {
            if is_failing { set.insert(peer) } else { set.remove(peer) }
        }
        self.has_failing_peers |= is_failing;
    }

    /// Returns whether the clique or the lagging peers may have changed.
    pub fn tick(&mut self, now: u64, round_trip_ticks: impl Fn(MemberId) -> Option<u64>) -> bool {
        let peers_where = |holds: &dyn Fn(u64) -> bool| {
            self.membership.peers_where(|peer| round_trip_ticks(peer).is_some_and(holds))
        };
        let quick = peers_where(&|ticks| ticks <= self.patience_ticks / 2).without(self.suspects);
        let has_quick_quorum = quick.len() + 1 >= self.membership.quorum();
        let lagging = peers_where(&|ticks| has_quick_quorum && ticks > self.patience_ticks);
        self.now = now;
        let has_changed = std::mem::replace(&mut self.lagging, lagging) != lagging;
        // Instances outgrow the suspicion of lagging peers, and are stepped for that now and then.
        let may_have_expired = !lagging.is_empty() && now.is_multiple_of(self.patience_ticks);
        self.cliques.tick() || has_changed || may_have_expired
    }

    /// From time to time, forgets the failures that a peer has not repeated: the word that they
    /// ended may be lost. Returns whether it has.
    pub fn review_failures(&mut self, now: u64, instances: &Instances) -> bool {
        if !now.is_multiple_of(self.review_every_ticks)
            || !std::mem::take(&mut self.has_failing_peers)
        {
            return false;
        }
        for (key, _) in instances.iter() {
            let local = &mut self.locals[key];
            local.failing = std::mem::take(&mut local.failing_lately);
            self.has_failing_peers |= !local.failing.is_empty();
        }
        true
    }

    /// The next instance that has just become old.
    pub fn pop_old(&mut self, now: u64, instances: &Instances) -> Option<InstanceKey> {
        let key =
            self.young.pop_before((now + 1).saturating_sub(self.old_after_ticks), instances)?;
        assert!(!std::mem::replace(&mut self.locals[key].is_old, true), "an instance ages once");
        Some(key)
    }

    pub fn longest_queue(&self) -> usize {
        self.young.len()
    }
}
