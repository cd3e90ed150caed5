//! Passing facts on until every peer has them. What a peer lacks is one cursor into the log.

use std::collections::VecDeque;

use super::{Halt, Member, Urgency};
use crate::{Archive, Fact, LogEntry, LogPage, MemberId, Pacing, frame::Span};

/// What a fact costs of the window beyond its bytes. It stands for the recipient's look-up, and
/// keeps a backlog of small facts from holding up the parcels behind it.
const WINDOW_OVERHEAD_BYTES: usize = 384;

/// A peer that lacks more entries than this is behind: the log would reach it too late.
fn backlog_limit(window_bytes: usize) -> u64 {
    (window_bytes / (4 * WINDOW_OVERHEAD_BYTES)) as u64
}

/// This member's log on its way to one peer.
#[derive(Debug, Default)]
pub(super) struct Stream {
    /// How far the peer has the log on disk. Unknown until it says.
    pub confirmed: Option<u64>,
    sent: u64,
    in_flight: VecDeque<Unconfirmed>,
    in_flight_bytes: usize,
    waiting_since: u64,
    /// How long the peer took to confirm a span, the last time that it did.
    last_delay_ticks: u64,
    /// The position up to which the log should not wait for a tick.
    urgent_through: u64,
    /// Facts to send ahead of the log, for a peer that is behind.
    answers: VecDeque<LogEntry>,
    answer_bytes: usize,
}

/// A span that has been sent.
#[derive(Debug)]
struct Unconfirmed {
    through: u64,
    cost: usize,
    sent_at: u64,
}

impl Stream {
    /// How long the peer takes to hear, store and answer. Every peer shows that, also a spare.
    pub fn delay_ticks(&self, now: u64) -> u64 {
        self.last_delay_ticks.max(self.in_flight.front().map_or(0, |span| now - span.sent_at))
    }

    /// Treats all that is unconfirmed as lost.
    pub fn rewind(&mut self) {
        self.sent = self.confirmed.unwrap_or(0);
        self.in_flight.clear();
        self.in_flight_bytes = 0;
    }

    /// Whether only the newest span and the newest answer reach past the window.
    pub fn keeps(&self, window_bytes: usize) -> bool {
        let span_bytes = self.in_flight.back().map_or(0, |span| span.cost);
        let answer_bytes = self.answers.back().map_or(0, |answer| answer.fact.size_bytes());
        self.in_flight_bytes - span_bytes <= window_bytes
            && self.answer_bytes - answer_bytes <= window_bytes
    }

    /// Whether the peer has the log up to `head` on disk.
    pub fn is_confirmed(&self, head: u64) -> bool {
        self.confirmed >= Some(head)
    }

    fn has_room(&self, window_bytes: usize) -> bool {
        self.confirmed.is_some() && self.in_flight_bytes < window_bytes
    }
}

impl Member {
    /// Copies a stretch of a peer's log.
    pub(super) fn handle_span(&mut self, sender: MemberId, span: Span, archive: &dyn Archive) {
        let is_backlog =
            span.facts.iter().map(Fact::size_bytes).sum::<usize>() >= self.config.frame_bytes;
        for fact in span.facts {
            self.learn(fact, sender, archive);
        }
        // The cursor reaches the disk in the same batch as the facts, or a later one.
        let copied = &mut self.ledger.peers[sender.index()].copied;
        if (span.after..span.through).contains(copied) {
            *copied = span.through;
            self.need_write(if is_backlog { Urgency::Now } else { Urgency::NextTick });
        }
    }

    pub(super) fn handle_cursor(&mut self, sender: MemberId, copied: u64) {
        let stream = &mut self.links[sender.index()].stream;
        let copied = copied.min(self.durable.log_head);
        if stream.confirmed.is_some_and(|confirmed| confirmed >= copied) {
            return;
        }
        stream.confirmed = Some(copied);
        stream.sent = stream.sent.max(copied);
        stream.waiting_since = self.now;
        if let Some(oldest) = stream.in_flight.front() {
            stream.last_delay_ticks = self.now - oldest.sent_at;
        }
        while let Some(&Unconfirmed { cost, .. }) =
            stream.in_flight.front().filter(|span| span.through <= copied)
        {
            stream.in_flight.pop_front();
            stream.in_flight_bytes -= cost;
        }
        self.settle_retirements();
    }

    /// Forgets what is on disk and unlikely to be needed. A short log stays in the processor's cache.
    pub(super) fn trim_log(&mut self) {
        let (head, recent_bytes) = (self.durable.log_head, self.config.recent_bytes);
        self.log.trim(head, recent_bytes);
        // A peer passes a fact on no later than it confirms it, so few copies of these will follow.
        let present = self.detector.present();
        let confirmed = present.iter().map(|peer| self.links[peer.index()].stream.confirmed);
        let everywhere = confirmed.min().map_or(head, Option::unwrap_or_default);
        self.log.trim(everywhere, recent_bytes / 16);
    }

