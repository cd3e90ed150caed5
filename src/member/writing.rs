//! One synced batch for all instances, and what its sync sets free.

use super::{Member, Notice, Phase, Urgency, link::Link};
use crate::{
    Batch, Fact, Outcome, Pacing, Rejection, Synced, Write,
    store::Held,
    wrapper::{InstanceKey, Schedule, Staged, Storage},
};

/// A write takes no more instances once their inputs pass this many frames' worth of bytes.
const MAX_WRITE_FRAMES: usize = 32;

/// What waits for the write in flight.
#[derive(Debug)]
pub(super) struct Release {
    instances: Vec<(InstanceKey, smallvec::SmallVec<[Staged; 3]>)>,
    finished: Vec<Finished>,
}

/// What [`Notice::Decided`] will say of an instance.
#[derive(Debug)]
pub(super) struct Finished {
    pub rounds: u64,
    pub opened_at_us: u64,
    /// Unset if the sync counts too, because a client may be waiting for it.
    pub decided_at_us: Option<u64>,
}

impl Member {
    /// The next write, if there is something to store and none is in flight.
    pub fn poll_write(&mut self) -> Option<Write> {
        if self.halt.is_some() || self.writing.is_some() || self.phase != Phase::Unfolding {
            return None;
        }
        if self.config.pacing == Pacing::Eager {
            return self.build_write();
        }
        if self.stepping.is_some() || (self.may_step() && self.ready.len() > 0) {
            return None;
        }
        self.phase = Phase::Writing;
        let write = self.build_write();
        if write.is_none() {
            self.end_lockstep();
        }
        write
    }

    /// Puts all that has been learned into the next write, as a member should before it stops.
    pub fn flush(&mut self) {
        if self.urgency == Urgency::NextTick {
            self.urgency = Urgency::Now;
        }
    }

    fn build_write(&mut self) -> Option<Write> {
        let (mut open, mut instances, mut size_bytes) = (Vec::new(), Vec::new(), 0);
        let may_step = self.may_step();
        for key in self.dirty.take(&self.instances) {
            let instance = &mut self.instances[key];
            // Its unfolding goes on, and may well end in a decision that needs no record.
            let is_unfolding =
                may_step && matches!(instance.schedule, Schedule::Ready | Schedule::Stepping);
            if is_unfolding || size_bytes > MAX_WRITE_FRAMES * self.config.frame_bytes {
                self.dirty.push(key, self.now, &self.instances);
                continue;
            }
            size_bytes += instance.size_bytes();
            open.push((instance.name.clone(), instance.record(self.config.id)));
            instances.push((key, std::mem::take(&mut instance.staged)));
            (instance.dirty, instance.writing) = (false, true);
            if instance.storage == Storage::Absent {
                instance.storage = Storage::Arriving;
            }
        }
        if open.is_empty() && self.urgency != Urgency::Now {
            return None;
        }
        (self.urgency, self.has_written) = (Urgency::Never, true);
        self.ledger.lineage.advance(self.config.seed);
        let log = self.log.after(self.durable.log_head).expect("unsynced entries stay in memory");
        let closed = std::mem::take(&mut self.closed);
        let write =
            Write(Batch { ledger: self.ledger.clone(), open, closed, log: log.cloned().collect() });
        let release = Release { instances, finished: std::mem::take(&mut self.finished) };
        self.writing = Some((self.now, Held::until(&write, release)));
        Some(write)
    }

    /// Releases the messages, acknowledgements and replies that waited for a write.
    ///
    /// # Panics
    ///
    /// If `synced` is not of this member's outstanding write.
    pub fn handle_synced(&mut self, synced: Synced) {
        let (since, held) = self.writing.take().expect("a write is outstanding");
        self.last_write_ticks = self.now - since;
        let Release { instances, finished } = held.release(&synced);
        let Batch { ledger, log, .. } = synced.0;
        if ledger.joined && !self.durable.joined {
            self.notices.push_back(Notice::Joined);
        }
        self.durable = ledger;
        for (key, staged) in instances {
            self.release_instance(key, staged);
        }
        for entry in log {
            match entry.fact {
                // Its waiters were answered as soon as a peer was known to have it.
                Fact::Decision { .. } if !entry.holders.is_empty() => {}
                Fact::Decision { name, value } => {
                    self.answer_waiters(&name, &Ok(Outcome::Decided(value)));
                }
                Fact::Retirement(prefix) => {
                    self.reject_waiters(
                        |name| name.starts_with(&*prefix),
                        &Rejection::Retired(prefix.clone()),
                    );
                }
            }
        }
        for Finished { rounds, opened_at_us, decided_at_us } in finished {
            let latency_us = decided_at_us.unwrap_or(self.time_us).saturating_sub(opened_at_us);
            self.notices.push_back(Notice::Decided { rounds, latency_us });
        }
        self.trim_log();
        self.review_sources();
        self.settle_retirements();
        if self.config.pacing == Pacing::Lockstep {
            self.end_lockstep();
        }
    }

    fn release_instance(&mut self, key: InstanceKey, staged: impl IntoIterator<Item = Staged>) {
        let Some(instance) = self.instances.get_mut(key) else { return };
        instance.writing = false;
        if std::mem::replace(&mut instance.storage, Storage::Stored) != Storage::Stored {
            let name = instance.name.clone();
            self.answer_detached(&name);
            // From here on every peer is told, so that no live coordinator stays unaware.
            for peer in self.config.peers() {
                if !self.instances[key].channel(peer).told {
                    self.announce(key, peer);
                }
            }
        }
        staged.into_iter().for_each(|staged| self.reveal(key, staged));
        self.schedule(key);
    }

    fn end_lockstep(&mut self) {
        self.phase = Phase::AwaitingTick;
        self.links.iter_mut().for_each(Link::owe_frame);
    }

    /// Puts an instance into the next write.
    pub(super) fn mark_dirty(&mut self, key: InstanceKey) {
        if !std::mem::replace(&mut self.instances[key].dirty, true) {
            self.dirty.push(key, self.now, &self.instances);
        }
    }
}
