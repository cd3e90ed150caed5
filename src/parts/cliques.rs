//! Finds a quorum whose members all hear each other, while some links stay broken.
//!
//! A crash-stop algorithm expects each process to be either correct or crashed. One that reaches
//! only some of the others is neither: as a coordinator it may be trusted and never finish, and as
//! a voter it may spoil every round. So the members of one *clique* treat all others as crashed.
//!
//! Each member picks the best clique that holds itself. It hears all members of such a clique, and
//! their frames say whom they suspect, so the members of the best clique of all pick that one.
//! Like suspicion, this is only a hint.

use crate::{Config, MemberId, MemberSet, Membership, PerMember};

/// A link counts once it has gone this many of the narrowest windows without a suspicion. One
/// that keeps coming and going must not displace a clique that works.
const STEADY_WINDOWS: u64 = 4;

/// What one member thinks of its links.
#[derive(Debug)]
struct Trust {
    /// Whom it last said that it suspects.
    suspects: MemberSet,
    /// Whom it has suspected since the last tick.
    lately: MemberSet,
    /// For how many more ticks its trust in each member does not count.
    wait_ticks: PerMember<u64>,
    /// Whom it has not trusted for long enough.
    unsteady: MemberSet,
}

#[derive(Debug)]
pub(super) struct Cliques {
    membership: Membership,
    steady_after_ticks: u64,
    trust: PerMember<Trust>,
    outsiders: MemberSet,
}

impl Cliques {
    pub fn new(config: &Config) -> Self {
        let membership = config.membership();
        let everyone = membership.all().collect();
        Self {
            membership,
            steady_after_ticks: STEADY_WINDOWS * config.suspect_after_ticks,
            trust: membership.per_member(|_| Trust {
                suspects: everyone,
                lately: everyone,
                wait_ticks: membership.per_member(|_| 0),
                unsteady: everyone,
            }),
            outsiders: MemberSet::EMPTY,
        }
    }

    /// Notes whom `member`, which may be this one, suspects now.
    pub fn report(&mut self, member: MemberId, suspects: MemberSet) {
        let trust = &mut self.trust[member];
        (trust.suspects, trust.lately) = (suspects, trust.lately.union(suspects));
    }

    /// Returns whether any link has become steady or unsteady.
    pub fn tick(&mut self) -> bool {
        let mut has_changed = false;
        for trust in self.trust.values_mut() {
            let lately = std::mem::replace(&mut trust.lately, trust.suspects);
            let before = std::mem::take(&mut trust.unsteady);
            for peer in self.membership.all() {
                let wait_ticks = &mut trust.wait_ticks[peer];
                *wait_ticks = match lately.contains(peer) {
                    true => self.steady_after_ticks,
                    false => wait_ticks.saturating_sub(1),
                };
                if *wait_ticks > 0 {
                    trust.unsteady.insert(peer);
                }
            }
            has_changed |= trust.unsteady != before;
        }
        if has_changed {
            self.outsiders = self.outside_best(MemberSet::EMPTY);
        }
        has_changed
    }

    /// The members outside the best clique that holds this member and none of `unfit`. If there
    /// is no such clique, every link is needed and nobody is left out.
    pub fn outsiders(&self, unfit: MemberSet) -> MemberSet {
        if unfit.is_empty() { self.outsiders } else { self.outside_best(unfit) }
    }

    fn outside_best(&self, unfit: MemberSet) -> MemberSet {
        let is_clique = |members: &MemberSet| {
            members.iter().all(|member| {
                let mut others = *members;
                others.remove(member);
                others.without(self.trust[member].unsteady) == others
            })
        };
        let (id, everyone) = (self.membership.id(), self.membership.all().collect::<MemberSet>());
        let candidates = everyone.without(unfit).subsets();
        let cliques = candidates
            .filter(|members| members.contains(id) && members.len() >= self.membership.quorum())
            .filter(is_clique);
        let best = cliques.min_by_key(|members| (std::cmp::Reverse(members.len()), *members));
        best.map_or(MemberSet::EMPTY, |members| everyone.without(members))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(ids: &[u32]) -> MemberSet {
        ids.iter().copied().map(MemberId).collect()
    }

    /// Member `id` of five, after the links in `cuts` have been broken for a while.
    fn after_cuts(id: u32, cuts: &[(u32, u32)]) -> Cliques {
        let mut cliques = Cliques::new(&Config::new(MemberId(id), 5, 2, 1));
        for member in 1..=5 {
            let ends = cuts.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
            let others = ends.filter(|(end, _)| *end == member).map(|(_, other)| MemberId(other));
            cliques.report(MemberId(member), others.collect());
        }
        (0..30).for_each(|_| _ = cliques.tick());
        cliques
    }

    #[test]
    fn the_members_of_the_best_clique_agree_on_it() {
        let cuts = [(1, 4), (2, 4), (3, 4), (2, 5), (3, 5)];
        for id in 1..=3 {
            assert_eq!(after_cuts(id, &cuts).outsiders(MemberSet::EMPTY), set(&[4, 5]));
        }
        assert_eq!(after_cuts(5, &cuts).outsiders(MemberSet::EMPTY), MemberSet::EMPTY);
    }

    #[test]
    fn a_member_whose_steps_fail_makes_room_for_another() {
        let cliques = after_cuts(1, &[(2, 5), (3, 5), (3, 4)]);
        assert_eq!(cliques.outsiders(MemberSet::EMPTY), set(&[4, 5]));
        assert_eq!(cliques.outsiders(set(&[2])), set(&[2, 3]));
    }

    #[test]
    fn a_link_counts_only_after_it_has_worked_for_a_while() {
        let mut cliques = after_cuts(1, &[]);
        cliques.report(MemberId(4), set(&[5]));
        cliques.report(MemberId(4), MemberSet::EMPTY);
        for _ in 0..20 {
            cliques.tick();
            assert_eq!(cliques.outsiders(MemberSet::EMPTY), set(&[5]));
        }
        cliques.tick();
        assert_eq!(cliques.outsiders(MemberSet::EMPTY), MemberSet::EMPTY);
    }
}
