//! Everything is bounded: the limit that each queue keeps, for the simulator to check.

use super::Member;

impl Member {
    /// What the member holds more of than its configuration allows, if anything.
    pub(crate) fn overfull_queue(&self) -> Option<&'static str> {
        let config = &self.config;
        let open = config.capacity.open_instances.saturating_mul(config.member_count as usize);
        let waiters = config.capacity.waiters;
        // Queues shed what is closed or cancelled only once it is more than half of them.
        let fits = |length: usize, live: usize| length <= live.saturating_mul(2).saturating_add(65);
        let queues = [&self.ready, &self.deferred, &self.young, &self.dirty];
        let is_synced = self.durable.log_head == self.ledger.log_head;
        if self.instances.len() > open || self.parked.len() > self.instances.len() {
            Some("open instances")
        } else if self.waiters.len() + self.retiring.len() > waiters {
            Some("waiters")
        } else if self.reads.len() > self.waiters.len() {
            Some("reads")
        } else if is_synced && self.log.size_bytes() > config.recent_bytes {
            Some("log entries")
        } else if !queues.iter().all(|queue| fits(queue.len(), open)) {
            Some("queued instances")
        } else if !self.links.iter().all(|link| {
            fits(link.parcels.len().max(link.resends.len()), open)
                && fits(link.questions.len(), waiters)
                && link.stream.keeps(config.window_bytes)
        }) {
            Some("things to send")
        } else {
            None
        }
    }
}
