//! Finds a quorum whose members all hear each other, while some links stay broken.
//!
//! A crash-stop algorithm expects each process to be either correct or crashed. One that reaches
//! only some of the others is neither: as a coordinator it may be trusted and never finish, and as
//! a voter it may spoil every round. So the members of one *clique* treat all others as crashed.
//!
//! Each member picks the best clique that holds itself. It hears all members of such a clique, and
//! their frames say whom they suspect, so the members of the best clique of all pick that one.
//! Like suspicion, this is only a hint.

use crate::{Config, MemberId, MemberSet, limits::MAX_MEMBERS};

/// A link counts once it has gone this many of the narrowest windows without a suspicion. One
/// that keeps coming and going must not displace a clique that works.
const STEADY_WINDOWS: u64 = 4;

#[derive(Debug)]
pub(crate) struct Cliques {
    id: MemberId,
    everyone: MemberSet,
    quorum: usize,
    steady_after_ticks: u64,
    /// By member, whom it last said that it suspects.
    suspects: [MemberSet; MAX_MEMBERS],
    /// By member, whom it has suspected since the last tick.
    lately: [MemberSet; MAX_MEMBERS],
    /// By member and peer, for how many more ticks the member's trust does not count.
    wait_ticks: [[u64; MAX_MEMBERS]; MAX_MEMBERS],
    /// By member, whom it has not trusted for long enough.
    unsteady: [MemberSet; MAX_MEMBERS],
    outsiders: MemberSet,
}

impl Cliques {
    pub fn new(config: &Config) -> Self {
        let everyone: MemberSet = MemberId::all(config.member_count).collect();
        Self {
            id: config.id,
            everyone,
            quorum: config.quorum(),
            steady_after_ticks: STEADY_WINDOWS * config.suspect_after_ticks,
            suspects: [everyone; MAX_MEMBERS],
            lately: [everyone; MAX_MEMBERS],
            wait_ticks: Default::default(),
            unsteady: [everyone; MAX_MEMBERS],
            outsiders: MemberSet::EMPTY,
        }
    }

    /// Notes whom `member`, which may be this one, suspects now.
    pub fn report(&mut self, member: MemberId, suspects: MemberSet) {
        self.suspects[member.index()] = suspects;
        self.lately[member.index()] = self.lately[member.index()].union(suspects);
    }

    /// Returns whether any link has become steady or unsteady.
    pub fn tick(&mut self) -> bool {
        let before = self.unsteady;
        for member in self.everyone.iter().map(MemberId::index) {
            let lately = std::mem::replace(&mut self.lately[member], self.suspects[member]);
            for peer in lately.union(before[member]).iter() {
                let wait_ticks = &mut self.wait_ticks[member][peer.index()];
                *wait_ticks = match lately.contains(peer) {
                    true => self.steady_after_ticks,
                    false => wait_ticks.saturating_sub(1),
                };
                match *wait_ticks {
                    0 => self.unsteady[member].remove(peer),
                    _ => self.unsteady[member].insert(peer),
                }
            }
        }
        let has_changed = self.unsteady != before;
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
                others.without(self.unsteady[member.index()]) == others
            })
        };
        let candidates = self.everyone.without(unfit).subsets();
        let cliques = candidates
            .filter(|members| members.contains(self.id) && members.len() >= self.quorum)
            .filter(is_clique);
        let best = cliques.min_by_key(|members| (std::cmp::Reverse(members.len()), *members));
        best.map_or(MemberSet::EMPTY, |members| self.everyone.without(members))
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
