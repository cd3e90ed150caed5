//! Which peer a member takes its backlog from.
//!
//! All logs hold much the same entries, each in an order of its own. A member that has been away
//! would be sent its backlog once by every peer. So it asks one peer at a time, its *source*, and
//! has the others pause.
//!
//! The next source would begin where its own cursor stands and send much of the backlog again, so a
//! source is kept for as long as it can be. It copies in *passes*, each up to where its log ended
//! when the pass began. It is given up only if nothing arrives, or if a pass takes longer than the
//! one before, which shows that its link cannot keep up with its log.

use crate::{Config, Extension, MemberId, PerMember, extension::Demand};

/// Something of a source has to arrive within this many times the member's patience.
const REVIEW_PATIENCES: u64 = 3;

#[derive(Debug, Default)]
struct Candidate {
    /// Set while the peer and this member hear each other, if it heeds a [`Demand`].
    offer: Option<Offer>,
    /// Whether the peer sends its entries as they are written.
    is_followed: bool,
    /// How often it has failed as the source.
    failures: u32,
}

#[derive(Debug, Clone, Copy)]
struct Offer {
    log_end: u64,
    is_behind: bool,
    round_trip_ticks: u64,
}

#[derive(Debug, Clone, Copy)]
struct Source {
    peer: MemberId,
    review_at: u64,
    /// The cursor at the last review.
    copied: u64,
    /// Whether a part of a frame has arrived since.
    is_sending: bool,
    pass: Pass,
}

#[derive(Debug, Clone, Copy)]
struct Pass {
    began: u64,
    log_end: u64,
    /// How long the pass before took.
    previous_ticks: Option<u64>,
}

impl Source {
    /// Returns whether the source is worth keeping, now that its log ends at `log_end` and has been
    /// `copied` this far.
    fn review(&mut self, copied: u64, log_end: u64, now: u64, review_ticks: u64) -> bool {
        let pass_ticks = now - self.pass.began;
        if self.pass.previous_ticks.is_some_and(|ticks| pass_ticks > ticks.max(review_ticks)) {
            return false;
        }
        if copied >= self.pass.log_end {
            self.pass = Pass { began: now, log_end, previous_ticks: Some(pass_ticks) };
        }
        if now < self.review_at {
            return true;
        }
        self.review_at = now + review_ticks;
        let has_advanced = std::mem::replace(&mut self.copied, copied) < copied;
        std::mem::take(&mut self.is_sending) || has_advanced
    }
}

#[derive(Debug)]
pub(super) struct Sources {
    candidates: PerMember<Candidate>,
    source: Option<Source>,
    patience_ticks: u64,
}

impl Sources {
    pub fn new(config: &Config) -> Self {
        Self {
            candidates: config.membership().per_member(|_| Candidate::default()),
            source: None,
            patience_ticks: config.patience_ticks,
        }
    }

    /// Notes an extended frame of `peer`, after which its log has been `copied` this far.
    pub fn heard(&mut self, peer: MemberId, extension: &Extension, copied: u64, now: u64) {
        let Extension { log_end, is_behind, echo, .. } = *extension;
        let candidate = &mut self.candidates[peer];
        let offer = |echo| Offer { log_end, is_behind, round_trip_ticks: now.saturating_sub(echo) };
        candidate.offer = echo.map(offer);
        // A peer that is behind would pass on its own backlog as it copies that. A link that has a
        // long queue must not carry every entry once for each peer.
        let is_quick = candidate.offer.is_some_and(|it| it.round_trip_ticks <= self.patience_ticks);
        candidate.is_followed =
            (candidate.is_followed || copied >= log_end) && is_quick && !is_behind;
        if copied >= log_end || echo.is_none() {
            self.source.take_if(|source| source.peer == peer);
        }
    }

    /// Notes that a part of a frame of `peer` has arrived.
    pub fn arriving(&mut self, peer: MemberId) {
        if let Some(source) = self.source.as_mut().filter(|source| source.peer == peer) {
            source.is_sending = true;
        }
    }

    /// Notes that `peer` is no longer heard, and may have a backlog when it is back.
    pub fn lost(&mut self, peer: MemberId) {
        let candidate = &mut self.candidates[peer];
        (candidate.offer, candidate.is_followed) = (None, false);
        self.source.take_if(|source| source.peer == peer);
    }

    /// Forgets `peer`, which has a new directory.
    pub fn replaced(&mut self, peer: MemberId) {
        self.lost(peer);
        self.candidates[peer] = Candidate::default();
    }

    /// Picks a source if one is needed, or another if the last one does not do.
    pub fn choose(&mut self, copied: impl Fn(MemberId) -> u64, now: u64) {
        let pending = |peer, it: &Candidate| it.offer.filter(|offer| offer.log_end > copied(peer));
        let review_ticks = REVIEW_PATIENCES * self.patience_ticks;
        if let Some(source) = &mut self.source {
            let candidate = &mut self.candidates[source.peer];
            if let Some(offer) = pending(source.peer, candidate) {
                if source.review(copied(source.peer), offer.log_end, now, review_ticks) {
                    return;
                }
                candidate.failures = candidate.failures.saturating_add(1);
            }
        }
        let offers =
            self.candidates.iter().filter_map(|(peer, it)| Some((peer, it, pending(peer, it)?)));
        let best = offers
            .filter(|(_, it, _)| !it.is_followed)
            .min_by_key(|(_, it, offer)| (it.failures, offer.is_behind, offer.round_trip_ticks));
        self.source = best.map(|(peer, _, offer)| Source {
            peer,
            review_at: now + review_ticks,
            copied: copied(peer),
            is_sending: false,
            pass: Pass { began: now, log_end: offer.log_end, previous_ticks: None },
        });
        if self.source.is_none() {
            self.candidates.values_mut().for_each(|candidate| candidate.failures = 0);
        }
    }

    pub fn demand(&self, peer: MemberId) -> Demand {
        match self.source {
            Some(source) if source.peer == peer => Demand::Backlog,
            _ if self.candidates[peer].is_followed => Demand::Follow,
            _ => Demand::Pause,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sources that member 3 uses in two minutes, while both logs begin with 1,000 large entries of
    /// which 20 arrive in a second, and grow by 25 small ones, of which `small_rate` do.
    fn sources_used(small_rate: u64) -> Vec<u32> {
        let mut sources = Sources::new(&Config::new(MemberId(3), 3, 1, 1));
        let (mut copied, mut used) = ([0; 3], Vec::new());
        for now in (0..12_000).step_by(20) {
            let log_end = 1000 + now / 4;
            let extension = Extension { log_end, echo: Some(now), ..Extension::default() };
            for peer in [1, 2] {
                sources.heard(MemberId(peer), &extension, copied[peer as usize], now);
            }
            sources.choose(|peer| copied[peer.0 as usize], now);
            let Some(Source { peer, .. }) = sources.source else { break };
            let copied = &mut copied[peer.0 as usize];
            *copied += if *copied < 1000 { 4 } else { small_rate / 5 };
            if *copied > log_end {
                break;
            }
            used.extend(Some(peer.0).filter(|peer| used.last() != Some(peer)));
        }
        used
    }

    #[test]
    fn a_source_is_kept_while_its_log_grows_by_more_entries_than_arrive() {
        assert_eq!(sources_used(500), [1]);
    }

    #[test]
    fn a_source_whose_link_cannot_keep_up_with_its_log_is_replaced() {
        assert_eq!(sources_used(5), [1, 2]);
    }
}
