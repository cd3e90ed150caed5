//! Passing facts on until every peer has them. What a peer lacks is one cursor into the log.

use std::collections::VecDeque;

use super::{Halt, Member, Urgency};
use crate::{
    Archive, Extension, Fact, Fault, Frame, LogEntry, LogPage, MemberId, MemberSet, Pacing,
    Standing,
    extension::{Cursors, Demand},
    frame::Span,
};

/// What a fact costs of the window beyond its bytes. It stands for the recipient's look-up, and
/// keeps a backlog of small facts from holding up the parcels behind it.
const WINDOW_OVERHEAD_BYTES: usize = 384;

/// So many spans of a backlog may always be under way: one on the link while one is stored.
const MIN_BACKLOG_SPANS: usize = 2;

/// One span passes over up to this many frames' worth of entries that the peer already has.
const MAX_SKIPPED_PAGES: usize = 8;

/// A peer that lacks more entries than this is behind: the log would reach it too late.
fn backlog_limit(window_bytes: usize) -> u64 {
    (window_bytes / (4 * WINDOW_OVERHEAD_BYTES)) as u64
}

/// This member's log on its way to one peer.
#[derive(Debug, Default)]
pub(super) struct Stream {
    /// How far the peer has the log on disk. Unknown until it says.
    pub confirmed: Option<u64>,
    demand: Demand,
    /// How many more spans of a backlog the link has shown that it can carry without a queue.
    extra_spans: usize,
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

    /// Starts again on a new connection. A peer that can say what it wants has yet to.
    pub fn reconnect(&mut self, states_demand: bool) {
        self.rewind();
        self.demand = if states_demand { Demand::Pause } else { Demand::Follow };
    }

    /// Whether the next span of a log that ends at `head` may go out.
    fn has_room(&self, head: u64, window_bytes: usize) -> bool {
        let is_wanted = match self.demand {
            Demand::Follow => true,
            // One entry is no backlog.
            Demand::Pause => head.saturating_sub(self.confirmed.unwrap_or(0)) <= 1,
            Demand::Backlog => self.in_flight.len() < MIN_BACKLOG_SPANS + self.extra_spans,
        };
        is_wanted && self.confirmed.is_some() && self.in_flight_bytes < window_bytes
    }
}

impl Member {
    /// Copies a stretch of a peer's log.
    pub(super) fn handle_span(
        &mut self,
        sender: MemberId,
        span: Span,
        cursors: &[Cursors],
        archive: &dyn Archive,
    ) {
        let tip = self.log.tip();
        let is_backlog =
            span.facts.iter().map(Fact::size_bytes).sum::<usize>() >= self.config.frame_bytes;
        for fact in span.facts {
            self.learn(fact, sender, archive);
        }
        // Otherwise a member that catches up would send its backlog on to the other peers.
        let holders = cursors.iter().filter(|it| self.heeds(it) && it.confirmed >= span.through);
        let holders: MemberSet = holders.map(|cursors| cursors.member).collect();
        if !holders.is_empty() {
            self.log.add_holders(tip, holders);
        }
        // The cursor reaches the disk in the same batch as the facts, or a later one.
        let copied = &mut self.ledger.peers[sender.index()].copied;
        if (span.after..span.through).contains(copied) {
            *copied = span.through;
            self.need_write(if is_backlog { Urgency::Now } else { Urgency::NextTick });
        }
    }

    /// Whether `cursors` speak of the directory that this member knows that peer by.
    fn heeds(&self, cursors: &Cursors) -> bool {
        self.config.is_peer(cursors.member)
            && self.ledger.peers[cursors.member.index()].identity == Some(cursors.identity)
    }

    /// Notes how long `sender`'s log is, and takes over its cursors once all of that is copied.
    pub(super) fn handle_log_end(&mut self, sender: MemberId, extension: &Extension) {
        let copied = self.ledger.peers[sender.index()].copied;
        self.sources.heard(sender, extension, copied, self.now);
        if copied < extension.log_end && !self.config.has(Fault::AdoptsCursorsEarly) {
            return;
        }
        for cursors in &extension.cursors {
            let peer = cursors.member;
            if self.heeds(cursors) && self.ledger.peers[peer.index()].copied < cursors.copied {
                self.ledger.peers[peer.index()].copied = cursors.copied;
                self.sources.adopted(peer, cursors.copied);
                self.need_write(Urgency::Now);
            }
        }
    }

