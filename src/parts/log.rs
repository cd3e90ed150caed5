//! The log of decisions and retirements, and rule 1 for its entries.
//!
//! Clients and peers can be given only a [`Durable`] entry, and only this file makes one: from a
//! synced write, from a peer's frame, or from an entry that it has found to be on some disk. All
//! other ways out of the log give a [`Guarded`] entry, whose content cannot be read.

use bytes::Bytes;

use super::recent::Recent;
use crate::{
    Batch, Config, EntryPayload, Fault, HardState, InstanceRecord, LogEntry, LogPage, LogReadError,
    MemberId, MemberSet, Name, Retired, StoredLog, Synced, Write,
};

/// An entry that is on the disk of this member or of a peer.
#[derive(Debug, Clone)]
pub(crate) struct Durable(EntryPayload);

impl Durable {
    /// The entries of a peer's frame. A peer sends only what it has synced.
    pub fn received(entries: Vec<EntryPayload>) -> impl Iterator<Item = Self> {
        entries.into_iter().map(Self)
    }

    pub fn payload(&self) -> &EntryPayload {
        &self.0
    }

    pub fn into_payload(self) -> EntryPayload {
        self.0
    }
}

/// An entry that may be in this member's memory only.
#[derive(Debug, Clone)]
pub(crate) struct Guarded {
    payload: EntryPayload,
    /// Unknown for an entry that was read from the disk.
    position: Option<u64>,
    is_on_a_peer: bool,
}

impl Guarded {
    pub(super) fn of(entry: &LogEntry) -> Self {
        let LogEntry { position, holders, fact: payload } = entry.clone();
        Self { payload, position: Some(position), is_on_a_peer: !holders.is_empty() }
    }

    /// Notes that this very entry has turned out to be on a disk.
    pub fn confirm(&mut self, proof: &Durable) {
        assert_eq!(self.payload.name(), proof.0.name(), "the proof is of another entry");
        self.is_on_a_peer = true;
    }

    pub fn position(&self) -> Option<u64> {
        self.position
    }

    pub fn size_bytes(&self) -> usize {
        self.payload.size_bytes()
    }
}

/// How a peer's decision relates to the log.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Comparison {
    New,
    /// The log has it or has retired it, and clients could be told so already.
    Known,
    /// This member has made the same decision, which was on no disk so far.
    Confirms,
    Conflicts,
}

#[derive(Debug)]
pub(crate) struct Log {
    recent: Recent,
    retired: Retired,
    durable_position: u64,
    /// Every gap in the log is explained by a retirement or a head at or before this position.
    last_retirement: u64,
    recent_bytes: usize,
    /// Who is taken to hold every learned entry. Only [`Fault::NoRelay`] puts anyone here.
    presumed_holders: MemberSet,
}

impl Log {
    pub fn new(config: &Config, stored: &HardState, retired: Vec<Name>) -> Self {
        Self {
            recent: Recent::new(stored.log_head, config.seed),
            retired: retired.into_iter().collect(),
            durable_position: stored.log_head,
            last_retirement: stored.last_retirement,
            recent_bytes: config.recent_bytes,
            presumed_holders: config
                .membership()
                .peers_where(|_| config.planted().has(Fault::NoRelay)),
        }
    }

    /// The last position on disk.
    pub fn durable_position(&self) -> u64 {
        self.durable_position
    }

    /// The last position, on disk or not.
    pub fn last_position(&self) -> u64 {
        self.recent.last_position()
    }

    pub fn last_retirement(&self) -> u64 {
        self.last_retirement
    }

    pub fn retired(&self) -> &Retired {
        &self.retired
    }

    /// The size of the entries in memory.
    pub fn size_bytes(&self) -> usize {
        self.recent.size_bytes()
    }

    /// Whether the decision of `name` is in memory.
    pub fn remembers(&self, name: &Name) -> bool {
        self.recent.decision(name).is_some()
    }

    /// Whether all entries after `position` are in memory.
    pub fn remembers_after(&self, position: u64) -> bool {
        self.recent.after(position).is_some()
    }

    /// The retirement that covers `name`.
    pub fn find_retirement(&self, name: &Name) -> Option<Guarded> {
        let (prefix, position) = self.retired.covering_entry(name)?;
        let payload = EntryPayload::Retirement(prefix.clone());
        Some(Guarded { payload, position, is_on_a_peer: false })
    }

    /// The decision of `name`, or the retirement that covers it.
    pub fn find(
        &self,
        name: &Name,
        stored: &dyn StoredLog,
    ) -> Result<Option<Guarded>, LogReadError> {
        let guarded = |payload, position| Guarded { payload, position, is_on_a_peer: false };
        if let Some(retirement) = self.find_retirement(name) {
            return Ok(Some(retirement));
        }
        if let Some(entry) = self.recent.decision(name) {
            return Ok(Some(Guarded::of(entry)));
        }
        let decision = |value| guarded(EntryPayload::Decision { name: name.clone(), value }, None);
        Ok(stored.decision(name)?.map(decision))
    }

    /// The newest entry, right after it was appended.
    pub fn last(&self) -> Guarded {
        Guarded::of(self.recent.last().expect("an unsynced entry is in memory"))
    }

    /// Whether `entry` is on this member's disk.
    pub fn is_synced(&self, entry: &Guarded) -> bool {
        entry.position.is_none_or(|position| position <= self.durable_position)
    }

    /// A client may see an entry that is on any disk, also that of the peer that it came from.
    pub fn release_to_client(&self, entry: Guarded) -> Option<Durable> {
        self.is_on_a_disk(&entry).then_some(Durable(entry.payload))
    }

