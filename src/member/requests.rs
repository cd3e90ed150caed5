//! Clients' requests and their replies.

use bytes::Bytes;

use super::{Member, instances::Known};
use crate::{
    Fault, Name, Rejection, Reply, Request, RequestId, StoredLog, VotingState,
    limits::MAX_VALUE_BYTES,
    parts::{Guarded, ReadContext, Reads, Wait},
    store::Urgency,
    wrapper::InstanceKey,
};

impl Member {
    /// Takes a client's request. Its reply comes from [`poll_reply`](Self::poll_reply).
    pub fn handle_request(&mut self, id: RequestId, request: Request, stored: &dyn StoredLog) {
        let accepted = match request {
            _ if self.voting_state() == VotingState::Joining => Err(Rejection::Joining),
            Request::Propose { value, .. } if value.len() > MAX_VALUE_BYTES => {
                Err(Rejection::ValueTooLong(value.len()))
            }
            Request::Retire(prefix) => self.begin_retirement(id, &prefix),
            request => match self.look_up(request.name(), stored) {
                Some(Known::Closed(entry)) => self.show(id, request.name(), entry),
                Some(Known::Open(key)) => self.begin(id, request, Some(key)),
                Some(Known::Nothing | Known::Early) => self.begin(id, request, None),
                None => return,
            },
        };
        if let Err(rejection) = accepted {
            self.clients.reject(id, rejection);
        }
    }

    /// The next reply to a client.
    pub fn poll_reply(&mut self) -> Option<Reply> {
        let position = match self.config.planted().has(Fault::ForgetsShownDecisions) {
            true => self.log.durable_position(),
            false => self.log.last_position(),
        };
        self.clients.pop_reply(position).filter(|_| self.halt.is_none())
    }

    /// No reply so far has shown an entry beyond this position of the log.
    ///
    /// A decision that was learned from a peer is shown before it is stored. So a listing of the
    /// disk holds all that clients have seen only once [`durable_position`](Self::durable_position)
    /// has reached what this was when the listing was asked for.
    pub fn shown_position(&self) -> u64 {
        self.clients.shown_position()
    }

    /// Forgets the request `id` about `name`. A proposal may still be decided.
    pub fn cancel(&mut self, id: RequestId, name: &Name) {
        if !self.clients.cancel(id, name, &mut self.reads) {
            self.retirements.cancel(id);
        }
    }

    /// Says whether the database is near its quota. While it is, clients start no instance.
    pub fn set_storage_full(&mut self, full: bool) {
        self.limits.set_storage_full(full);
    }

    fn check_room_to_wait(&self) -> Result<(), Rejection> {
        self.check_progress()?;
        self.limits.check_waiters(self.waiter_count(), false)
    }

    /// Fails if a request would wait for this member itself.
    pub(super) fn check_progress(&self) -> Result<(), Rejection> {
        if self.is_stalled() || self.joining.is_changing_algorithm() {
            return Err(Rejection::Stalled);
        }
        Ok(())
    }

    pub(super) fn waiter_count(&self) -> usize {
        self.clients.waiter_count() + self.retirements.len() + self.chains.request_count()
    }

    /// Answers with the entry that closes `name`, once that is on some disk.
    fn show(&mut self, id: RequestId, name: &Name, entry: Guarded) -> Result<(), Rejection> {
        if let Some(entry) = self.log.release_to_client(entry) {
            self.clients.show(id, entry);
        } else {
            self.check_room_to_wait()?;
            self.writer.request(Urgency::Now);
            self.clients.wait(id, name.clone(), Wait::Decision);
        }
        Ok(())
    }

    /// Begins a request about a name that is not closed, and may be `open`.
    fn begin(
        &mut self,
        id: RequestId,
        request: Request,
        open: Option<InstanceKey>,
    ) -> Result<(), Rejection> {
        self.check_room_to_wait()?;
        match request {
            Request::Propose { name, value, detach } => {
                let key = open.map_or_else(|| self.propose(&name, &value), Ok)?;
                if detach {
                    self.await_storage(id, name, key);
                } else {
                    self.clients.wait(id, name, Wait::Decision);
                    self.await_decision(key);
                }
                return Ok(());
            }
            Request::Get(name) => self.begin_read(id, name),
            request => {
                self.clients.wait(id, request.name().clone(), Wait::Decision);
                if open.is_none() {
                    self.thrift.opt_out(request.name(), self.now);
                }
            }
        }
        open.into_iter().for_each(|key| self.await_decision(key));
        Ok(())
    }

    fn propose(&mut self, name: &Name, value: &[u8]) -> Result<InstanceKey, Rejection> {
        self.limits.check_proposal(
            name.len() + value.len(),
            &self.instances,
            self.log.size_bytes(),
        )?;
        // The request's value is a slice of a buffer that may be far larger.
        let key = self.open(name.clone(), Bytes::copy_from_slice(value), self.membership.id());
        if let Some(first) = self.trusted_first_process(key) {
            self.transmitter.announce(key, first, &mut self.instances);
        }
        Ok(key)
    }

    fn await_storage(&mut self, id: RequestId, name: Name, key: InstanceKey) {
        if self.writer.is_stored(key) {
            self.clients.confirm_stored(id);
        } else {
            self.writer.store_if_absent(key, &self.instances);
            self.clients.wait(id, name, Wait::Stored);
        }
    }

    /// Lets the peers know that a client waits here, unless they have been told or soon will be.
    fn await_decision(&mut self, key: InstanceKey) {
        let id = self.membership.id();
        if !self.instances[key].awaited_by().contains(id) {
            self.instances[key].add_waiter(id);
            if self.writer.is_stored(key) {
                self.transmitter.announce_to_all(key, &mut self.instances);
            }
        }
    }

    pub(super) fn reads_in_context(&mut self) -> (&mut Reads, ReadContext<'_>) {
        let (now, is_voting) = (self.now, self.voting_state() == VotingState::Voting);
        let context =
            ReadContext { now, is_voting, instances: &self.instances, detector: &self.detector };
        (&mut self.reads, context)
    }

    fn begin_read(&mut self, id: RequestId, name: Name) {
        let (reads, context) = self.reads_in_context();
        let probe = reads.begin(id, name.clone(), context);
        let ended = reads.probe(probe, context);
        self.clients.wait(id, name, Wait::Read(probe));
        ended.into_iter().for_each(|ended| self.clients.end_read(ended));
    }

    fn begin_retirement(&mut self, id: RequestId, prefix: &Name) -> Result<(), Rejection> {
        self.check_room_to_wait()?;
        let retired = self.log.retired();
        if retired.covering(prefix).is_none() && retired.under(prefix).next().is_none() {
            self.limits.check_retirement(retired.prefixes().len())?;
        }
        self.retire(prefix, None);
        self.retirements.begin(id, self.log.last_retirement(), self.now);
        self.settle_retirements();
        Ok(())
    }

    pub(super) fn settle_retirements(&mut self) {
        // A directory counts only once its peers have had the chance to find it rolled back.
        if self.retirements.len() == 0 || self.admission.is_in_grace() {
            return;
        }
        let holders = |position| {
            self.membership.peers_where(|peer| {
                self.log_senders[peer].has_confirmed(position)
                    && self.reports.of(peer).voting_state != Some(VotingState::Starting)
            })
        };
        let (durable_position, reachable) =
            (self.log.durable_position(), self.detector.reachable());
        let settled = self.retirements.take_settled(self.now, durable_position, reachable, holders);
        settled.for_each(|id| self.clients.confirm_retired(id));
    }
}
