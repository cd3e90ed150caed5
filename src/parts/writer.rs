//! One synced batch for all instances, and what its sync sets free.

use super::log::Log;
use crate::{
    Batch, Config, HardState, Name, Notice, Synced, Write, WriteHistory,
    store::{Held, Urgency},
    wrapper::{Acknowledgement, Effects, InstanceKey, Instances, PerInstance, Queue},
};

/// A write takes no more instances once their inputs pass this many frames' worth of bytes.
const MAX_WRITE_FRAMES: usize = 32;

/// How much of an instance is on disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Presence {
    /// Nothing. A crash leaves no trace, which is sound because no step has shown.
    Absent,
    /// Its first record is being written.
    Arriving,
    Stored,
}

#[derive(Debug)]
struct Storage {
    presence: Presence,
    /// Whether it is in the queue for the next write.
    is_dirty: bool,
    /// Whether the write in flight holds its record.
    is_writing: bool,
}

/// What [`Notice::Decided`] will say of an instance, once its decision is on disk.
#[derive(Debug)]
pub(crate) struct Decided {
    pub rounds: u64,
    pub opened_at_us: u64,
    /// Unset if the sync counts too, because a client may be waiting for it.
    pub decided_at_us: Option<u64>,
}

impl Decided {
    pub fn notice(&self, synced_at_us: u64) -> Notice {
        let latency_us =
            self.decided_at_us.unwrap_or(synced_at_us).saturating_sub(self.opened_at_us);
        Notice::Decided { rounds: self.rounds, latency_us }
    }
}

/// What waits for a write.
#[derive(Debug)]
pub(crate) struct Released {
    pub effects: Vec<(InstanceKey, Effects)>,
    pub decided: Vec<Decided>,
}

#[derive(Debug)]
struct InFlight {
    since: u64,
    held: Held<Released>,
}

#[derive(Debug)]
pub(crate) struct Writer {
    /// The tag of this run's writes.
    epoch: u64,
    max_write_bytes: usize,
    postpones_writes: bool,
    /// What is on disk. Only this speaks to peers.
    durable: HardState,
    storage: PerInstance<Storage>,
    dirty: Queue,
    /// Stored instances for the next write to delete.
    closed: Vec<Name>,
    decided: Vec<Decided>,
    urgency: Urgency,
    /// Whether a write has begun since the last tick.
    has_written: bool,
    in_flight: Option<InFlight>,
    last_write_ticks: u64,
}

impl Writer {
    pub fn new(config: &Config, durable: HardState) -> Self {
        Self {
            epoch: config.seed,
            max_write_bytes: MAX_WRITE_FRAMES * config.frame_bytes,
            postpones_writes: config.pacing.policy().postpones_writes,
            durable,
            storage: PerInstance::new(),
            dirty: Queue::default(),
            closed: Vec::new(),
            decided: Vec::new(),
            urgency: Urgency::Never,
            has_written: false,
            in_flight: None,
            last_write_ticks: 0,
        }
    }

    pub fn durable(&self) -> &HardState {
        &self.durable
    }

    /// Begins with an instance. One that only waits for a peer to lead is mostly decided before it
    /// needs a write.
    pub fn opened(&mut self, key: InstanceKey, waits_for_peer: bool, instances: &Instances) {
        self.track(key, Presence::Absent);
        if !(waits_for_peer && self.postpones_writes) {
            self.store(key, instances);
        }
    }

    pub fn restored(&mut self, key: InstanceKey) {
        self.track(key, Presence::Stored);
    }

    fn track(&mut self, key: InstanceKey, presence: Presence) {
        self.storage.insert(key, Storage { presence, is_dirty: false, is_writing: false });
    }

    pub fn closed(&mut self, key: InstanceKey, name: &Name) {
        if self.storage[key].presence != Presence::Absent {
            self.closed.push(name.clone());
        }
    }

    pub fn report_when_synced(&mut self, decided: Decided) {
        self.decided.push(decided);
    }

    /// Puts an instance into the next write.
    pub fn store(&mut self, key: InstanceKey, instances: &Instances) {
        if !std::mem::replace(&mut self.storage[key].is_dirty, true) {
            self.dirty.push(key, instances);
        }
    }

    /// Sees to it that an instance gets to the disk at all.
    pub fn store_if_absent(&mut self, key: InstanceKey, instances: &Instances) {
        if self.storage[key].presence == Presence::Absent {
            self.store(key, instances);
        }
    }

    pub fn is_stored(&self, key: InstanceKey) -> bool {
        self.storage[key].presence == Presence::Stored
    }

