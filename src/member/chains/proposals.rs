//! Working through the chains that are due: routing their commands, and proposing versions.

use crate::{
    EntryPayload, Fault, Member, Rejection, StoredLog, VotingState,
    chain::{Chain, ChainRejection, Draft, Kind},
    parts::{
        Durable,
        chains::{Route, Shown},
    },
};

impl Member {
    /// Whether [`advance_chains`](Self::advance_chains) has something to do.
    pub fn has_due_chains(&self) -> bool {
        self.halt.is_none() && self.chains.due.is_any_due()
    }

    /// Answers reads, forwards commands and proposes versions, as far as the events so far allow.
    /// All commands that a chain has got since its last version share the next one.
    pub fn advance_chains(&mut self, stored: &dyn StoredLog) {
        for chain in self.chains.due.take() {
            if self.halt.is_none() {
                self.advance_chain(&chain, stored);
            }
        }
        self.chains.heads.trim(&self.log, &self.instances);
    }

    fn advance_chain(&mut self, chain: &Chain, stored: &dyn StoredLog) -> Option<()> {
        if let Some(retirement) = self.log.find_retirement(chain.name()) {
            let entry = self.log.release_to_client(retirement).map(Durable::into_payload);
            if let Some(EntryPayload::Retirement(prefix)) = entry {
                self.reject_requests_of(chain, &Rejection::Retired(prefix));
            }
            return None;
        }
        self.head_number(chain, stored)?;
        let head = self.chains.heads.peek(chain).expect("it has just been looked up");
        let elapsed_us = head.elapsed_us(self.time_us);
        // Otherwise the chain is due again when its head has been synced.
        let shown = head.shown(&self.log);
        let leaked = head.leak(self.config.planted());
        shown.iter().for_each(|shown| self.answer_reads(chain, shown));
        let (head, route) = (shown.or(leaked)?, self.route(chain));
        let chains = &mut self.chains;
        for id in chains.commands.route((chain, &head, elapsed_us), route, &mut chains.forwarder) {
            self.reject_chain_request(id, ChainRejection::TooLate);
        }
        self.propose_version((chain, &head, elapsed_us), route, stored)
    }

    fn propose_version(
        &mut self,
        (chain, head, elapsed_us): (&Chain, &Shown, u64),
        route: Route,
        stored: &dyn StoredLog,
    ) -> Option<()> {
        let (id, number, planted) =
            (self.membership.id(), head.number() + 1, self.config.planted());
        let expired = self.chains.timers.expired(chain, route.home == id, self.time_us);
        let is_untidy = self.chains.receipts.take_untidy(chain);
        if !(self.chains.commands.should_propose(chain, route) || expired.is_some() || is_untidy) {
            return None;
        }
        let name = chain.version(number);
        if self.instances.find(&name).is_some() {
            return None;
        }
        // Its size is not known yet, so the limit on bytes can be passed by one version.
        let has_room = match chain.kind() {
            Kind::Lock => self.limits.has_room_for_lock(&self.instances),
            _ => self.limits.check_instance(0, &self.instances, self.log.size_bytes()).is_ok(),
        };
        if !has_room || self.voting_state() != VotingState::Voting {
            self.chains.due.push_for_next_tick(chain);
            return None;
        }
        let chains = &mut self.chains;
        let drafted =
            chains.receipts.with((chain, head), route.time_us, (&self.log, stored), |kept| {
                let mut draft =
                    Draft::new((chain.kind(), number), (head.version(), kept), elapsed_us, planted);
                chains.commands.fill(chain, &mut draft, expired, route);
                if is_untidy {
                    draft.require();
                }
                draft.finish(&chains.config)
            });
        let Some(value) = self.or_halt(drafted)? else {
            self.chains.due.push_for_next_tick(chain);
            return None;
        };
        // The member whose clients wait can then decide the version itself, which saves a hop.
        let origin = self.chains.commands.sole_origin(chain).unwrap_or(id);
        let key = self.open(name, value?, origin);
        self.chains.support.set_in_use();
        self.instances[key].add_waiter(id);
        // Unlike a client's proposal, it waits for its sync. A peer votes in it only with the head
        // at hand, and that can be sent only from this member's own disk.
        match self.trusted_first_process(key).filter(|_| planted.has(Fault::BuildsOnUnsyncedHead)) {
            Some(first) => self.transmitter.announce(key, first, &mut self.instances),
            None => self.writer.store(key, &self.instances),
        }
        Some(())
    }
}
