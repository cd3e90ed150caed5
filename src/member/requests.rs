//! Clients' requests and their replies.

use bytes::Bytes;

use super::{Member, Reply, Urgency, facts::Known, waiters::Wait};
use crate::{
    Archive, Fact, LogEntry, Name, Outcome, Rejection, Request, RequestId, Standing,
    limits::MAX_VALUE_BYTES,
    wrapper::{InstanceKey, Storage},
};

/// `Ok(None)` means that the request waits.
pub(super) type Handled = Result<Option<Outcome>, Rejection>;

impl Member {
    /// Takes a client's request. Its reply comes from [`poll_reply`](Self::poll_reply).
    pub fn handle_request(&mut self, id: RequestId, request: Request, archive: &dyn Archive) {
        let handled = match request {
            _ if self.standing() == Standing::Joining => Err(Rejection::Joining),
            Request::Propose { value, .. } if value.len() > MAX_VALUE_BYTES => {
                Err(Rejection::ValueTooLong(value.len()))
            }
            Request::Retire(prefix) => self.handle_retire(id, prefix),
            request => match self.look_up(request.name(), archive) {
                Some(known) => self.handle_known(id, request, known),
                None => return,
            },
        };
        if let Some(result) = handled.transpose() {
            self.replies.push_back(Reply { id, result });
        }
    }

    /// Forgets the request `id` about `name`. A proposal may still be decided.
    pub fn cancel(&mut self, id: RequestId, name: &Name) {
        match self.waiters.remove(name, id) {
            Some(Wait::Read(question)) => self.reads.remove(question),
            Some(_) => {}
            None => self.retiring.retain(|retiring| retiring.id != id),
        }
    }

    /// Says whether the database is near its quota. While it is, clients start no instance.
    pub fn set_storage_full(&mut self, full: bool) {
        self.storage_full = full;
    }

    fn handle_known(&mut self, id: RequestId, request: Request, known: Known) -> Handled {
        let key = match known {
            Known::Closed(entry) if self.may_show(&entry) => {
                return match entry.fact {
                    Fact::Decision { value, .. } => Ok(Some(Outcome::Decided(value))),
                    Fact::Retirement(prefix) => Err(Rejection::Retired(prefix)),
                };
            }
            Known::Closed(_) => {
                self.check_room_to_wait()?;
                self.need_write(Urgency::Now);
                self.waiters.insert(request.name().clone(), id, Wait::Decision);
                return Ok(None);
            }
            Known::Open(key) => Some(key),
            Known::Nothing => None,
        };
        self.check_room_to_wait()?;
        match (request, key) {
            (Request::Propose { name, value, detach }, _) => {
                return self.propose(id, name, &value, detach, key);
            }
            (Request::Get(name), _) => self.begin_read(id, name),
            (request, _) => {
                self.waiters.insert(request.name().clone(), id, Wait::Decision);
                if key.is_none() {
                    self.expect(request.name());
                }
            }
        }
        if let Some(key) = key {
            self.await_promptly(key);
        }
        Ok(None)
    }

    /// Whether a fact is on some disk: ours, or that of the peer that we learned it from.
    fn may_show(&self, entry: &LogEntry) -> bool {
        entry.position <= self.durable.log_head || !entry.holders.is_empty()
    }

    fn propose(
        &mut self,
        id: RequestId,
        name: Name,
        value: &[u8],
        detach: bool,
        open: Option<InstanceKey>,
    ) -> Handled {
        let key = match open {
            Some(key) if detach && self.instances[key].storage == Storage::Stored => {
                return Ok(Some(Outcome::Stored));
            }
            Some(key) => key,
            None => {
                self.check_room_to_open(name.len() + value.len())?;
                // The request's value is a slice of a buffer that may be far larger.
                let key = self.open(name.clone(), Bytes::copy_from_slice(value), self.config.id);
                if let Some(first) = self.trusted_first_process(key) {
                    self.announce(key, first);
                }
                if !detach {
                    self.instances[key].awaited_by.insert(self.config.id);
                }
                key
            }
        };
        if !detach {
            self.await_promptly(key);
        } else if self.instances[key].storage == Storage::Absent {
            self.mark_dirty(key);
        }
        self.waiters.insert(name, id, if detach { Wait::Stored } else { Wait::Decision });
        Ok(None)
    }

    /// Lets the peers know that a client waits here, unless our parcels have said so already.
    fn await_promptly(&mut self, key: InstanceKey) {
        let instance = &mut self.instances[key];
        if !instance.awaited_by.contains(self.config.id) {
            instance.awaited_by.insert(self.config.id);
            if instance.storage == Storage::Stored {
                self.config.peers().for_each(|peer| self.announce(key, peer));
            }
        }
    }

    pub(super) fn check_room_to_wait(&self) -> Result<(), Rejection> {
        let limit = self.config.capacity.waiters;
        if self.is_stalled() || self.changes_algorithm {
            Err(Rejection::Stalled)
        } else if self.waiters.len() + self.retiring.len() >= limit {
            Err(Rejection::TooManyWaiters(limit))
        } else {
            Ok(())
        }
    }

    fn check_room_to_open(&self, size_bytes: usize) -> Result<(), Rejection> {
        let capacity = self.config.capacity;
        // Decisions that await a slow disk hold their values as open instances do.
        let unsynced_bytes = self.log.size_bytes().saturating_sub(self.config.recent_bytes);
        if self.storage_full {
            Err(Rejection::StorageFull)
        } else if self.instances.len() >= capacity.open_instances {
            Err(Rejection::TooManyOpen(capacity.open_instances))
        } else if self.instances.size_bytes() + unsynced_bytes + size_bytes > capacity.open_bytes {
            Err(Rejection::TooManyOpenBytes(capacity.open_bytes))
        } else {
            Ok(())
        }
    }

    /// Ends every wait for `name`.
    pub(super) fn answer_waiters(&mut self, name: &Name, result: &Result<Outcome, Rejection>) {
        let Some(waiting) = self.waiters.remove_all(name) else { return };
        for (id, wait) in waiting.iter() {
            if let Wait::Read(question) = wait {
                self.reads.remove(question);
            }
            self.replies.push_back(Reply { id, result: result.clone() });
        }
    }

    pub(super) fn answer_detached(&mut self, name: &Name) {
        let Some(waiting) = self.waiters.get(name) else { return };
        let detached: Vec<_> = waiting.iter().filter(|(_, wait)| *wait == Wait::Stored).collect();
        for (id, _) in detached {
            self.waiters.remove(name, id);
            self.replies.push_back(Reply { id, result: Ok(Outcome::Stored) });
        }
    }

    pub(super) fn reject_waiters(
        &mut self,
        is_affected: impl Fn(&Name) -> bool,
        rejection: &Rejection,
    ) {
        let names: Vec<Name> =
            self.waiters.names().filter(|name| is_affected(name)).cloned().collect();
        for name in names {
            self.answer_waiters(&name, &Err(rejection.clone()));
        }
    }

    pub(super) fn tick_requests(&mut self) {
        if self.is_stalled() {
            self.reject_waiters(|_| true, &Rejection::Stalled);
            let stalled = |id| Reply { id, result: Err(Rejection::Stalled) };
            self.replies.extend(self.retiring.drain(..).map(|retiring| stalled(retiring.id)));
        }
        self.tick_reads();
        self.settle_retirements();
    }
}
