//! Writes, out and back.

use super::Member;
use crate::{
    HardState, Identity, Notice, Synced, Write,
    inspection::TraceEvent,
    parts::Released,
    wrapper::{Effects, InstanceKey},
};

impl Member {
    /// The next write, if there is something to store and none is in flight.
    pub fn poll_write(&mut self) -> Option<Write> {
        let may_step = self.may_step();
        let has_steps_left =
            !self.scheduler.pending_steps().is_empty() || (may_step && self.scheduler.has_ready());
        if self.halt.is_some() || self.writer.is_busy() || !self.pacer.begin_write(has_steps_left) {
            return None;
        }
        let is_unfolding = |key| may_step && self.scheduler.is_unfolding(key);
        let hard_state = |history| HardState {
            identity: self.admission.identity(),
            joined: self.joining.has_joined(),
            lineage: history,
            log_head: self.log.last_position(),
            last_retirement: self.log.last_retirement(),
            peers: self.admission.records(|peer| self.log_receiver.copied(peer)),
        };
        let write =
            self.writer.begin(self.now, &mut self.instances, &self.log, is_unfolding, hard_state);
        if write.is_none() {
            self.pacer.end_write();
        }
        write.map(|write| write.with_cluster_id(self.cluster_id_to_store()))
    }

    pub(super) fn cluster_id_to_store(&self) -> Option<Identity> {
        self.cluster_id.to_store(|| self.admission.view()).filter(|_| self.joining.has_joined())
    }

    /// Whether [`poll_write`](Self::poll_write) may have a write.
    pub fn may_write(&self) -> bool {
        self.writer.may_write()
    }

    /// Puts all that has been learned into the next write, as a member should before it stops.
    pub fn flush(&mut self) {
        self.writer.flush();
    }

    /// Releases the messages, acknowledgements and replies that waited for a write.
    ///
    /// # Panics
    ///
    /// If `synced` is not of this member's outstanding write.
    pub fn handle_synced(&mut self, synced: Synced) {
        let had_joined = self.writer.durable().joined;
        let Released { effects, decided } = self.writer.end(&synced, self.now);
        synced.cluster_id().into_iter().for_each(|id| self.cluster_id.set_stored(id));
        let entries = self.log.synced(synced);
        if self.writer.durable().joined && !had_joined {
            self.notices.push_back(Notice::Joined);
        }
        for (key, effects) in effects {
            if self.instances.is_open(key) {
                self.release(key, effects);
            }
        }
        entries.for_each(|entry| self.show_entry(&entry));
        self.notices.extend(decided.iter().map(|decided| decided.notice(self.time_us)));
        let present = self.detector.present().iter();
        let copied_by_all = present.map(|peer| self.log_senders[peer].confirmed_position()).min();
        self.log.trim(copied_by_all.unwrap_or(self.log.durable_position()));
        self.chains.heads.trim(&self.log, &self.instances);
        self.review_catch_up();
        self.settle_retirements();
        self.pacer.end_write();
    }

    fn release(&mut self, key: InstanceKey, effects: Effects) {
        self.trace.record(|| (self.instances[key].name(), TraceEvent::Synced));
        if self.writer.synced_instance(key) {
            self.clients.stored(self.instances[key].name());
            self.transmitter.announce_to_unaware(key, &mut self.instances);
        }
        for effect in effects {
            self.transmitter.release(key, effect, &mut self.instances);
        }
        self.wake(key);
    }
}