    /// Where the log of a peer that sends no extension seems to end. Such a peer sends full spans
    /// until it gets there, as long as it hears them confirmed.
    pub(super) fn guess_log_end(&self, sender: MemberId, frame: &Frame) -> Option<u64> {
        let Some(span) = &frame.body.span else {
            let copied = self.durable.peers[sender.index()].copied;
            let has_heard_cursor = frame.seen == Some(self.durable.lineage.latest())
                && !frame.suspects.contains(self.config.id)
                && copied == self.ledger.peers[sender.index()].copied;
            return has_heard_cursor.then_some(copied);
        };
        let size_bytes: usize = span.facts.iter().map(Fact::size_bytes).sum();
        (size_bytes < self.config.frame_bytes / 2).then_some(span.through)
    }

    /// How this member stands with the others, if `peer` is catching up from it.
    pub(super) fn cursors_for(&self, peer: MemberId) -> Vec<Cursors> {
        if self.links[peer.index()].stream.demand != Demand::Backlog {
            return Vec::new();
        }
        let cursors = |member: MemberId| {
            let record = &self.durable.peers[member.index()];
            let identity = self.ledger.peers[member.index()].identity;
            // Swept decisions leave gaps, so a cursor is worth passing on only from beyond them.
            let confirmed = self.links[member.index()].stream.confirmed;
            let confirmed = confirmed.filter(|at| *at >= self.durable.last_retirement);
            let copied = Some(record.copied).filter(|at| self.sources.may_pass_on(member, *at));
            Some(Cursors {
                member,
                identity: identity.filter(|_| identity == record.identity)?,
                copied: copied.unwrap_or(0),
                confirmed: confirmed.unwrap_or(0),
            })
        };
        self.config.peers().filter(|member| *member != peer).filter_map(cursors).collect()
    }

    pub(super) fn tick_sources(&mut self) {
        let present = self.detector.present();
        let absent = self.config.peers().filter(|peer| !present.contains(*peer));
        absent.for_each(|peer| self.sources.lost(peer));
        self.sources.choose(&self.ledger, self.now);
        self.review_sources();
    }

    pub(super) fn review_sources(&mut self) {
        self.sources.review(self.has_majority(), &self.durable);
    }

    /// Whether the member reaches a majority, but has yet to copy what that had when the member
    /// started or was last cut off.
    pub fn is_catching_up(&self) -> bool {
        !self.sources.is_up_to_date() && self.standing() == Standing::Voting && self.has_majority()
    }

    pub(super) fn handle_cursor(&mut self, sender: MemberId, copied: u64, demand: Demand) {
        let stream = &mut self.links[sender.index()].stream;
        if std::mem::replace(&mut stream.demand, demand) != demand && demand == Demand::Backlog {
            (stream.urgent_through, stream.extra_spans) = (self.durable.log_head, 0);
        }
        let copied = copied.min(self.durable.log_head);
        if stream.confirmed.is_some_and(|confirmed| confirmed >= copied) {
            return;
        }
        stream.confirmed = Some(copied);
        stream.sent = stream.sent.max(copied);
        stream.waiting_since = self.now;
        if let Some(oldest) = stream.in_flight.front() {
            stream.last_delay_ticks = self.now - oldest.sent_at;
            // A longer queue would not speed up the backlog, and would hold up all else.
            stream.extra_spans = match stream.last_delay_ticks <= self.config.patience_ticks / 2 {
                true => (stream.extra_spans + 1).min(stream.in_flight.len()),
                false => stream.extra_spans.saturating_sub(1),
            };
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
        if stream.has_room(self.durable.log_head.max(entry.position), window_bytes)
            && backlog <= backlog_limit(window_bytes)
        {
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
        let link = &mut self.links[peer.index()];
        let (stream, overdue_before) =
            (&mut link.stream, link.resend_timer.overdue_before(self.now));
        let is_lost = stream.in_flight.front().is_some_and(|span| span.sent_at < overdue_before)
            && self.now - stream.waiting_since >= self.config.resend_after_ticks;
        let is_overdue = match self.config.pacing {
            _ if is_lost => true,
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
        (is_urgent && stream.has_room(head, self.config.window_bytes))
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
        if after >= head || !stream.has_room(head, self.config.window_bytes) {
            return None;
        }
        let recorded_at = self.durable.peers[peer.index()].recorded_at;
        let (mut facts, mut cost, mut through) = (Vec::new(), 1, after);
        for _ in 0..MAX_SKIPPED_PAGES {
            let mut take = |entry: &LogEntry| {
                // Entries that are skipped still had to be read, so they cost a little too.
                cost += WINDOW_OVERHEAD_BYTES / 4;
                if entry.position <= recorded_at || !entry.holders.contains(peer) {
                    cost += entry.fact.size_bytes() + WINDOW_OVERHEAD_BYTES;
                    facts.push(entry.fact.clone());
                }
            };
            through = match self.log.after(through) {
                Some(entries) => LogPage::walk(entries, head, max_bytes, take),
                None => match archive.log(through, head, max_bytes) {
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
            if through >= head || !facts.is_empty() {
                break;
            }
        }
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
