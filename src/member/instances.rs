//! Opening and closing instances. A decision short-circuits; so does a retirement.

use bytes::Bytes;

use super::Member;
use crate::{
    EntryPayload, Halt, MemberId, Name, ProcessId, StoredLog,
    inspection::TraceEvent,
    parts::{Comparison, Decided, Durable, Guarded, Observation},
    store::Urgency,
    wrapper::{Instance, InstanceKey},
};

/// What a member knows of a name.
pub(super) enum Known {
    Nothing,
    Open(InstanceKey),
    /// Decided, retired, or below a head.
    Closed(Guarded),
    /// A version that cannot start here yet, because the one before is missing.
    Early,
}

impl Member {
    /// Returns `None` if the disk failed, which halts the member.
    pub(super) fn look_up(&mut self, name: &Name, stored: &dyn StoredLog) -> Option<Known> {
        if let Some(key) = self.instances.find(name) {
            return Some(Known::Open(key));
        }
        if let Some((chain, number)) = name.version() {
            return self.look_up_version(chain, number, stored);
        }
        Some(self.or_halt(self.log.find(name, stored))?.map_or(Known::Nothing, Known::Closed))
    }

    /// Starts an instance of which nothing is [`Known`], with an input from `origin`'s client.
    pub(super) fn open(&mut self, name: Name, input: Bytes, origin: MemberId) -> InstanceKey {
        let mut instance = Instance::new(name, input, self.membership, self.time_us);
        if self.clients.is_awaited(instance.name()) {
            instance.add_waiter(self.membership.id());
        }
        self.trace.record(|| {
            let process = instance.process_of(self.membership.id());
            (instance.name(), TraceEvent::Opened { origin, process })
        });
        let key = self.instances.insert(instance);
        self.suspicions.opened(key, self.now, &self.instances);
        self.scheduler.opened(key);
        self.writer.opened(key, self.trusted_first_process(key).is_some(), &self.instances);
        let (instance, suspects) = (&self.instances[key], self.suspicions.within(key).suspects);
        let delay_ticks = |peer| self.log_senders[peer].delay_ticks(self.now);
        let left_out = self.thrift.opened((key, instance), origin, suspects, self.now, delay_ticks);
        self.transmitter.opened(key, left_out);
        self.wake(key);
        key
    }

    /// Takes up an instance that an earlier run has stored.
    pub(super) fn restore(&mut self, instance: Instance) {
        let key = self.instances.insert(instance);
        self.suspicions.restored(key);
        self.scheduler.opened(key);
        self.writer.restored(key);
        self.thrift.restored(key);
        self.transmitter.restored(key, &self.instances);
        self.wake(key);
    }

    /// Drops an instance's state and buffers. The entry that closes it is already in the log.
    pub(super) fn close(&mut self, key: InstanceKey) {
        let instance = self.instances.remove(key);
        self.scheduler.closed(key);
        self.failures.closed(key);
        self.joining.closed(key, self.log.last_position());
        self.writer.closed(key, instance.name());
    }

    /// The peer that plays process 1, unless it is suspected. Most algorithms begin with it, so it
    /// hears of a proposal first; with any other algorithm that only costs a hop.
    pub(super) fn trusted_first_process(&self, key: InstanceKey) -> Option<MemberId> {
        let first = self.instances[key].player_of(ProcessId(1));
        (first != self.membership.id() && !self.suspicions.within(key).suspects.contains(first))
            .then_some(first)
    }

    /// Tells the thrifty quorum what has happened, and brings in the third member if it says so.
    pub(super) fn observe(&mut self, key: InstanceKey, observation: Observation) {
        if let Some(third) = self.thrift.observe(key, observation) {
            self.transmitter.resume(key, third, &self.instances);
        }
    }

