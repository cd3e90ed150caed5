//! Keys, locks and logs. Each version that reaches a disk is replayed on a [`Model`], and each
//! reply must be the model's.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::model::Model;
use crate::{
    MemberId, RequestId,
    chain::{
        Answer, Chain, ChainRejection, ChainReply, ChainRequest, Command, CommandId, KeyEntry,
        Kind, Operation, Receipt, Version, WriteOutcome,
    },
    sim::violation::{Checked, ensure, violation},
};

/// A request that awaits its reply.
#[derive(Debug)]
pub(in crate::sim) struct PendingChainRequest {
    pub member: MemberId,
    pub request: ChainRequest,
    /// Unset for a read, and for a write that was turned down at once.
    command: Option<CommandId>,
    /// The chain's newest version on any disk when the request began.
    head: usize,
    was_retired: bool,
}

#[derive(Debug)]
struct Sent {
    command: Command,
    first_sent_at_us: u64,
    /// What came of it, and in which version. Only a command without a receipt may have several.
    results: Vec<(usize, Answer)>,
}

#[derive(Debug, Default)]
struct History {
    model: Model,
    /// What a read returns after each version, from version 1 on.
    reads: Vec<Answer>,
    commands: BTreeMap<CommandId, Sent>,
}

#[derive(Debug, Default)]
pub(in crate::sim) struct ChainAuditor {
    /// The true time.
    pub now_us: u64,
    /// By how many thousandths a TTL may fall short, because a clock runs that much too fast.
    pub clock_error: u64,
    pub pending: BTreeMap<RequestId, PendingChainRequest>,
    histories: BTreeMap<Chain, History>,
}

impl ChainAuditor {
    /// What a read of `chain` would return now.
    pub fn current(&self, chain: &Chain) -> Answer {
        let model = self.histories.get(chain).map(|history| history.model.read(chain.kind()));
        model.unwrap_or_else(|| Model::default().read(chain.kind()))
    }

    pub fn requested(
        &mut self,
        (member, id): (MemberId, RequestId),
        request: ChainRequest,
        command: Option<CommandId>,
        was_retired: bool,
    ) {
        let history = self.histories.entry(request.chain()).or_default();
        if let (Some(id), ChainRequest::Write(_, command)) = (command, &request) {
            let (command, first_sent_at_us) = (command.clone(), self.now_us);
            let sent = Sent { command, first_sent_at_us, results: Vec::new() };
            history.commands.entry(id).or_insert(sent);
        }
        let head = history.reads.len();
        self.pending
            .insert(id, PendingChainRequest { member, request, command, head, was_retired });
    }

    /// Checks a version as it reaches the first disk.
    pub fn decided(&mut self, (chain, number): (&Chain, u64), value: &Bytes) -> Checked {
        let (name, history) =
            (chain.version(number), self.histories.entry(chain.clone()).or_default());
        ensure!(
            history.reads.len() as u64 + 1 == number,
            Validity,
            "{name:?} is decided, but the one before is on no disk"
        );
        let version = Version::of_kind(chain.kind(), value)
            .map_err(|error| violation!(Encoding, "{name:?} does not read back: {error}"))?;
        // No receipt tells of an expiry. It shows only in the outcome.
        let replay = history
            .replay(number, &version, false)
            .or_else(|first| history.replay(number, &version, true).map_err(|_| first));
        let Replay { model, results, expirable_at_us } =
            replay.map_err(|what| violation!(Linearizability, "{name:?} has the wrong {what}"))?;
        if let Some((sent_at_us, ttl_us)) = expirable_at_us {
            let elapsed_us = self.now_us - sent_at_us;
            ensure!(
                elapsed_us * (1000 + self.clock_error) >= ttl_us * 1000,
                Linearizability,
                "{name:?} expires a TTL of {ttl_us} us after only {elapsed_us} us"
            );
        }
        for (id, answer) in results {
            let sent = history.commands.get_mut(&id).expect("the replay has found it");
            ensure!(
                sent.results.is_empty() || !sent.command.operation.needs_receipt(),
                Linearizability,
                "{name:?} applies a command twice: {:?}",
                sent.command
            );
            sent.results.push((number as usize, answer));
        }
        history.reads.push(model.read(chain.kind()));
        history.model = model;
        Ok(())
    }

