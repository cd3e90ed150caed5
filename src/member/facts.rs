//! Opening and closing instances. A decision short-circuits; so does a retirement.

use bytes::Bytes;

use super::{Halt, Member, Urgency, writing::Finished};
use crate::{
    Archive, Fact, Fault, LogEntry, MemberId, MemberSet, Name, Outcome, Pacing,
    wrapper::{Instance, InstanceKey, Schedule, Storage},
};

/// What a member knows of a name.
pub(super) enum Known {
    Nothing,
    Open(InstanceKey),
    /// Decided or retired. What has left memory has position 0.
    Closed(LogEntry),
}

impl Member {
    /// Returns `None` if the archive failed, which halts the member.
    pub(super) fn look_up(&mut self, name: &Name, archive: &dyn Archive) -> Option<Known> {
        let closed =
            |position, fact| Known::Closed(LogEntry { position, holders: MemberSet::EMPTY, fact });
        if let Some(key) = self.instances.find(name) {
            return Some(Known::Open(key));
        }
        if let Some((prefix, position)) = self.retired.covering(name) {
            return Some(closed(position, Fact::Retirement(prefix.clone())));
        }
        if let Some(entry) = self.log.decision_mut(name) {
            return Some(Known::Closed(entry.clone()));
        }
        match archive.decision(name) {
            Ok(None) => Some(Known::Nothing),
            Ok(Some(value)) => Some(closed(0, Fact::Decision { name: name.clone(), value })),
            Err(error) => {
                self.stop(Halt::Archive(error));
                None
            }
        }
    }

    /// Starts an instance of which nothing is [`Known`], with an input from the member `source`.
    pub(super) fn open(&mut self, name: Name, input: Bytes, source: MemberId) -> InstanceKey {
        let mut instance = Instance::new(name, input, self.config.member_count);
        instance.opened_at_us = self.time_us;
        if self.waiters.get(&instance.name).is_some() {
            instance.awaited_by.insert(self.config.id);
        }
        let key = self.instances.insert(instance);
        self.schedule(key);
        // An instance that only waits for process 1 is mostly decided before it needs a write.
        let can_wait =
            self.config.pacing == Pacing::Eager && self.trusted_first_process(key).is_some();
        if !can_wait {
            self.mark_dirty(key);
        }
        let spare = self.choose_spare(key, source);
        self.instances[key].spare = spare;
        self.young.push(key, self.now, &self.instances);
        key
    }

    /// Closes an instance with the decision of its own algorithm, or of the peer `source`.
    pub(super) fn decide(&mut self, key: InstanceKey, value: &Bytes, source: Option<MemberId>) {
        let instance = &self.instances[key];
        // A slice of a state would keep all of that state alive.
        let value = if *value == instance.input {
            instance.input.clone()
        } else {
            Bytes::copy_from_slice(value)
        };
        let (name, awaited_by) = (instance.name.clone(), instance.awaited_by);
        let (rounds, opened_at_us) = (instance.round, instance.opened_at_us);
        let position = self.append_decision(name, value, source);
        for peer in self.config.peers() {
            if awaited_by.contains(peer) && Some(peer) != source {
                let entry = self.log.after(position - 1).and_then(|mut newest| newest.next());
                self.hasten(peer, &entry.expect("it was just appended").clone());
            }
        }
        let awaits_sync = source.is_none() && self.urgency == Urgency::Now;
        self.finished.push(Finished {
            rounds,
            opened_at_us,
            decided_at_us: (!awaits_sync).then_some(self.time_us),
        });
        self.close(key);
    }

    /// Takes on a fact that is on the disk of the peer `source`.
    pub(super) fn learn(&mut self, fact: Fact, source: MemberId, archive: &dyn Archive) {
        let (name, value) = match fact {
            Fact::Retirement(prefix) => return self.retire(prefix, Some(source)),
            Fact::Decision { name, value } => (name, value),
        };
        let ours = if let Some(entry) = self.log.decision_mut(&name) {
            let is_held_back = entry.holders.is_empty() && entry.position > self.durable.log_head;
            entry.holders.insert(source);
            let ours = matches!(&entry.fact, Fact::Decision { value: ours, .. } if *ours == value);
            if ours && is_held_back {
                self.answer_waiters(&name, &Ok(Outcome::Decided(value)));
            }
            ours
        } else {
            match self.look_up(&name, archive) {
                Some(Known::Nothing) => {
                    self.append_decision(name, value, Some(source));
                    return;
                }
                Some(Known::Open(key)) => return self.decide(key, &value, Some(source)),
                Some(Known::Closed(LogEntry {
                    fact: Fact::Decision { value: ours, .. }, ..
                })) => ours == value,
                Some(Known::Closed(_)) | None => return,
            }
        };
        if !ours {
            self.stop(Halt::TwoDecisions { name, peer: source });
        }
    }

    /// Returns the decision's position.
    fn append_decision(&mut self, name: Name, value: Bytes, source: Option<MemberId>) -> u64 {
        // A sync that nobody waits for would only get in the way of one that somebody does.
        let mut urgency = Urgency::NextTick;
        match (self.waiters.get(&name), source) {
            (None, _) => {}
            (Some(_), None) => urgency = Urgency::Now,
            // A learned decision is on the peer's disk, so clients need not wait for ours.
            (Some(_), Some(_)) => self.answer_waiters(&name, &Ok(Outcome::Decided(value.clone()))),
        }
        self.need_write(urgency);
        self.append(Fact::Decision { name, value }, source)
    }

    pub(super) fn append(&mut self, fact: Fact, source: Option<MemberId>) -> u64 {
        let mut holders: MemberSet = source.into_iter().collect();
        if source.is_some() && self.config.has(Fault::NoRelay) {
            holders = self.config.peers().collect();
        }
        self.ledger.log_head = self.log.append(fact, holders);
        self.ledger.log_head
    }

    /// Drops an instance's state and buffers. The fact that closes it is already in the log.
    pub(super) fn close(&mut self, key: InstanceKey) {
        let Some(instance) = self.instances.remove(key) else { return };
        if let Schedule::Parked(until) = instance.schedule {
            self.parked.remove(&(until, key));
        }
        self.barrier.instance_closed(instance.ordinal, self.ledger.log_head);
        if instance.storage != Storage::Absent {
            self.closed.push(instance.name);
        }
    }
}
