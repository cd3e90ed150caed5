//! Makes the next version from the head and a batch of commands. It is a pure function of them.

use std::collections::BTreeSet;

use bytes::Bytes;
use prost::Message;

use super::{
    Acquire, Append, ChainConfig, CommandId, Delete, Grant, KeyState, Kind, Operation, Put,
    Receipt, Receipts, RestoreKey, Submission, Version,
    WriteOutcome::{self, Applied, Fenced, Mismatch},
};
use crate::{
    Fault, Planted,
    limits::{MAX_INPUT_BYTES, MAX_VALUE_BYTES},
};

/// The receipt of a write that failed holds the key's value if that is no longer than this.
const MAX_RECEIPT_VALUE_BYTES: usize = 256;

/// What a draft did with a command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Taken {
    /// The draft holds its receipt.
    Yes,
    /// It waits for the lock, for the next version, or for the proposer to catch up with its origin.
    NotYet,
    /// It must never be applied. Its origin learns the result from an earlier version, sends it
    /// anew, or gives up.
    Never,
    /// The draft is full.
    NoRoom,
}

/// The version after a head, in the making.
#[derive(Debug)]
pub(crate) struct Draft<'a> {
    kind: Kind,
    number: u64,
    head: &'a Version,
    receipts: &'a Receipts,
    planted: Planted,
    next: Version,
    ids: BTreeSet<CommandId>,
    size_bytes: usize,
    /// Whether an answer needs the key's value as it is, so that nothing more may change it.
    is_frozen: bool,
    /// Whether there is a reason to propose it.
    is_needed: bool,
}

impl<'a> Draft<'a> {
    /// Begins version `number`. At least `elapsed_us` have passed since `head` was proposed.
    pub fn new(
        (kind, number): (Kind, u64),
        (head, receipts): (&'a Version, &'a Receipts),
        elapsed_us: u64,
        planted: Planted,
    ) -> Self {
        let next = Version {
            key: head.key.clone(),
            grant: head.grant.clone(),
            clock_us: head.clock_us + elapsed_us,
            earlier: Vec::new(),
            entries: Vec::new(),
            receipts: Vec::new(),
            ..*head
        };
        let (ids, size_bytes) = (BTreeSet::new(), next.encoded_len());
        let (is_frozen, is_needed) = (false, false);
        Self { kind, number, head, receipts, planted, next, ids, size_bytes, is_frozen, is_needed }
    }

    /// Whether an earlier application of `command` may have left no receipt by `head`.
    pub fn is_too_late(command: &Submission, head: &Version) -> bool {
        let is_before_dropped = |earliest_us| Some(earliest_us) <= head.dropped_clock_us;
        command.operation.as_ref().is_some_and(Operation::needs_receipt)
            && (command.base < head.dropped_through
                || command.earliest_clock_us.is_some_and(is_before_dropped))
    }

    /// Applies `command`, unless it has been applied before.
    pub fn take(&mut self, command: &Submission) -> Taken {
        let Some(operation) = &command.operation else { return Taken::Never };
        if self.ids.contains(&command.id()) {
            return Taken::Yes;
        }
        if command.base >= self.number || self.is_kept_waiting(operation) {
            return Taken::NotYet;
        }
        let size_bytes = self.size_bytes + operation.size_bytes() + MAX_RECEIPT_VALUE_BYTES;
        if !self.ids.is_empty() && size_bytes > MAX_VALUE_BYTES {
            return Taken::NoRoom;
        }
        if self.is_frozen && !self.fails_on_key(command, operation) {
            return Taken::NotYet;
        }
        // A renewal leaves no receipt, so a late copy of one would make the grant last too long.
        let is_current = |token| self.head.grant.as_ref().is_some_and(|it| it.token == token);
        if matches!(*operation, Operation::Renew(token) if is_current(token))
            && self.head.renewed_in > command.base
        {
            return Taken::Never;
        }
        let earlier = self.receipts.get(command.id());
        let receipt = match earlier.filter(|_| !self.planted.has(Fault::IgnoresReceipts)) {
            // Its origin has yet to see the version that holds the receipt, and will.
            Some(earlier) if earlier.version > command.base => return Taken::Never,
            Some(earlier) => {
                self.is_frozen |= earlier.value.is_none() && earlier.outcome() != Applied;
                Receipt { is_transient: true, ..earlier.clone() }
            }
            None if Self::is_too_late(command, self.head)
                && !self.planted.has(Fault::AppliesLateCommands) =>
            {
                return Taken::Never;
            }
            None => self.run(command, operation),
        };
        self.ids.insert(command.id());
        self.next.receipts.push(receipt);
        (self.size_bytes, self.is_needed) = (size_bytes, true);
        Taken::Yes
    }

