//! Which peers' logs a member takes in, and whether it is up to date.
//!
//! All logs hold much the same entries, each in an order of its own. A member that has been away
//! would be sent its backlog once by every peer. So it asks one peer at a time, its *source*, and
//! has the others pause. A member that holds the source's whole log also holds all that the source
//! had copied from the others, so it takes over the source's cursors and skips that much.

use crate::{Config, Extension, Ledger, MemberId, extension::Demand};

/// A source has to gain on its own log within this many times the member's patience.
const REVIEW_PATIENCES: u64 = 3;

/// What a member knows of one peer's log.
#[derive(Debug, Clone, Default)]
struct PeerLog {
    /// Set while the peer and this member hear each other, if it heeds a [`Demand`].
    offer: Option<Offer>,
    /// Whether the peer sends its entries as they are written.
    is_followed: bool,
    /// Where its log ended when it was first heard, or heard again.
    target: Option<u64>,
    /// Every gap in what it has sent is covered by a retirement up to this position.
    last_retirement: Option<u64>,
    /// The cursor that was last taken over from a source.
    adopted: u64,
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
    logs: Vec<PeerLog>,
    source: Option<Source>,
    is_up_to_date: bool,
    majority: usize,
    review_ticks: u64,
}

impl Sources {
    pub fn new(config: &Config) -> Self {
        Self {
            logs: vec![PeerLog::default(); config.member_count as usize],
            source: None,
            is_up_to_date: false,
            majority: config.majority(),
            review_ticks: REVIEW_PATIENCES * config.patience_ticks,
        }
    }

    /// Notes an extended frame of `peer`, after which its log has been `copied` this far.
    pub fn heard(&mut self, peer: MemberId, extension: &Extension, copied: u64, now: u64) {
        let Extension { log_end, is_behind, echo, .. } = *extension;
        let log = &mut self.logs[peer.index()];
        log.last_retirement = Some(extension.last_retirement);
        log.offer = echo.map(|echo| Offer {
            log_end,
            is_behind,
            round_trip_ticks: now.saturating_sub(echo),
        });
        // A peer that is behind would pass on its own backlog as it copies that.
        log.is_followed = (log.is_followed || copied >= log_end) && echo.is_some() && !is_behind;
        log.target = log.target.filter(|_| echo.is_some());
        if copied >= log_end || echo.is_none() {
            self.source.take_if(|source| source.peer == peer);
        }
    }

    /// Notes where the log of `peer`, which has joined, ends. Only the first word counts.
    pub fn set_target(&mut self, peer: MemberId, log_end: u64) {
        self.logs[peer.index()].target.get_or_insert(log_end);
    }

    /// Notes that a part of a frame of `peer` has arrived.
    pub fn arriving(&mut self, peer: MemberId) {
        if let Some(source) = self.source.as_mut().filter(|source| source.peer == peer) {
            source.is_sending = true;
        }
    }

    /// Notes that `peer` is no longer heard, and may have a backlog when it is back.
    pub fn lost(&mut self, peer: MemberId) {
        let log = &mut self.logs[peer.index()];
        (log.offer, log.is_followed, log.target) = (None, false, None);
        self.source.take_if(|source| source.peer == peer);
    }

    /// Forgets the log of `peer`, which has a new directory.
    pub fn replaced(&mut self, peer: MemberId) {
        self.lost(peer);
        self.logs[peer.index()] = PeerLog::default();
    }

    /// Notes that the cursor for `peer` has jumped to `copied`.
    pub fn adopted(&mut self, peer: MemberId, copied: u64) {
        self.logs[peer.index()].adopted = copied;
    }

    /// Picks a source if one is needed, or another if the last one does not do.
    pub fn choose(&mut self, ledger: &Ledger, now: u64) {
        let copied = |peer: MemberId| ledger.peers[peer.index()].copied;
        let lag = |peer, offer: Offer| offer.log_end.saturating_sub(copied(peer));
        if let Some(source) = self.source {
            let log = &mut self.logs[source.peer.index()];
            let lag = log.offer.map_or(0, |offer| lag(source.peer, offer));
            if lag > 0 && now < source.review_at {
                return;
            }
            let is_in_one_frame = source.is_sending && copied(source.peer) == source.copied;
            if lag > 0 && (lag < source.lag || is_in_one_frame) {
                return self.begin(source.peer, copied(source.peer), lag, now);
            }
            log.failures = log.failures.saturating_add((lag > 0).into());
            self.source = None;
        }
        let logs = MemberId::all(self.logs.len() as u32).zip(&self.logs);
        let offers = logs.filter_map(|(peer, log)| Some((peer, log, log.offer?)));
        let best = offers
            .filter(|(peer, log, offer)| !log.is_followed && lag(*peer, *offer) > 0)
            .min_by_key(|(_, log, offer)| (log.failures, offer.is_behind, offer.round_trip_ticks));
        match best {
            Some((peer, _, offer)) => self.begin(peer, copied(peer), lag(peer, offer), now),
            None => self.logs.iter_mut().for_each(|log| log.failures = 0),
        }
    }

    fn begin(&mut self, peer: MemberId, copied: u64, lag: u64, now: u64) {
        let review_at = now + self.review_ticks;
        self.source = Some(Source { peer, review_at, copied, lag, is_sending: false });
    }

    /// What to ask of `peer` in a frame that shows it the cursor in `durable`.
    pub fn demand(&self, peer: MemberId, durable: &Ledger) -> Demand {
        let log = &self.logs[peer.index()];
        match self.source {
            // The peer would begin at the old cursor.
            _ if durable.peers[peer.index()].copied < log.adopted => Demand::Pause,
            Some(source) if source.peer == peer => Demand::Backlog,
            _ if log.is_followed => Demand::Follow,
            _ => Demand::Pause,
        }
    }

    /// Whether a cursor into `peer`'s log is past the retirements that explain its gaps, so that
    /// another member may take it over.
    pub fn may_pass_on(&self, peer: MemberId, copied: u64) -> bool {
        self.logs[peer.index()].last_retirement.is_some_and(|position| position <= copied)
    }

    /// Works out whether the disk has all that a majority had when this member found one.
    pub fn review(&mut self, has_majority: bool, durable: &Ledger) {
        self.is_up_to_date =
            has_majority && (self.is_up_to_date || self.reached(durable) + 1 >= self.majority);
    }

    fn reached(&self, durable: &Ledger) -> usize {
        let logs = self.logs.iter().zip(&durable.peers);
        logs.filter(|(log, record)| log.target.is_some_and(|end| end <= record.copied)).count()
    }

    pub fn is_up_to_date(&self) -> bool {
        self.is_up_to_date
    }
}
