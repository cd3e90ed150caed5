//! What frames carry for chains, beside the versions' own messages and decisions.

use crate::{
    Member, MemberId, StoredLog, VotingState,
    chain::{Chain, ChainBody, ChainProbe, ChainProbeReply},
    frame::{Body, Input},
    parts::Observation,
};

impl Member {
    pub(in crate::member) fn handle_chain_body(
        &mut self,
        sender: MemberId,
        body: Option<ChainBody>,
        stored: &dyn StoredLog,
    ) {
        let Some(ChainBody { forwards, probes, replies, timers, .. }) = body else { return };
        for told in timers {
            let Ok(chain) = Chain::decode(&told.chain) else { continue };
            self.chains.timers.handle_time_left(&chain, &told, self.time_us);
        }
        for reply in replies {
            let chain = self.chains.reads.handle_reply(sender, reply);
            chain.into_iter().for_each(|chain| self.chains.due.push(chain));
        }
        if self.voting_state() != VotingState::Voting {
            return;
        }
        for probe in probes {
            self.handle_chain_probe(sender, &probe, stored);
        }
        for forward in forwards {
            let Ok(chain) = Chain::decode(&forward.chain) else { continue };
            let (route, chains) = (self.route(&chain), &mut self.chains);
            chains.commands.handle_forward((sender, &chain), forward, route, &mut chains.forwarder);
            chains.due.push(&chain);
        }
    }

    fn handle_chain_probe(
        &mut self,
        sender: MemberId,
        probe: &ChainProbe,
        stored: &dyn StoredLog,
    ) -> Option<()> {
        let chain = Chain::decode(&probe.chain).ok()?;
        let (started, news) = match self.log.find_retirement(chain.name()) {
            Some(retirement) => (u64::MAX, Some(retirement)),
            None => {
                let head = self.head_number(&chain, stored)?;
                if let Some(key) = self.instances.find(&chain.version(head + 1)) {
                    self.instances[key].add_waiter(sender);
                    self.observe(key, Observation::KnownTo(sender));
                }
                let entry = self.chains.heads.peek(&chain)?.entry().filter(|_| head > probe.head);
                (self.started_after(&chain, head), entry.cloned())
            }
        };
        news.into_iter().for_each(|entry| self.expedite(sender, entry));
        self.chains.reads.reply(sender, ChainProbeReply { id: probe.id, started });
        self.chains.heads.trim(&self.log, &self.instances);
        Some(())
    }

    /// Adds the heads that `peer` needs to start the versions in `body`, unless the log has
    /// brought them. One that does not fit comes with the log, and its successor is sent again.
    pub(in crate::member) fn add_heads(&self, peer: MemberId, body: &mut Body) {
        let starting = body.parcels.iter().filter(|messages| messages.input != Input::Absent);
        let heads = starting.filter_map(|it| self.chains.heads.peek(it.name.version()?.0)?.entry());
        let mut size_bytes = 0;
        for head in heads {
            if size_bytes < self.config.frame_bytes
                && head.position().is_some_and(|at| !self.log_senders[peer].has_sent(at))
                && let Ok(head) = self.log.release_to_peer(head.clone())
            {
                size_bytes += head.payload().size_bytes();
                body.answers.push(head.into_payload());
            }
        }
    }
}