    /// Whether all that `acknowledgement` would promise is on disk.
    pub fn has_synced(&self, key: InstanceKey, acknowledgement: Acknowledgement) -> bool {
        let Storage { is_dirty, is_writing, .. } = self.storage[key];
        self.is_stored(key)
            && (acknowledgement == Acknowledgement::Start || !(is_dirty || is_writing))
    }

    /// Asks for a write of the hard state and the log.
    pub fn request(&mut self, urgency: Urgency) {
        self.urgency = self.urgency.max(urgency);
    }

    pub fn is_urgent(&self) -> bool {
        self.urgency == Urgency::Now
    }

    /// Ends the wait of what was put off.
    pub fn flush(&mut self) {
        if self.urgency == Urgency::NextTick {
            self.urgency = Urgency::Now;
        }
    }

    pub fn tick(&mut self) {
        // A member that has just written will likely write again, and can save this sync.
        if !(std::mem::take(&mut self.has_written) && self.postpones_writes) {
            self.flush();
        }
    }

    /// The next write, if there is something to store.
    ///
    /// An instance that `is_unfolding` waits, since it may well end in a decision that needs no
    /// record. `hard_state` gathers the other parts' shares of the hard state.
    pub fn begin(
        &mut self,
        now: u64,
        instances: &mut Instances,
        log: &Log,
        is_unfolding: impl Fn(InstanceKey) -> bool,
        hard_state: impl FnOnce(WriteHistory) -> HardState,
    ) -> Option<Write> {
        assert!(self.in_flight.is_none(), "one write is in flight at most");
        let (mut open, mut effects, mut size_bytes) = (Vec::new(), Vec::new(), 0);
        for key in self.dirty.take(instances) {
            let storage = &mut self.storage[key];
            assert!(storage.is_dirty, "an instance is queued once");
            if is_unfolding(key) || size_bytes > self.max_write_bytes {
                self.dirty.push(key, instances);
                continue;
            }
            let instance = &mut instances[key];
            let (record, staged) = instance.take_record();
            size_bytes += instance.size_bytes();
            open.push((instance.name().clone(), record));
            effects.push((key, staged));
            (storage.is_dirty, storage.is_writing) = (false, true);
            if storage.presence == Presence::Absent {
                storage.presence = Presence::Arriving;
            }
        }
        if open.is_empty() && !self.is_urgent() {
            return None;
        }
        (self.urgency, self.has_written) = (Urgency::Never, true);
        let mut history = self.durable.lineage.clone();
        history.advance(self.epoch);
        let write = log.write(hard_state(history), open, std::mem::take(&mut self.closed));
        let released = Released { effects, decided: std::mem::take(&mut self.decided) };
        self.in_flight = Some(InFlight { since: now, held: Held::until(&write, released) });
        Some(write)
    }

    /// Ends the write in flight. [`synced_instance`](Self::synced_instance) must follow for each
    /// instance in it that is still open.
    pub fn end(&mut self, synced: &Synced, now: u64) -> Released {
        let InFlight { since, held } = self.in_flight.take().expect("a write is outstanding");
        let Batch { ledger: hard_state, .. } = synced.batch();
        assert!(hard_state.joined >= self.durable.joined, "a member joins for good");
        self.last_write_ticks = now - since;
        self.durable.clone_from(hard_state);
        held.release(synced)
    }

    /// Returns whether that was the instance's first write.
    pub fn synced_instance(&mut self, key: InstanceKey) -> bool {
        let storage = &mut self.storage[key];
        assert!(std::mem::take(&mut storage.is_writing), "the write held the instance");
        std::mem::replace(&mut storage.presence, Presence::Stored) != Presence::Stored
    }

    /// For how many ticks a write has been in flight, if one is.
    pub fn busy_ticks(&self, now: u64) -> Option<u64> {
        self.in_flight.as_ref().map(|write| now - write.since)
    }

    pub fn is_busy(&self) -> bool {
        self.in_flight.is_some()
    }

    pub fn last_write_ticks(&self) -> u64 {
        self.last_write_ticks
    }

    /// Whether [`begin`](Self::begin) may have a write.
    pub fn may_write(&self) -> bool {
        !self.is_busy() && (self.is_urgent() || !self.dirty.is_empty())
    }

    pub fn is_idle(&self) -> bool {
        self.urgency == Urgency::Never && !self.is_busy()
    }

    /// Whether a closed instance has yet to go into a write.
    pub fn has_deletions(&self) -> bool {
        !self.closed.is_empty()
    }

    pub fn longest_queue(&self) -> usize {
        self.dirty.len()
    }
}
