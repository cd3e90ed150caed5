//! Passing the log on until a peer has all of it. What the peer lacks is one cursor into the log.

use std::collections::VecDeque;

use super::log::{Durable, Guarded, Log};
use crate::{
    Config, EntryPayload, LogReadError, MemberId, MemberSet, StoredLog, extension::Demand,
    frame::LogRange, pacing::Resend, store::Urgency,
};

/// What an entry costs of the window beyond its bytes. It stands for the recipient's look-up, and
/// keeps a backlog of small entries from holding up the algorithm's messages behind it.
const WINDOW_OVERHEAD_BYTES: usize = 384;

/// So many ranges of a backlog may always be under way: one on the link while one is stored.
const MIN_BACKLOG_RANGES: usize = 2;

/// One range passes over up to this many frames' worth of entries that the peer already has.
const MAX_SKIPPED_PAGES: usize = 8;

#[derive(Debug, Clone, Copy)]
struct Settings {
    peer: MemberId,
    frame_bytes: usize,
    window_bytes: usize,
    resend: Resend,
    resend_after_ticks: u64,
    /// A backlog is sent no faster than the peer confirms it within this time.
    max_delay_ticks: u64,
}

/// A range that has been sent.
#[derive(Debug)]
struct Unconfirmed {
    through: u64,
    cost: usize,
    sent_at: u64,
}

/// This member's log on its way to one peer.
#[derive(Debug)]
pub(crate) struct LogSender {
    settings: Settings,
    /// How far the peer has the log on disk. Unknown until it says.
    confirmed: Option<u64>,
    demand: Demand,
    /// How many more ranges of a backlog the link has shown that it can carry without a queue.
    extra_ranges: usize,
    sent: u64,
    in_flight: VecDeque<Unconfirmed>,
    in_flight_bytes: usize,
    waiting_since: u64,
    /// How long the peer took to confirm a range, the last time that it did.
    last_delay_ticks: u64,
    /// The position up to which the log should not wait for a tick.
    urgent_through: u64,
    /// Entries to send ahead of the log, for a peer that is behind.
    answers: VecDeque<Guarded>,
    answer_bytes: usize,
}

impl LogSender {
    pub fn new(peer: MemberId, config: &Config) -> Self {
        Self {
            settings: Settings {
                peer,
                frame_bytes: config.frame_bytes,
                window_bytes: config.window_bytes,
                resend: config.pacing.policy().resend,
                resend_after_ticks: config.resend_after_ticks,
                max_delay_ticks: config.patience_ticks / 2,
            },
            confirmed: None,
            demand: Demand::Follow,
            extra_ranges: 0,
            sent: 0,
            in_flight: VecDeque::new(),
            in_flight_bytes: 0,
            waiting_since: 0,
            last_delay_ticks: 0,
            urgent_through: 0,
            answers: VecDeque::new(),
            answer_bytes: 0,
        }
    }

    /// Starts again on a new connection. A peer that can say what it wants has yet to.
    pub fn reconnect(&mut self, states_demand: bool) {
        self.rewind();
        self.demand = if states_demand { Demand::Pause } else { Demand::Follow };
    }

    /// Treats all that is unconfirmed as lost.
    fn rewind(&mut self) {
        self.sent = self.confirmed_position();
        self.in_flight.clear();
        self.in_flight_bytes = 0;
    }

    /// Takes the peer's word on how far it has `copied` the log. Returns whether that is further.
    pub fn handle_cursor(&mut self, copied: u64, demand: Demand, now: u64, log: &Log) -> bool {
        if std::mem::replace(&mut self.demand, demand) != demand && demand == Demand::Backlog {
            (self.urgent_through, self.extra_ranges) = (log.durable_position(), 0);
        }
        let copied = copied.min(log.durable_position());
        if self.has_confirmed(copied) {
            return false;
        }
        (self.confirmed, self.sent, self.waiting_since) =
            (Some(copied), self.sent.max(copied), now);
        if let Some(oldest) = self.in_flight.front() {
            self.last_delay_ticks = now - oldest.sent_at;
            // A longer queue would not speed up the backlog, and would hold up all else.
            self.extra_ranges = match self.last_delay_ticks <= self.settings.max_delay_ticks {
                true => (self.extra_ranges + 1).min(self.in_flight.len()),
                false => self.extra_ranges.saturating_sub(1),
            };
        }
        while let Some(&Unconfirmed { cost, .. }) =
            self.in_flight.front().filter(|range| range.through <= copied)
        {
            self.in_flight.pop_front();
            self.in_flight_bytes -= cost;
        }
        assert_eq!(self.in_flight.is_empty(), self.in_flight_bytes == 0, "every range has a cost");
        true
    }

    /// Gets `entry` to the peer as soon as it is on disk, because a client waits there.
    pub fn expedite(&mut self, entry: Guarded, log: &Log) -> Urgency {
        let urgency = if log.is_synced(&entry) { Urgency::Never } else { Urgency::Now };
        let (durable_position, window_bytes) = (log.durable_position(), self.settings.window_bytes);
        let position = entry.position().unwrap_or(durable_position);
        // If the peer lacks more entries than this, the log would reach it too late.
        let max_backlog = (window_bytes / (4 * WINDOW_OVERHEAD_BYTES)) as u64;
        if self.has_room(durable_position.max(position))
            && durable_position - self.sent <= max_backlog
        {
            self.urgent_through = self.urgent_through.max(position);
        } else if self.answer_bytes < window_bytes {
            // An answer that does not fit, or that is lost, still comes with the log.
            self.answer_bytes += entry.size_bytes();
            self.answers.push_back(entry);
        }
        urgency
    }