    /// Gets `entry` to `peer` as soon as it is on disk, because a client waits there.
    pub(super) fn hasten(&mut self, peer: MemberId, entry: &LogEntry) {
        let (stream, window_bytes) =
            (&mut self.links[peer.index()].stream, self.config.window_bytes);
        let backlog = self.durable.log_head.saturating_sub(stream.sent);
        if stream.has_room(window_bytes) && backlog <= backlog_limit(window_bytes) {
            let position = if entry.position == 0 { self.durable.log_head } else { entry.position };
            stream.urgent_through = stream.urgent_through.max(position);
        } else if stream.answer_bytes < window_bytes {
            // An answer that does not fit, or that is lost, still comes with the log.
            stream.answer_bytes += entry.fact.size_bytes();
            stream.answers.push_back(entry.clone());
        }
        if entry.position > self.durable.log_head {
            self.need_write(Urgency::Now);
        }
    }

    pub(super) fn tick_catch_up(&mut self, peer: MemberId) {
        let stream = &mut self.links[peer.index()].stream;
        let is_overdue = match self.config.pacing {
            _ if self.now - stream.waiting_since >= self.config.resend_after_ticks => true,
            Pacing::Eager => false,
            // Like the top of a buffer, a short log goes out on every tick until it is confirmed.
            Pacing::Lockstep => stream.in_flight_bytes < self.config.frame_bytes / 16,
        };
        let may_hear =
            self.config.pacing == Pacing::Lockstep || self.detector.present().contains(peer);
        if is_overdue && may_hear && !stream.in_flight.is_empty() {
            stream.rewind();
        }
    }

    /// Whether the stream has something that should not wait for a tick.
    pub(super) fn has_urgent_facts(&self, peer: MemberId) -> bool {
        let (stream, head) = (&self.links[peer.index()].stream, self.durable.log_head);
        let is_urgent = stream.sent < stream.urgent_through.min(head);
        (is_urgent && stream.has_room(self.config.window_bytes))
            || stream.answers.front().is_some_and(|answer| answer.position <= head)
    }

    pub(super) fn take_answers(&mut self, peer: MemberId) -> Vec<Fact> {
        let stream = &mut self.links[peer.index()].stream;
        let (mut answers, mut size_bytes) = (Vec::new(), 0);
        while size_bytes < self.config.frame_bytes
            && stream.answers.front().is_some_and(|answer| answer.position <= self.durable.log_head)
        {
            answers.extend(stream.answers.pop_front().map(|answer| answer.fact));
            size_bytes += answers.last().map_or(0, Fact::size_bytes);
        }
        stream.answer_bytes -= size_bytes;
        answers
    }

    /// Takes the next stretch of the synced log.
    pub(super) fn take_span(&mut self, peer: MemberId, archive: &dyn Archive) -> Option<Span> {
        let stream = &mut self.links[peer.index()].stream;
        let (after, head, max_bytes) =
            (stream.sent, self.durable.log_head, self.config.frame_bytes);
        if after >= head || !stream.has_room(self.config.window_bytes) {
            return None;
        }
        let recorded_at = self.durable.peers[peer.index()].recorded_at;
        let (mut facts, mut cost) = (Vec::new(), 1);
        let mut take = |entry: &LogEntry| {
            // Entries that are skipped still had to be read, so they cost a little too.
            cost += WINDOW_OVERHEAD_BYTES / 4;
            if entry.position <= recorded_at || !entry.holders.contains(peer) {
                cost += entry.fact.size_bytes() + WINDOW_OVERHEAD_BYTES;
                facts.push(entry.fact.clone());
            }
        };
        let through = match self.log.after(after) {
            Some(entries) => LogPage::walk(entries, head, max_bytes, take),
            None => match archive.log(after, head, max_bytes) {
                Ok(page) => {
                    page.entries.iter().for_each(&mut take);
                    page.through
                }
                Err(error) => {
                    self.halt.get_or_insert(Halt::Archive(error));
                    return None;
                }
            },
        };
        if stream.in_flight.is_empty() {
            stream.waiting_since = self.now;
        }
        stream.in_flight.push_back(Unconfirmed { through, cost, sent_at: self.now });
        stream.in_flight_bytes += cost;
        stream.sent = through;
        if through < head {
            stream.urgent_through = stream.urgent_through.max(head);
        }
        Some(Span { after, through, facts })
    }
}
