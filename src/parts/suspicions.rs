//! Who counts as crashed in each instance.
//!
//! That is whomever the detector suspects, and any peer whose steps in the instance fail. An old
//! instance is also confined to a clique. A young one is not, since most are decided sooner over
//! whatever links there are.

use super::cliques::Cliques;
use crate::{
    Config, Fault, MemberId, MemberSet, Planted,
    wrapper::{InstanceKey, Instances, PerInstance, Queue, Suspicion},
};

/// A peer repeats that its steps fail with every resend. It is believed for this many of those.
const FAILURE_REVIEW_RESENDS: u64 = 4;

#[derive(Debug, Default)]
struct Local {
    /// Whether the instance has been open for longer than a healthy cluster needs.
    is_old: bool,
    /// The peers that say that their steps in it fail.
    failing: MemberSet,
    /// Those of them that have said so since the last review.
    failing_lately: MemberSet,
}

#[derive(Debug)]
pub(crate) struct Suspicions {
    id: MemberId,
    planted: Planted,
    old_after_ticks: u64,
    review_every_ticks: u64,
    /// The detector's output.
    suspects: MemberSet,
    cliques: Cliques,
    locals: PerInstance<Local>,
    young: Queue<u64>,
    has_failing_peers: bool,
}

impl Suspicions {
    pub fn new(config: &Config, suspects: MemberSet) -> Self {
        Self {
            id: config.id,
            planted: config.planted(),
            old_after_ticks: config.store_after_ticks,
            review_every_ticks: FAILURE_REVIEW_RESENDS * config.resend_after_ticks,
            suspects,
            cliques: Cliques::new(config),
            locals: PerInstance::new(),
            young: Queue::default(),
            has_failing_peers: false,
        }
    }

    pub fn opened(&mut self, key: InstanceKey, now: u64, instances: &Instances) {
        self.locals.insert(key, Local::default());
        self.young.push_at(key, now, instances);
    }

    pub fn restored(&mut self, key: InstanceKey) {
        self.locals.insert(key, Local { is_old: true, ..Local::default() });
    }

    pub fn within(&self, key: InstanceKey) -> Suspicion {
        let Local { is_old, failing, .. } = self.locals[key];
        let ignored = match is_old && !self.planted.has(Fault::NoCliques) {
            true => self.cliques.outsiders(failing),
            false => MemberSet::EMPTY,
        };
        assert!(!ignored.contains(self.id), "a member is in its own clique");
        Suspicion { suspects: self.suspects.union(failing).union(ignored), ignored }
    }

    /// Takes the detector's output. Returns whether it has changed.
    pub fn set_suspects(&mut self, suspects: MemberSet) -> bool {
        let has_changed = std::mem::replace(&mut self.suspects, suspects) != suspects;
        if has_changed {
            self.cliques.report(self.id, suspects);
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

    /// Returns whether the clique may have changed.
    pub fn tick_cliques(&mut self) -> bool {
        self.cliques.tick()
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