    /// Sends again what the peer has left unconfirmed since before the tick `overdue_before`.
    pub fn tick(&mut self, now: u64, overdue_before: u64, is_present: bool) {
        let Some(oldest) = self.in_flight.front() else { return };
        let is_lost = oldest.sent_at < overdue_before
            && now - self.waiting_since >= self.settings.resend_after_ticks;
        let repeats = match self.settings.resend {
            Resend::AfterTimeout => is_lost && is_present,
            // Like the top of a buffer, a short log goes out on every tick until it is confirmed.
            Resend::EveryTick => is_lost || self.in_flight_bytes < self.settings.frame_bytes / 16,
        };
        if repeats {
            self.rewind();
        }
    }

    /// Whether the next range of a log that ends at `end` may go out.
    fn has_room(&self, end: u64) -> bool {
        let Some(confirmed) = self.confirmed else { return false };
        let is_wanted = match self.demand {
            Demand::Follow => true,
            // One entry is no backlog.
            Demand::Pause => end.saturating_sub(confirmed) <= 1,
            Demand::Backlog => self.in_flight.len() < MIN_BACKLOG_RANGES + self.extra_ranges,
        };
        is_wanted && self.in_flight_bytes < self.settings.window_bytes
    }

    /// Whether there is something that should not wait for a tick.
    pub fn is_urgent(&self, log: &Log) -> bool {
        let end = log.durable_position();
        (self.sent < self.urgent_through.min(end) && self.has_room(end))
            || self.answers.front().is_some_and(|answer| log.is_synced(answer))
    }

    pub fn take_answers(&mut self, log: &Log) -> Vec<EntryPayload> {
        let (mut answers, mut size_bytes) = (Vec::new(), 0);
        while size_bytes < self.settings.frame_bytes {
            match self.answers.pop_front().map(|answer| log.release_to_peer(answer)) {
                Some(Ok(answer)) => {
                    size_bytes += answer.payload().size_bytes();
                    answers.push(answer.into_payload());
                }
                Some(Err(unsynced)) => {
                    self.answers.push_front(unsynced);
                    break;
                }
                None => break,
            }
        }
        self.answer_bytes -= size_bytes;
        answers
    }

    /// Takes the next range of the synced log. The holders of the entries up to `recorded_at` may
    /// mean a former directory of the peer.
    pub fn take_range(
        &mut self,
        now: u64,
        recorded_at: u64,
        log: &Log,
        stored: &dyn StoredLog,
    ) -> Result<Option<LogRange>, LogReadError> {
        let (after, end) = (self.sent, log.durable_position());
        assert!(self.confirmed_position() <= after && after <= end, "only the synced log is sent");
        if after == end || !self.has_room(end) {
            return Ok(None);
        }
        let Settings { peer, frame_bytes, .. } = self.settings;
        let (mut entries, mut read_count, mut through) = (Vec::new(), 0, after);
        for _ in 0..MAX_SKIPPED_PAGES {
            let is_lacking = |position, holders: MemberSet| {
                read_count += 1;
                position <= recorded_at || !holders.contains(peer)
            };
            let take = |entry: Durable| entries.push(entry.into_payload());
            through = log.read(through, frame_bytes, stored, is_lacking, take)?;
            if through >= end || !entries.is_empty() {
                break;
            }
        }
        let costs = entries.iter().map(|entry| entry.size_bytes() + WINDOW_OVERHEAD_BYTES);
        // Entries that are skipped still had to be read, so they cost a little too.
        let cost = 1 + costs.sum::<usize>() + read_count * (WINDOW_OVERHEAD_BYTES / 4);
        if self.in_flight.is_empty() {
            self.waiting_since = now;
        }
        self.in_flight.push_back(Unconfirmed { through, cost, sent_at: now });
        self.in_flight_bytes += cost;
        self.sent = through;
        if through < end {
            self.urgent_through = self.urgent_through.max(end);
        }
        Ok(Some(LogRange { after, through, facts: entries }))
    }

    /// How long the peer takes to hear, store and answer. It shows that even while it is left out
    /// of instances.
    pub fn delay_ticks(&self, now: u64) -> u64 {
        self.last_delay_ticks.max(self.in_flight.front().map_or(0, |range| now - range.sent_at))
    }

    /// Whether the peer has said that it has the log up to `position` on disk.
    pub fn has_confirmed(&self, position: u64) -> bool {
        self.confirmed >= Some(position)
    }

    /// Whether the log up to `position` is at the peer or on its way.
    pub fn has_sent(&self, position: u64) -> bool {
        self.sent >= position
    }

    /// How far the peer is known to have the log on disk.
    pub fn confirmed_position(&self) -> u64 {
        self.confirmed.unwrap_or(0)
    }

    /// Whether the peer is catching up from this member.
    pub fn is_source(&self) -> bool {
        self.demand == Demand::Backlog
    }

    /// Whether more than the newest range or the newest answer reaches past the window.
    pub fn is_overfull(&self) -> bool {
        let range_bytes = self.in_flight.back().map_or(0, |range| range.cost);
        let answer_bytes = self.answers.back().map_or(0, Guarded::size_bytes);
        (self.in_flight_bytes - range_bytes).max(self.answer_bytes - answer_bytes)
            > self.settings.window_bytes
    }
}