    /// Ends the grant or deletes the key, unless a version after `renewed_in` has renewed it.
    pub fn expire(&mut self, renewed_in: u64) {
        if self.next.renewed_in == renewed_in && self.next.ttl_ms().is_some() {
            match self.kind {
                Kind::Key => self.change_key(None, 0),
                Kind::Lock | Kind::Log => self.next.grant = None,
            }
            self.is_needed = true;
        }
    }

    /// Asks for the version even without a command, so that old receipts are dropped.
    pub fn require(&mut self) {
        self.is_needed = true;
    }

    /// The version's value, if there is a reason to propose it.
    pub fn finish(mut self, config: &ChainConfig) -> Option<Bytes> {
        if !self.is_needed {
            return None;
        }
        if self.planted.has(Fault::RivalsRenew) && self.kind == Kind::Lock {
            self.next.renewed_in = self.number;
        }
        // A log's versions are kept for their entries in any case.
        let may_free = self.kind != Kind::Log || self.next.first_offset > self.head.first_offset;
        self.receipts.pass_on(&mut self.next, may_free, config);
        let value = self.next.encode_to_vec();
        assert!(value.len() <= MAX_INPUT_BYTES, "a draft takes no command that does not fit");
        Some(value.into())
    }

    fn is_kept_waiting(&self, operation: &Operation) -> bool {
        let Operation::Acquire(Acquire { holder, wait: true, .. }) = operation else {
            return false;
        };
        self.next.grant.as_ref().is_some_and(|grant| grant.holder != *holder)
    }

    /// Whether it is sure to leave a key as it is.
    fn fails_on_key(&self, command: &Submission, operation: &Operation) -> bool {
        let (Operation::Put(Put { expected_revision, .. })
        | Operation::Delete(Delete { expected_revision })) = operation
        else {
            return false;
        };
        (1..self.next.token).contains(&command.fencing_token) || !self.matches(*expected_revision)
    }

    fn matches(&self, expected_revision: Option<u64>) -> bool {
        expected_revision.is_none_or(|expected| expected == self.revision())
    }

    fn run(&mut self, command: &Submission, operation: &Operation) -> Receipt {
        let (token, offset) = (command.fencing_token, self.next.next_offset);
        let is_checked = self.kind != Kind::Lock && token > 0;
        let outcome = match is_checked && token < self.next.token {
            true => Fenced,
            false => self.apply(operation),
        };
        if is_checked && outcome == Applied {
            self.next.token = token;
        }
        let entry = self.next.key.as_ref().and_then(KeyState::entry);
        let number = match self.kind {
            Kind::Key => entry.as_ref().map_or(0, |entry| entry.revision),
            Kind::Lock => self.next.grant.as_ref().map_or(0, |grant| grant.token),
            Kind::Log => offset,
        };
        let in_the_way = entry.filter(|_| outcome != Applied).map(|entry| entry.value);
        let is_short = |value: &Bytes| value.len() <= MAX_RECEIPT_VALUE_BYTES;
        self.is_frozen |= in_the_way.as_ref().is_some_and(|value| !is_short(value));
        Receipt {
            id_high: command.id_high,
            id_low: command.id_low,
            checksum: command.checksum,
            outcome: outcome.into(),
            number,
            value: in_the_way.filter(is_short),
            is_transient: !operation.needs_receipt(),
            ..Receipt::default()
        }
    }

