//! What a key, a lock or a log does on one machine, one command at a time. It shares no code with
//! the versions that it judges.

use bytes::Bytes;

use crate::chain::{
    Answer, Command, Grant, KeyEntry, Kind, Operation, Version,
    WriteOutcome::{Applied, Fenced, Mismatch},
};

/// The TTL that is running.
#[derive(Debug, Clone, Copy)]
pub(super) struct Lease {
    pub ttl_ms: u32,
    /// When the last renewal was sent.
    pub sent_at_us: u64,
    pub renewed_in: u64,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Model {
    revision: u64,
    value: Option<Bytes>,
    grant: Option<Grant>,
    token: u64,
    first_offset: u64,
    next_offset: u64,
    pub lease: Option<Lease>,
    /// The key's changes and the log's entries since the last version.
    changes: Vec<(u64, Option<Bytes>)>,
    entries: Vec<Bytes>,
}

impl Model {
    pub fn begin_version(&mut self) {
        self.changes.clear();
        self.entries.clear();
    }

    pub fn read(&self, kind: Kind) -> Answer {
        match kind {
            Kind::Key => Answer::Key { outcome: Applied, entry: self.entry() },
            Kind::Lock => Answer::Lock { outcome: Applied, grant: self.grant.clone() },
            Kind::Log => Answer::Offsets { first: self.first_offset, next: self.next_offset },
        }
    }

    fn entry(&self) -> Option<KeyEntry> {
        self.value.clone().map(|value| KeyEntry { revision: self.revision, value })
    }

    /// Runs a command that was sent at `sent_at_us`, as part of version `number`.
    pub fn run(&mut self, command: &Command, sent_at_us: u64, number: u64) -> Answer {
        let Command { operation, fencing_token, .. } = command;
        let lease =
            |ttl_ms| (ttl_ms > 0).then_some(Lease { ttl_ms, sent_at_us, renewed_in: number });
        let (offset, is_fenced) = (self.next_offset, (1..self.token).contains(fencing_token));
        let outcome = match () {
            () if is_fenced => Fenced,
            () if self.apply(operation, lease) => Applied,
            () => Mismatch,
        };
        if outcome == Applied {
            self.token = self.token.max(*fencing_token);
        }
        match (operation.kind(), operation) {
            (Kind::Key, _) => Answer::Key { outcome, entry: self.entry() },
            (_, Operation::Acquire(_)) => Answer::Lock { outcome, grant: self.grant.clone() },
            (Kind::Lock, _) => Answer::Lock { outcome, grant: None },
            (Kind::Log, _) => Answer::Log { outcome, offset },
        }
    }

    /// Returns whether the operation took effect.
    fn apply(&mut self, operation: &Operation, lease: impl Fn(u32) -> Option<Lease>) -> bool {
        let revision = if self.value.is_some() { self.revision } else { 0 };
        let held = self.grant.as_ref().map(|grant| (grant.token, grant.ttl_ms));
        match (operation, held) {
            (Operation::Put(put), _) if put.expected_revision.unwrap_or(revision) == revision => {
                self.change(Some(put.value.clone()));
                self.lease = lease(put.ttl_ms);
            }
            (Operation::Delete(it), _) if it.expected_revision.unwrap_or(revision) == revision => {
                self.end();
            }
            (Operation::RestoreKey(key), _) if self.revision == 0 => {
                self.revision = key.revision - 1;
                self.change(key.value.clone());
                self.lease = key.value.as_ref().and(lease(key.ttl_ms));
            }
            (Operation::RestoreKey(key), _) => {
                let ttl_ms = self.lease.map_or(0, |lease| lease.ttl_ms);
                return (key.revision, &key.value, key.ttl_ms)
                    == (self.revision, &self.value, ttl_ms);
            }
            (Operation::Acquire(acquire), None) => {
                self.token += 1;
                let (holder, value) = (acquire.holder.clone(), acquire.value.clone());
                self.grant =
                    Some(Grant { holder, token: self.token, value, ttl_ms: acquire.ttl_ms });
                self.lease = lease(acquire.ttl_ms);
            }
            (Operation::Acquire(acquire), Some((_, ttl_ms)))
                if self.grant.as_ref().is_some_and(|grant| grant.holder == acquire.holder) =>
            {
                self.renew(lease(ttl_ms));
            }
            (Operation::Renew(token), Some((held, ttl_ms))) if *token == held => {
                self.renew(lease(ttl_ms));
            }
            (Operation::Release(token), Some((held, _))) if *token == held => self.end(),
            (Operation::RaiseToken(token), _) => self.token = self.token.max(*token),
            (Operation::Append(append), _)
                if append.expected_offset.unwrap_or(self.next_offset) == self.next_offset =>
            {
                self.next_offset += append.entries.len() as u64;
                self.entries.extend_from_slice(&append.entries);
            }
            (Operation::Trim(before), _) if *before <= self.next_offset => {
                self.first_offset = self.first_offset.max(*before);
            }
            (Operation::StartLog(offset), _) if self.next_offset == 0 => {
                (self.first_offset, self.next_offset) = (*offset, *offset);
            }
            (Operation::StartLog(offset), _) => return self.first_offset == *offset,
            _ => return false,
        }
        true
    }

    /// A renewal that overtakes another still has its own TTL.
    fn renew(&mut self, lease: Option<Lease>) {
        let earlier_us = self.lease.map_or(0, |lease| lease.sent_at_us);
        self.lease = lease.map(|it| Lease { sent_at_us: it.sent_at_us.max(earlier_us), ..it });
    }

    fn change(&mut self, value: Option<Bytes>) {
        self.revision += 1;
        self.changes.push((self.revision, value.clone()));
        self.value = value;
    }

    /// Deletes the key, or frees the lock.
    pub fn end(&mut self) {
        if self.value.is_some() {
            self.change(None);
        }
        (self.grant, self.lease) = (None, None);
    }

    /// What differs in version `number`, if anything.
    pub fn difference(&self, number: u64, version: &Version) -> Option<&'static str> {
        let key = version.key.as_ref().map_or((0, &None), |key| (key.revision, &key.value));
        let changes = version.key_changes(number).map(|key| (key.revision, key.value.clone()));
        let lease = version.ttl_ms().map(|ttl_ms| (ttl_ms, version.renewed_in()));
        let offsets = (version.first_offset, version.next_offset);
        let comparisons = [
            ("key", key == (self.revision, &self.value)),
            ("changes", changes.eq(self.changes.iter().cloned())),
            ("grant", version.grant == self.grant),
            ("token", version.token == self.token),
            ("offsets", offsets == (self.first_offset, self.next_offset)),
            ("entries", version.entries == self.entries),
            ("timer", lease == self.lease.map(|lease| (lease.ttl_ms, lease.renewed_in))),
        ];
        comparisons.into_iter().find(|(_, is_equal)| !is_equal).map(|(what, _)| what)
    }
}
