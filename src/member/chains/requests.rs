//! Clients' requests about chains, and their replies.

use crate::{
    Fault, Member, Rejection, RequestId, StoredLog, VotingState,
    chain::{
        Answer, Chain, ChainRejection, ChainReply, ChainRequest, Command, CommandId, Operation,
        WriteOutcome, answer_of_read,
    },
    parts::chains::Shown,
};

impl Member {
    /// Takes a client's request. Its reply comes from [`poll_chain_reply`](Self::poll_chain_reply).
    pub fn handle_chain_request(
        &mut self,
        id: RequestId,
        request: ChainRequest,
        stored: &dyn StoredLog,
    ) {
        if let Err(rejection) = self.begin_chain_request(id, request, stored) {
            self.reject_chain_request(id, rejection);
        }
    }

    /// The next reply about a key, a lock or a log.
    pub fn poll_chain_reply(&mut self) -> Option<ChainReply> {
        self.clients.pop_chain_reply(self.log.last_position()).filter(|_| self.halt.is_none())
    }

    /// Forgets a request. A write may still be applied.
    pub fn cancel_chain_request(&mut self, id: RequestId) {
        if !self.chains.reads.cancel(id) {
            self.chains.commands.cancel(id, &mut self.chains.forwarder);
        }
    }

    /// What the receipt of a pending write will be known by.
    pub(crate) fn command_id(&self, id: RequestId) -> Option<CommandId> {
        self.chains.commands.id_of(id)
    }

    /// Whether every member is known to support keys, locks and logs.
    pub fn chain_support(&self) -> Result<(), ChainRejection> {
        self.chains.support.check()
    }

    fn begin_chain_request(
        &mut self,
        id: RequestId,
        request: ChainRequest,
        stored: &dyn StoredLog,
    ) -> Result<(), ChainRejection> {
        if let ChainRequest::Write(_, command) = &request {
            command.validate().map_err(ChainRejection::Invalid)?;
        }
        if self.voting_state() == VotingState::Joining {
            return Err(Rejection::Joining.into());
        }
        self.chain_support()?;
        let is_of_holder =
            matches!(&request, ChainRequest::Write(_, it) if it.operation.is_of_holder());
        self.check_progress()?;
        self.limits.check_waiters(self.waiter_count(), is_of_holder)?;
        let chain = request.chain();
        // A request under a retired prefix is queued too, until the retirement is on the disk.
        let is_retired = self.log.find_retirement(chain.name()).is_some();
        let head = if is_retired { Some(0) } else { self.head_number(&chain, stored) };
        let Some(head) = head else { return Ok(()) };
        match request {
            ChainRequest::Read(_) => {
                let started = self.started_after(&chain, head);
                self.chains.reads.begin(id, chain.clone(), (head, started), self.now);
            }
            ChainRequest::Write(_, Command { operation: Operation::Put(put), .. })
                if self.config.planted().has(Fault::ComparesWithLocalHead)
                    && head == 0
                    && put.expected_revision > Some(0) =>
            {
                let result = Ok(Answer::Key { outcome: WriteOutcome::Mismatch, entry: None });
                self.clients.push_chain_reply(ChainReply { id, result });
            }
            ChainRequest::Write(_, command) => {
                if !is_retired {
                    self.check_room_for(&chain, head, &command)?;
                }
                self.chains.commands.submit(id, (&chain, head), command, self.time_us)?;
            }
        }
        self.chains.due.push(&chain);
        Ok(())
    }

    /// A full disk stops what adds data. Deleting, trimming and the locks that exist go on.
    fn check_room_for(
        &self,
        chain: &Chain,
        head: u64,
        command: &Command,
    ) -> Result<(), ChainRejection> {
        let operation = &command.operation;
        if head == 0 || matches!(operation, Operation::Put(_) | Operation::Append(_)) {
            self.limits.check_storage()?;
        }
        if operation.has_ttl() { self.chains.timers.check_room(chain) } else { Ok(()) }
    }

    /// Answers the reads of `chain` that may return `version`.
    pub(super) fn answer_reads(&mut self, chain: &Chain, version: &Shown) {
        if self.voting_state() != VotingState::Voting {
            if self.chains.reads.is_reading(chain) {
                self.chains.due.push_for_next_tick(chain);
            }
        } else if self.chains.reads.is_reading(chain) {
            let answer = answer_of_read(chain.kind(), version.version());
            for id in self.chains.reads.take_answered(chain, version) {
                self.clients.push_chain_reply(ChainReply { id, result: Ok(answer.clone()) });
            }
        }
    }

    pub(super) fn reject_chain_request(&mut self, id: RequestId, rejection: ChainRejection) {
        self.clients.push_chain_reply(ChainReply { id, result: Err(rejection) });
    }

    pub(super) fn reject_requests_of(&mut self, chain: &Chain, rejection: &Rejection) {
        let mut ids = self.chains.reads.take_all_of(chain);
        ids.extend(self.chains.commands.take_all_of(chain));
        ids.into_iter().for_each(|id| self.reject_chain_request(id, rejection.clone().into()));
    }

    pub(super) fn reject_chain_requests(&mut self, rejection: &Rejection) {
        let waiting = self.chains.commands.chains().chain(self.chains.reads.chains());
        for chain in waiting.cloned().collect::<Vec<_>>() {
            self.reject_requests_of(&chain, rejection);
        }
    }
}
