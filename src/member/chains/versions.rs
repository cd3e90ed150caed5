//! Versions as instances: which may start, and what follows from their decisions.
//!
//! A member starts version `n + 1` only while its head is `n`, and stores that head no later than
//! its first step. So by the time `n + 1` is decided, `f + 1` disks hold version `n`, and its
//! receipts and entries outlive any `f` members.

use bytes::Bytes;

use crate::{
    Fault, Halt, LogReadError, Member, MemberId, StoredLog,
    algorithm::StepFailure,
    chain::{Chain, Expiring, Version},
    inspection::TraceEvent,
    member::instances::Known,
    parts::{Comparison, Durable},
    store::Urgency,
    wrapper::InstanceKey,
};

impl Member {
    /// Brings the head of a chain that is not retired into memory. Returns `None` if the disk
    /// failed, which halts the member.
    pub(super) fn head_number(&mut self, chain: &Chain, stored: &dyn StoredLog) -> Option<u64> {
        let number = self.chains.heads.get(chain, self.time_us, stored).map(|head| head.number());
        self.or_halt(number)
    }

    /// The highest version that this member has started, given its `head`.
    pub(super) fn started_after(&self, chain: &Chain, head: u64) -> u64 {
        head + u64::from(self.instances.find(&chain.version(head + 1)).is_some())
    }

    /// What is known of a version that is not open.
    pub(in crate::member) fn look_up_version(
        &mut self,
        chain: &Chain,
        number: u64,
        stored: &dyn StoredLog,
    ) -> Option<Known> {
        if let Some(retirement) = self.log.find_retirement(chain.name()) {
            return Some(Known::Closed(retirement));
        }
        self.chains.support.set_in_use();
        let head = self.head_number(chain, stored)?;
        let entry = self.chains.heads.peek(chain).and_then(|head| head.entry());
        Some(match entry.filter(|_| number <= head) {
            Some(entry) => Known::Closed(entry.clone()),
            None if number == head + 1 => Known::Nothing,
            None if self.config.planted().has(Fault::SkipsVersions) => Known::Nothing,
            None => Known::Early,
        })
    }

    /// Closes a version with the decision of its own algorithm.
    pub(in crate::member) fn decide_version(
        &mut self,
        key: InstanceKey,
        value: &Bytes,
        rounds: u64,
    ) -> Result<(), StepFailure> {
        let value = self.instances[key].detach(value);
        let (chain, _) = self.instances[key].name().version().expect("it is a version");
        let version = Version::of_kind(chain.kind(), &value).map_err(|_| {
            StepFailure::Failed("it decided a value that nobody proposed".to_owned())
        })?;
        // Any peer may have a command in it, a read or a timer.
        self.membership.peers().for_each(|peer| self.instances[key].add_waiter(peer));
        self.writer.request(Urgency::Now);
        self.close_version(key, (value, version), rounds, None);
        Ok(())
    }

    /// Takes on a version from the peer `source`.
    pub(in crate::member) fn learn_version(
        &mut self,
        entry: &Durable,
        source: MemberId,
        stored: &dyn StoredLog,
    ) {
        if self.log_version(entry, source, stored) == Some(true) {
            self.show_version(entry);
        }
    }

    /// Returns whether the version is news to clients.
    fn log_version(
        &mut self,
        entry: &Durable,
        source: MemberId,
        stored: &dyn StoredLog,
    ) -> Option<bool> {
        let (name, (chain, number, value)) = (entry.payload().name(), entry.payload().version()?);
        if self.log.find_retirement(name).is_some() {
            return Some(false);
        }
        let head = self.head_number(chain, stored)?;
        if number <= head {
            let comparison = self.log.compare(name, value, source, stored);
            match self.or_halt(comparison)? {
                Comparison::New => {}
                Comparison::Confirms => return Some(true),
                Comparison::Known => return Some(false),
                Comparison::Conflicts => {
                    self.stop(Halt::TwoDecisions { name: name.clone(), peer: source });
                    return None;
                }
            }
        }
        let unreadable =
            |error| LogReadError(format!("member {source} sent {name:?}, but {error}"));
        let version = self.or_halt(Version::of_kind(chain.kind(), value).map_err(unreadable))?;
        if number <= head && self.chains.heads.peek(chain)?.supersedes(number, &version) {
            return Some(true);
        }
        self.writer.request(Urgency::NextTick);
        if let Some(key) = self.instances.find(name) {
            let rounds = self.instances[key].round();
            self.close_version(key, (value.clone(), version), rounds, Some(source));
            return Some(true);
        }
        self.trace.record(|| (name, TraceEvent::Learned { source }));
        self.log.append_decision(name.clone(), value.clone(), Some(source));
        if number > head {
            // To the algorithm, a member that leaves an instance has crashed.
            if let Some(key) = self.instances.find(&chain.version(head + 1)) {
                self.trace.record(|| (self.instances[key].name(), TraceEvent::Overtaken));
                self.close(key);
            }
            self.advance_head((chain, number), version, self.time_us);
        }
        Some(true)
    }

    fn close_version(
        &mut self,
        key: InstanceKey,
        (value, version): (Bytes, Version),
        rounds: u64,
        source: Option<MemberId>,
    ) {
        let instance = &self.instances[key];
        let name = instance.name().clone();
        let known_since_us =
            if value == instance.input() { instance.opened_at_us() } else { self.time_us };
        self.short_circuit(key, value, rounds, source);
        self.advance_head(name.version().expect("it is a version"), version, known_since_us);
    }

    /// Follows the logging of a new head.
    fn advance_head(&mut self, (chain, number): (&Chain, u64), version: Version, since_us: u64) {
        let chains = &mut self.chains;
        chains.support.set_in_use();
        chains.sweeps.version_logged();
        chains.timers.set(chain, Expiring::of(chain, &version), self.time_us);
        chains.heads.advance((chain, number), version, since_us, &self.log);
        if self.config.planted().has(Fault::BuildsOnUnsyncedHead) {
            chains.due.push(chain);
        }
    }

    /// Answers the requests that have waited for a version to be on a disk.
    pub(in crate::member) fn show_version(&mut self, entry: &Durable) {
        let (chain, ..) = entry.payload().version().expect("it is a version");
        self.chains.heads.confirm(entry);
        if !self.chains.is_awaited(chain) {
            return;
        }
        let Some(shown) = self.or_halt(self.chains.heads.show(entry)) else { return };
        for reply in self.chains.commands.settle(chain, &shown) {
            self.clients.push_chain_reply(reply);
        }
        self.answer_reads(chain, &shown);
        self.chains.due.push(chain);
    }
}
