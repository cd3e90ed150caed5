//! What a member shows of single instances. Nothing here changes what it does.

use super::Member;
use crate::{
    EntryPayload, LogReadError, MemberId, Name, StoredLog,
    chain::Chain,
    inspection::{
        Inspection, MAX_INSPECTED_MESSAGES, OpenDetails, OpenInstance, PeerDetails, Phase,
        TraceEvent,
    },
    parts::{Durable, Guarded},
    wrapper::InstanceKey,
};

impl Member {
    /// The `max_count` oldest of the open instances whose names are wanted, oldest first, and how
    /// many of those are open. It takes time in proportion to all open instances.
    pub fn oldest_open(
        &self,
        max_count: usize,
        is_wanted: impl Fn(&Name) -> bool,
    ) -> (Vec<OpenInstance>, usize) {
        let wanted = self.instances.iter().filter(|(_, instance)| is_wanted(instance.name()));
        let mut oldest: Vec<_> = wanted.map(|(key, it)| (it.opened_at_us(), key)).collect();
        let open_count = oldest.len();
        if open_count > max_count {
            oldest.select_nth_unstable(max_count);
            oldest.truncate(max_count);
        }
        oldest.sort_unstable();
        (oldest.into_iter().map(|(_, key)| self.summary(key)).collect(), open_count)
    }

    /// What the member knows of the instance `name`, without asking a peer.
    pub fn inspect(&self, name: &Name, stored: &dyn StoredLog) -> Result<Inspection, LogReadError> {
        let phase = match self.instances.find(name) {
            Some(key) => Phase::Open(self.details(key).into()),
            None => self.closed_phase(self.log.find(name, stored)?),
        };
        Ok(Inspection { name: name.clone(), is_awaited: self.clients.is_awaited(name), phase })
    }

    /// The same for the newest version of a key, a lock or a log.
    pub fn inspect_chain(
        &self,
        chain: &Chain,
        stored: &dyn StoredLog,
    ) -> Result<Inspection, LogReadError> {
        let is_awaited = self.chains.is_awaited(chain);
        let found =
            |number, phase| Ok(Inspection { name: chain.version(number), is_awaited, phase });
        if let retirement @ Some(_) = self.log.find_retirement(chain.name()) {
            return found(1, self.closed_phase(retirement));
        }
        let Some(head) = self.chains.heads.peek(chain) else {
            return match stored.head(chain)?.as_ref().and_then(|entry| entry.fact.version()) {
                Some((_, number, value)) => found(number, Phase::Decided(value.clone())),
                None => found(1, Phase::Unknown),
            };
        };
        match self.instances.find(&chain.version(head.number() + 1)) {
            Some(key) => found(head.number() + 1, Phase::Open(self.details(key).into())),
            None => found(head.number().max(1), self.closed_phase(head.entry().cloned())),
        }
    }

    /// From now on, records what happens to each instance, for [`take_trace`](Self::take_trace).
    /// Call it before any event.
    pub fn start_trace(&mut self) {
        self.trace.start();
        for (_, instance) in self.instances.iter() {
            self.trace
                .record(|| (instance.name(), TraceEvent::Restored { round: instance.round() }));
        }
    }

    /// The events since the last call, in order, and how many more there was no room for.
    pub fn take_trace(&mut self) -> (Vec<(Name, TraceEvent)>, u64) {
        self.trace.take()
    }

    /// Rule 1 holds here too: an outcome is shown only once it is on a disk.
    fn closed_phase(&self, entry: Option<Guarded>) -> Phase {
        let Some(entry) = entry else { return Phase::Unknown };
        match self.log.release_to_client(entry).map(Durable::into_payload) {
            None => Phase::Closing,
            Some(EntryPayload::Decision { value, .. }) => Phase::Decided(value),
            Some(EntryPayload::Retirement(prefix)) => Phase::Retired(prefix),
        }
    }

    fn summary(&self, key: InstanceKey) -> OpenInstance {
        let instance = &self.instances[key];
        OpenInstance {
            name: instance.name().clone(),
            age_us: self.time_us.saturating_sub(instance.opened_at_us()),
            is_restored: instance.is_restored(),
            round: instance.round(),
            suspects: self.suspicions.within(key).suspects,
            last_failure: self.failures.last(key, self.scheduler.is_failing(key), self.time_us),
        }
    }

    fn details(&self, key: InstanceKey) -> OpenDetails {
        let instance = &self.instances[key];
        let peer = |id: MemberId| {
            let channel = instance.channel(id);
            PeerDetails {
                id,
                process: instance.process_of(id),
                has_started: channel.peer_has_started(),
                unacknowledged_count: channel.buffered_count(),
                unacknowledged: channel.buffered().take(MAX_INSPECTED_MESSAGES).cloned().collect(),
                waiting_count: instance.waiting_count(id),
            }
        };
        OpenDetails {
            summary: self.summary(key),
            process: instance.process_of(self.membership.id()),
            is_stepping: self.scheduler.pending_steps().iter().any(|step| step.key == key),
            input: instance.input().clone(),
            state: instance.state().cloned(),
            peers: self.membership.peers().map(peer).collect(),
        }
    }
}