    /// Checks a reply as it leaves `member`. Returns the request's chain.
    pub fn replied(&mut self, member: MemberId, reply: &ChainReply) -> Checked<Chain> {
        let PendingChainRequest { request, command, head, was_retired, .. } =
            self.pending.remove(&reply.id).ok_or_else(|| {
                violation!(Linearizability, "member {member} answers a request that is not pending")
            })?;
        let chain = request.chain();
        let answer = match &reply.result {
            Err(error @ (ChainRejection::ReusedRequestId | ChainRejection::Invalid(_))) => {
                return Err(violation!(Linearizability, "member {member} says wrongly: {error}"));
            }
            Err(_) => return Ok(chain),
            Ok(answer) => answer,
        };
        let history = &self.histories[&chain];
        // A member that lags may tell a retry the result of its first attempt, as it may a decision.
        let results = command.iter().flat_map(|id| &history.commands[id].results);
        let is_retry = results.take(1).any(|(number, _)| *number <= head);
        ensure!(
            !was_retired || is_retry,
            Retirement,
            "member {member} serves the retired {chain:?}"
        );
        let is_true_since = |number: usize, answer: &Answer| {
            (number == 0 && *answer == Model::default().read(chain.kind()))
                || history.reads[number.saturating_sub(1)..].contains(answer)
        };
        let is_result = |(number, result): &(usize, Answer)| match (result, answer) {
            // A receipt holds no long value, so a repeat is told of a state that the key has had since.
            (Answer::Key { outcome, entry: Some(old) }, Answer::Key { outcome: told, entry })
                if is_long(old) && outcome == told && *outcome != WriteOutcome::Applied =>
            {
                let read = Answer::Key { outcome: WriteOutcome::Applied, entry: entry.clone() };
                result == answer || is_true_since(*number, &read)
            }
            _ => result == answer,
        };
        let (is_true, what) = match (&request, command) {
            (ChainRequest::Read(_), _) => (is_true_since(head, answer), "a read"),
            (_, Some(id)) => (history.commands[&id].results.iter().any(is_result), "a write"),
            (_, None) => (false, "a write"),
        };
        ensure!(
            is_true,
            Linearizability,
            "member {member} answers {what} of the {chain:?} with {answer:?}, which no version on a disk bears out"
        );
        Ok(chain)
    }
}

fn is_long(entry: &KeyEntry) -> bool {
    entry.value.len() > 256
}

struct Replay {
    model: Model,
    results: Vec<(CommandId, Answer)>,
    /// If something expired, when it was last renewed and its TTL.
    expirable_at_us: Option<(u64, u64)>,
}

impl History {
    /// Runs the commands of `version` in the order of their receipts. If it `expires` something,
    /// that comes first in a key, and just before the acquisitions in a lock. The error says what
    /// does not fit.
    fn replay(
        &self,
        number: u64,
        version: &Version,
        expires: bool,
    ) -> Result<Replay, &'static str> {
        let own = version.receipts.iter().filter(|receipt| receipt.version == 0);
        let commands = own.clone().map(|it| Some((it.id(), self.commands.get(&it.id())?)));
        let commands: Vec<_> = commands.collect::<Option<_>>().ok_or("commands")?;
        let is_late = |Sent { command: Command { operation, .. }, .. }: &Sent| {
            operation.kind() == Kind::Key || matches!(operation, Operation::Acquire(_))
        };
        let (before, after) = commands.split_at(commands.partition_point(|it| !is_late(it.1)));
        let (mut model, mut results) = (self.model.clone(), Vec::new());
        let mut run = |model: &mut Model, commands: &[(CommandId, &Sent)]| {
            for (id, sent) in commands {
                results.push((*id, model.run(&sent.command, sent.first_sent_at_us, number)));
            }
        };
        model.begin_version();
        run(&mut model, before);
        let lease = model.lease.filter(|_| expires);
        if lease.is_some() {
            model.end();
        }
        run(&mut model, after);
        // A key's expiry and its deletion differ only in what the commands between them found.
        let fits = |(receipt, (_, answer)): (&Receipt, &(CommandId, Answer))| match answer {
            Answer::Key { outcome, entry } => {
                let revision = entry.as_ref().map_or(0, |entry| entry.revision);
                (receipt.outcome(), receipt.number) == (*outcome, revision)
            }
            _ => true,
        };
        if !own.zip(&results).all(fits) {
            return Err("receipts");
        }
        let expirable_at_us = lease.map(|it| (it.sent_at_us, u64::from(it.ttl_ms) * 1000));
        model
            .difference(number, version)
            .map_or(Ok(Replay { model, results, expirable_at_us }), Err)
    }
}