    pub fn is_on_a_disk(&self, entry: &Guarded) -> bool {
        self.is_synced(entry) || entry.is_on_a_peer
    }

    /// A peer takes what it is sent to be on this member's own disk.
    pub fn release_to_peer(&self, entry: Guarded) -> Result<Durable, Guarded> {
        if self.is_synced(&entry) { Ok(Durable(entry.payload)) } else { Err(entry) }
    }

    /// Reads the synced entries after `position`, until they pass `max_bytes`. Hands `take` those
    /// that `is_wanted` picks by position and holders, and returns the last position covered.
    pub fn read(
        &self,
        position: u64,
        max_bytes: usize,
        stored: &dyn StoredLog,
        mut is_wanted: impl FnMut(u64, MemberSet) -> bool,
        mut take: impl FnMut(Durable),
    ) -> Result<u64, LogReadError> {
        let visit = |entry: &LogEntry| {
            if is_wanted(entry.position, entry.holders) {
                take(Durable(entry.fact.clone()));
            }
        };
        if let Some(entries) = self.recent.after(position) {
            return Ok(LogPage::walk(entries, self.durable_position, max_bytes, visit));
        }
        let page = stored.log(position, self.durable_position, max_bytes)?;
        page.entries.iter().for_each(visit);
        Ok(page.through)
    }

    /// Compares the log with a decision of an instance that is not open, which `peer` has synced.
    pub fn compare(
        &mut self,
        name: &Name,
        value: &Bytes,
        peer: MemberId,
        stored: &dyn StoredLog,
    ) -> Result<Comparison, LogReadError> {
        if let Some(entry) = self.recent.decision_mut(name) {
            let was_on_no_disk = entry.holders.is_empty() && entry.position > self.durable_position;
            entry.holders.insert(peer);
            return Ok(match &entry.fact {
                EntryPayload::Decision { value: ours, .. } if ours != value => {
                    Comparison::Conflicts
                }
                _ if was_on_no_disk => Comparison::Confirms,
                _ => Comparison::Known,
            });
        }
        if self.retired.covering(name).is_some() {
            return Ok(Comparison::Known);
        }
        Ok(match stored.decision(name)? {
            None => Comparison::New,
            Some(ours) if ours == *value => Comparison::Known,
            Some(_) => Comparison::Conflicts,
        })
    }

    /// Appends this member's own decision, or one from the peer `source`. It must be new.
    pub fn append_decision(&mut self, name: Name, value: Bytes, source: Option<MemberId>) {
        self.append(EntryPayload::Decision { name, value }, source);
    }

    /// Appends a retirement, unless another covers it. Returns whether it did.
    pub fn append_retirement(&mut self, prefix: &Name, source: Option<MemberId>) -> bool {
        let is_new = self.retired.covering(prefix).is_none();
        if is_new {
            self.last_retirement = self.append(EntryPayload::Retirement(prefix.clone()), source);
            self.retired.insert(prefix.clone(), self.last_retirement);
        }
        is_new
    }

    /// Lets the store drop what the heads so far supersede, once the next write is synced.
    pub fn allow_sweep(&mut self) {
        self.last_retirement = self.last_position();
    }

    fn append(&mut self, payload: EntryPayload, source: Option<MemberId>) -> u64 {
        let holders = |peer| self.presumed_holders.union([peer].into_iter().collect());
        self.recent.append(payload, source.map_or(MemberSet::EMPTY, holders))
    }

    /// Notes that `holders` have synced the entries after `position`, which were just appended.
    pub fn add_holders(&mut self, position: u64, holders: MemberSet) {
        assert!(position >= self.durable_position, "a synced entry's holders are final");
        self.recent.add_holders(position, holders);
    }

    /// Makes a write of the unsynced entries, and of the rest of a batch.
    pub fn write(
        &self,
        hard_state: HardState,
        open: Vec<(Name, InstanceRecord)>,
        closed: Vec<Name>,
    ) -> Write {
        assert_eq!(hard_state.log_head, self.last_position(), "a write holds the whole log");
        let unsynced = self.recent.after(self.durable_position).expect("they stay in memory");
        Write::new(Batch { ledger: hard_state, open, closed, log: unsynced.cloned().collect() })
    }

    /// Notes a sync. Returns the entries that clients could not be shown before it.
    pub fn synced(&mut self, synced: Synced) -> impl Iterator<Item = Durable> + use<> {
        let Batch { ledger: hard_state, log, .. } = synced.into_batch();
        assert_eq!(
            self.durable_position + log.len() as u64,
            hard_state.log_head,
            "the log has no gap"
        );
        self.durable_position = hard_state.log_head;
        let was_guarded = |entry: &LogEntry| {
            entry.holders.is_empty() || matches!(entry.fact, EntryPayload::Retirement(_))
        };
        log.into_iter().filter(was_guarded).map(|entry| Durable(entry.fact))
    }

    /// Forgets what is on disk and unlikely to be needed, given that every peer that is there has
    /// the log up to `copied_by_all`. A short log stays in the processor's cache.
    pub fn trim(&mut self, copied_by_all: u64) {
        assert!(copied_by_all <= self.durable_position, "peers copy only what is synced");
        self.recent.trim(self.durable_position, self.recent_bytes);
        // A peer passes an entry on no later than it confirms it, so few copies of these will follow.
        self.recent.trim(copied_by_all, self.recent_bytes / 16);
    }

    /// Whether more is in memory than a log that is all on disk may keep there.
    pub fn is_overfull(&self) -> bool {
        self.durable_position == self.last_position() && self.size_bytes() > self.recent_bytes
    }
}
