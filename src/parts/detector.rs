//! The step-by-step failure detector. Its output is only ever a hint.
//!
//! It counts the ticks that it is given, not time, so a member's own pause is not its peers'
//! silence.

use crate::{Config, MemberId, MemberSet, Membership, PerMember, VotingState};

/// False suspicions widen a window no further than this.
const MAX_WINDOW_TICKS: u64 = 1000;

/// How often a window may narrow.
const NARROW_EVERY_TICKS: u64 = 100;

/// A silence keeps its window from narrowing for this many times its own length. A slow member
/// is silent again and again, with quiet stretches between in which it waits for other slow ones.
const REMEMBER_SILENCE_FACTOR: u64 = 4;

/// A peer counts as unheard, not merely late, after this many windows of silence.
const UNHEARD_WINDOWS: u64 = 4;

#[derive(Debug, Clone)]
struct Watch {
    heard_at: u64,
    /// What it last said, unless its connection has broken since.
    voting_state: Option<VotingState>,
    /// Whether it hears this member, and a majority.
    listens: bool,
    window_ticks: u64,
    longest_silence_ticks: u64,
    /// The tick from which that silence may be forgotten.
    forget_at: u64,
}

#[derive(Debug)]
pub(crate) struct Detector {
    membership: Membership,
    is_adaptive: bool,
    base_window_ticks: u64,
    /// No window is narrower than this, however long it is.
    floor_ticks: u64,
    patience_ticks: u64,
    now: u64,
    watches: PerMember<Watch>,
    suspects: MemberSet,
}

impl Detector {
    pub fn new(config: &Config) -> Self {
        let (membership, is_adaptive) =
            (config.membership(), config.pacing.policy().has_adaptive_detector);
        let window_ticks = if is_adaptive { config.suspect_after_ticks } else { 1 };
        let watch = Watch {
            heard_at: 0,
            voting_state: None,
            listens: true,
            window_ticks,
            longest_silence_ticks: 0,
            forget_at: 0,
        };
        Self {
            membership,
            is_adaptive,
            base_window_ticks: config.suspect_after_ticks,
            floor_ticks: 0,
            patience_ticks: config.patience_ticks,
            now: 0,
            watches: membership.per_member(|_| watch.clone()),
            suspects: membership.peers().collect(),
        }
    }

    pub fn suspects(&self) -> MemberSet {
        self.suspects
    }

    pub fn window_ticks(&self, peer: MemberId) -> u64 {
        self.window_of(&self.watches[peer])
    }

    fn window_of(&self, watch: &Watch) -> u64 {
        watch.window_ticks.max(self.floor_ticks)
    }

    /// Says how long this member's own disk and algorithm take. To give up on a peer that is no
    /// slower would gain nothing, and if all are slow it would end every round.
    pub fn set_own_delay(&mut self, delay_ticks: u64) {
        let is_slow = self.is_adaptive && delay_ticks > self.base_window_ticks;
        self.floor_ticks = if is_slow { 2 * delay_ticks } else { 0 };
    }

    /// Notes a frame from `peer`, which says whom it has not heard lately.
    pub fn heard(&mut self, peer: MemberId, voting_state: VotingState, unheard: MemberSet) {
        self.end_silence(peer);
        let watch = &mut self.watches[peer];
        watch.voting_state = Some(voting_state);
        // A coordinator that talks but cannot listen would be waited for in vain.
        watch.listens =
            !unheard.contains(self.membership.id()) && 2 * unheard.len() < self.membership.size();
        self.judge_between_ticks();
    }

    /// Notes that a part of a frame has come from `peer`.
    pub fn arriving(&mut self, peer: MemberId) {
        self.end_silence(peer);
        self.judge_between_ticks();
    }

    fn end_silence(&mut self, peer: MemberId) {
        let watch = &mut self.watches[peer];
        let silence_ticks = self.now - std::mem::replace(&mut watch.heard_at, self.now);
        if !self.is_adaptive || watch.voting_state.is_none() {
            return;
        }
        let max_ticks = MAX_WINDOW_TICKS.max(self.base_window_ticks);
        if silence_ticks >= watch.longest_silence_ticks {
            watch.longest_silence_ticks = silence_ticks;
            let remember_ticks = REMEMBER_SILENCE_FACTOR * silence_ticks.min(max_ticks);
            watch.forget_at = self.now + remember_ticks;
        }
        if silence_ticks > watch.window_ticks {
            watch.window_ticks = (watch.window_ticks * 2).min(max_ticks);
        }
    }

    pub fn connection_broke(&mut self, peer: MemberId) {
        self.watches[peer].voting_state = None;
        self.judge_between_ticks();
    }

    pub fn tick(&mut self) {
        self.now += 1;
        if self.is_adaptive && self.now.is_multiple_of(NARROW_EVERY_TICKS) {
            for watch in self.watches.values_mut() {
                let silence_ticks = watch.voting_state.map_or(0, |_| self.now - watch.heard_at);
                let longest_ticks = watch.longest_silence_ticks.max(silence_ticks);
                let needed = self.base_window_ticks.max(2 * longest_ticks);
                watch.window_ticks = needed.clamp(watch.window_ticks * 3 / 4, watch.window_ticks);
                if self.now >= watch.forget_at {
                    watch.longest_silence_ticks = 0;
                }
            }
        }
        self.judge();
    }