    fn apply(&mut self, operation: &Operation) -> WriteOutcome {
        let is_applied = match operation {
            Operation::Put(put) => self.put(put),
            Operation::Delete(delete) => self.delete(delete),
            Operation::RestoreKey(restored) => self.restore_key(restored),
            Operation::Acquire(acquire) => self.acquire(acquire),
            Operation::Renew(token) => self.renew(*token),
            Operation::Release(token) => self.next.grant.take_if(|it| it.token == *token).is_some(),
            Operation::RaiseToken(token) => {
                self.next.token = self.next.token.max(*token);
                true
            }
            Operation::Append(append) => self.append(append),
            Operation::Trim(before) => self.trim(*before),
            Operation::StartLog(offset) => self.start_log(*offset),
        };
        if is_applied { Applied } else { Mismatch }
    }

    /// The key's revision, or 0 if it does not exist.
    fn revision(&self) -> u64 {
        self.next.key.as_ref().filter(|key| key.value.is_some()).map_or(0, |key| key.revision)
    }

    fn change_key(&mut self, value: Option<Bytes>, ttl_ms: u32) {
        let revision = self.next.key.as_ref().map_or(0, |key| key.revision) + 1;
        let before = self.next.key.replace(KeyState { revision, value, ttl_ms });
        if std::mem::replace(&mut self.next.renewed_in, self.number) == self.number {
            self.next.earlier.extend(before);
        }
    }

    fn put(&mut self, Put { value, expected_revision, ttl_ms }: &Put) -> bool {
        let matches = self.matches(*expected_revision);
        if matches {
            self.change_key(Some(value.clone()), *ttl_ms);
        }
        matches
    }

    fn delete(&mut self, Delete { expected_revision }: &Delete) -> bool {
        let matches = self.matches(*expected_revision);
        if matches && self.revision() > 0 {
            self.change_key(None, 0);
        }
        matches
    }

    fn restore_key(&mut self, RestoreKey { revision, value, ttl_ms }: &RestoreKey) -> bool {
        let ttl_ms = if value.is_some() { *ttl_ms } else { 0 };
        let restored = KeyState { revision: *revision, value: value.clone(), ttl_ms };
        if self.next.key.is_none() {
            self.next.renewed_in = self.number;
        }
        *self.next.key.get_or_insert_with(|| restored.clone()) == restored
    }

    fn acquire(&mut self, Acquire { holder, ttl_ms, value, .. }: &Acquire) -> bool {
        let Version { grant, token, .. } = &mut self.next;
        let grant = grant.get_or_insert_with(|| {
            *token += 1;
            Grant { holder: holder.clone(), token: *token, value: value.clone(), ttl_ms: *ttl_ms }
        });
        let (is_holder, token) = (grant.holder == *holder, grant.token);
        is_holder && self.renew(token)
    }

    fn renew(&mut self, token: u64) -> bool {
        let is_held = self.next.grant.as_ref().is_some_and(|grant| grant.token == token);
        if is_held {
            self.next.renewed_in = self.number;
        }
        is_held
    }

    fn append(&mut self, Append { entries, expected_offset }: &Append) -> bool {
        let matches = expected_offset.is_none_or(|expected| expected == self.next.next_offset);
        if matches {
            self.next.entries.extend_from_slice(entries);
            self.next.next_offset += entries.len() as u64;
        }
        matches
    }

    fn trim(&mut self, before: u64) -> bool {
        let is_within = before <= self.next.next_offset;
        if is_within {
            self.next.first_offset = self.next.first_offset.max(before);
        }
        is_within
    }

    fn start_log(&mut self, offset: u64) -> bool {
        if self.next.next_offset == 0 {
            (self.next.first_offset, self.next.next_offset) = (offset, offset);
        }
        self.next.first_offset == offset
    }
}
