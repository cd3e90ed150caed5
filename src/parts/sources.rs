//! Which peer a member takes its backlog from.
//!
//! All logs hold much the same entries, each in an order of its own. A member that has been away
//! would be sent its backlog once by every peer. So it asks one peer at a time, its *source*, and
//! has the others pause.

use crate::{Config, Extension, MemberId, PerMember, extension::Demand};

/// A source has to gain on its own log within this many times the member's patience.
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
    /// The cursor and the lag at the last review.
    copied: u64,
    lag: u64,
    /// Whether a part of a frame has arrived since.
    is_sending: bool,
}

#[derive(Debug)]
pub(super) struct Sources {
    candidates: PerMember<Candidate>,
    source: Option<Source>,
    review_ticks: u64,
}

impl Sources {
    pub fn new(config: &Config) -> Self {
        Self {
            candidates: config.membership().per_member(|_| Candidate::default()),
            source: None,
            review_ticks: REVIEW_PATIENCES * config.patience_ticks,
        }
    }

    /// Notes an extended frame of `peer`, after which its log has been `copied` this far.
    pub fn heard(&mut self, peer: MemberId, extension: &Extension, copied: u64, now: u64) {
        let Extension { log_end, is_behind, echo, .. } = *extension;
        let candidate = &mut self.candidates[peer];
        let offer = |echo| Offer { log_end, is_behind, round_trip_ticks: now.saturating_sub(echo) };
        candidate.offer = echo.map(offer);
        // A peer that is behind would pass on its own backlog as it copies that.
        candidate.is_followed =
            (candidate.is_followed || copied >= log_end) && echo.is_some() && !is_behind;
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
        let lag = |peer, offer: Offer| offer.log_end.saturating_sub(copied(peer));
        if let Some(source) = self.source {
            let candidate = &mut self.candidates[source.peer];
            let lag = candidate.offer.map_or(0, |offer| lag(source.peer, offer));
            if lag > 0 && now < source.review_at {
                return;
            }
            let is_in_one_frame = source.is_sending && copied(source.peer) == source.copied;
            if lag > 0 && (lag < source.lag || is_in_one_frame) {
                return self.begin(source.peer, copied(source.peer), lag, now);
            }
            candidate.failures = candidate.failures.saturating_add((lag > 0).into());
            self.source = None;
        }
        let offers = self.candidates.iter().filter_map(|(peer, it)| Some((peer, it, it.offer?)));
        let best = offers
            .filter(|(peer, it, offer)| !it.is_followed && lag(*peer, *offer) > 0)
            .min_by_key(|(_, it, offer)| (it.failures, offer.is_behind, offer.round_trip_ticks));
        match best.map(|(peer, _, offer)| (peer, offer)) {
            Some((peer, offer)) => self.begin(peer, copied(peer), lag(peer, offer), now),
            None => self.candidates.values_mut().for_each(|candidate| candidate.failures = 0),
        }
    }

    fn begin(&mut self, peer: MemberId, copied: u64, lag: u64, now: u64) {
        assert!(lag > 0, "a source has something to send");
        let review_at = now + self.review_ticks;
        self.source = Some(Source { peer, review_at, copied, lag, is_sending: false });
    }

    pub fn demand(&self, peer: MemberId) -> Demand {
        match self.source {
            Some(source) if source.peer == peer => Demand::Backlog,
            _ if self.candidates[peer].is_followed => Demand::Follow,
            _ => Demand::Pause,
        }
    }
}