    /// The peers that have been silent for a long time, or that cannot help because they join.
    pub fn unheard(&self) -> MemberSet {
        self.peers_where(|watch, silence_ticks| {
            let window_ticks = self.window_of(watch).max(self.base_window_ticks);
            watch.voting_state == Some(VotingState::Joining)
                || silence_ticks > UNHEARD_WINDOWS * window_ticks
        })
    }

    /// The peers that are there, whether they vote or not. It changes more slowly than suspicion.
    pub fn present(&self) -> MemberSet {
        self.peers_where(|watch, silence_ticks| self.is_there(watch, silence_ticks))
    }

    /// The present peers that can help to decide.
    pub fn reachable(&self) -> MemberSet {
        self.peers_where(|watch, silence_ticks| {
            self.is_there(watch, silence_ticks)
                && watch.voting_state == Some(VotingState::Voting)
                && watch.listens
        })
    }

    /// Whether a majority is reachable, counting this member if it `has_joined`.
    pub fn has_majority(&self, has_joined: bool) -> bool {
        self.reachable().len() + usize::from(has_joined) >= self.membership.majority()
    }

    pub fn is_present(&self, peer: MemberId) -> bool {
        let watch = &self.watches[peer];
        self.is_there(watch, self.now - watch.heard_at)
    }

    fn is_there(&self, watch: &Watch, silence_ticks: u64) -> bool {
        watch.voting_state.is_some()
            && silence_ticks <= self.patience_ticks.max(self.window_of(watch))
    }

    fn judge_between_ticks(&mut self) {
        if self.is_adaptive {
            self.judge();
        }
    }

    fn judge(&mut self) {
        self.suspects = self.peers_where(|watch, silence_ticks| {
            watch.voting_state != Some(VotingState::Voting)
                || !watch.listens
                || silence_ticks > self.window_of(watch)
        });
    }

    fn peers_where(&self, holds: impl Fn(&Watch, u64) -> bool) -> MemberSet {
        self.membership
            .peers_where(|peer| holds(&self.watches[peer], self.now - self.watches[peer].heard_at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Pacing;

    const PEER: MemberId = MemberId(2);

    fn detector(pacing: Pacing) -> Detector {
        let mut detector = Detector::new(&Config { pacing, ..Config::new(MemberId(1), 3, 1, 1) });
        hear(&mut detector);
        detector
    }

    fn hear(detector: &mut Detector) {
        detector.heard(PEER, VotingState::Voting, MemberSet::EMPTY);
    }

    fn suspected_after(detector: &mut Detector, ticks: u64) -> bool {
        (0..ticks).for_each(|_| detector.tick());
        detector.suspects().contains(PEER)
    }

    #[test]
    fn lockstep_suspects_whoever_was_silent_in_the_last_tick() {
        let mut detector = detector(Pacing::Lockstep);
        assert!(!suspected_after(&mut detector, 1));
        assert!(suspected_after(&mut detector, 1));
        hear(&mut detector);
        assert!(suspected_after(&mut detector, 0));
        assert!(!suspected_after(&mut detector, 1));
    }

    #[test]
    fn a_member_never_suspects_itself() {
        let mut detector = detector(Pacing::Eager);
        assert!(suspected_after(&mut detector, 5000));
        assert!(!detector.suspects().contains(MemberId(1)));
    }

    #[test]
    fn the_window_widens_on_false_suspicion_and_narrows_again() {
        let mut detector = detector(Pacing::Eager);
        let suspicions = (0..100).filter(|_| {
            let suspected = suspected_after(&mut detector, 18);
            hear(&mut detector);
            suspected
        });
        assert_eq!(suspicions.count(), 2);
        for _ in 0..1000 {
            detector.tick();
            hear(&mut detector);
        }
        assert_eq!(detector.window_ticks(PEER), 5);
    }

    #[test]
    fn the_window_comes_to_cover_long_silences_with_quiet_stretches_between() {
        let mut detector = detector(Pacing::Eager);
        let suspicions = (0..20).filter(|_| {
            let suspected = suspected_after(&mut detector, 400);
            for _ in 0..1200 {
                hear(&mut detector);
                detector.tick();
            }
            suspected
        });
        assert_eq!(suspicions.count(), 7);
    }

    #[test]
    fn a_slow_member_gives_its_peers_as_long_as_it_needs_itself() {
        let mut detector = detector(Pacing::Eager);
        detector.set_own_delay(3000);
        assert!(!suspected_after(&mut detector, 6000));
        detector.set_own_delay(0);
        assert!(suspected_after(&mut detector, 1));
    }

    #[test]
    fn a_peer_is_not_silent_while_a_long_frame_arrives() {
        let mut detector = detector(Pacing::Eager);
        for _ in 0..100 {
            assert!(!suspected_after(&mut detector, 5));
            detector.arriving(PEER);
        }
    }

    #[test]
    fn a_broken_connection_is_suspected_at_once_and_widens_nothing() {
        let mut detector = detector(Pacing::Eager);
        detector.connection_broke(PEER);
        assert!(suspected_after(&mut detector, 0));
        assert!(suspected_after(&mut detector, 50));
        hear(&mut detector);
        assert!(!suspected_after(&mut detector, 5));
        assert!(suspected_after(&mut detector, 1));
    }

    #[test]
    fn a_peer_that_talks_but_cannot_listen_is_suspected() {
        let mut detector = detector(Pacing::Eager);
        detector.heard(PEER, VotingState::Voting, [MemberId(3)].into_iter().collect());
        assert!(!suspected_after(&mut detector, 0));
        detector.heard(PEER, VotingState::Voting, [MemberId(1)].into_iter().collect());
        assert!(suspected_after(&mut detector, 0));
    }
}