    /// Closes an instance with the decision of its own algorithm.
    pub(super) fn decide(&mut self, key: InstanceKey, value: &Bytes, rounds: u64) {
        // A sync that nobody waits for would only get in the way of one that somebody does.
        let is_awaited = self.clients.is_awaited(self.instances[key].name());
        self.writer.request(if is_awaited { Urgency::Now } else { Urgency::NextTick });
        self.short_circuit(key, self.instances[key].detach(value), rounds, None);
    }

    /// Takes on an entry of the peer `source`.
    pub(super) fn learn(&mut self, entry: Durable, source: MemberId, stored: &dyn StoredLog) {
        let (name, value) = match entry.payload() {
            EntryPayload::Retirement(prefix) => return self.retire(prefix, Some(source)),
            EntryPayload::Decision { name, value } => (name, value),
        };
        if name.version().is_some() {
            return self.learn_version(&entry, source, stored);
        }
        let open = self.instances.find(name);
        let comparison = match open {
            Some(_) => Ok(Comparison::New),
            None => self.log.compare(name, value, source, stored),
        };
        match self.or_halt(comparison) {
            Some(Comparison::New) => {
                self.writer.request(Urgency::NextTick);
                match open {
                    Some(key) => {
                        let instance = &self.instances[key];
                        self.short_circuit(
                            key,
                            instance.detach(value),
                            instance.round(),
                            Some(source),
                        )
                    }
                    None => {
                        self.trace.record(|| (name, TraceEvent::Learned { source }));
                        self.log.append_decision(name.clone(), value.clone(), Some(source))
                    }
                }
            }
            Some(Comparison::Confirms) => {}
            Some(Comparison::Conflicts) => {
                return self.stop(Halt::TwoDecisions { name: name.clone(), peer: source });
            }
            Some(Comparison::Known) | None => return,
        }
        // The decision is on the peer's disk, so clients need not wait for ours.
        self.show_entry(&entry);
    }

    /// Answers the requests that have waited for `entry` to be on a disk.
    pub(super) fn show_entry(&mut self, entry: &Durable) {
        match entry.payload() {
            EntryPayload::Decision { name, .. } if name.version().is_some() => {
                return self.show_version(entry);
            }
            EntryPayload::Decision { .. } => {}
            EntryPayload::Retirement(prefix) => {
                self.wake_chains(|name| name.starts_with(&**prefix))
            }
        }
        self.clients.closed(entry, &mut self.reads);
    }

    /// Logs the decision of an open instance, which may have come from the peer `source`.
    pub(super) fn short_circuit(
        &mut self,
        key: InstanceKey,
        value: Bytes,
        rounds: u64,
        source: Option<MemberId>,
    ) {
        let instance = &self.instances[key];
        self.trace.record(|| match source {
            Some(source) => (instance.name(), TraceEvent::Learned { source }),
            None => (instance.name(), TraceEvent::Decided { round: rounds }),
        });
        self.log.append_decision(instance.name().clone(), value, source);
        for peer in self.membership.peers() {
            if instance.awaited_by().contains(peer) && Some(peer) != source {
                self.writer.request(self.log_senders[peer].expedite(self.log.last(), &self.log));
            }
        }
        let awaits_sync = source.is_none() && self.writer.is_urgent();
        self.writer.report_when_synced(Decided {
            rounds,
            opened_at_us: instance.opened_at_us(),
            decided_at_us: (!awaits_sync).then_some(self.time_us),
        });
        self.close(key);
    }

    /// Retires `prefix` for a client, or because the peer `source` has.
    pub(super) fn retire(&mut self, prefix: &Name, source: Option<MemberId>) {
        if self.log.append_retirement(prefix, source) {
            let under =
                self.instances.iter().filter(|(_, it)| it.name().starts_with(prefix.as_str()));
            for key in under.map(|(key, _)| key).collect::<Vec<_>>() {
                self.trace.record(|| (self.instances[key].name(), TraceEvent::Retired));
                self.close(key);
            }
            self.chains.timers.retire(prefix);
            self.writer.request(Urgency::Now);
        }
    }
}
