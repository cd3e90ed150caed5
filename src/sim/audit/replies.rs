//! What clients are told.

use super::Auditor;
use crate::{
    EntryPayload, MemberId, MemberSet, MemoryStore, Name, Outcome, Rejection, Reply, Request,
    RequestId,
    chain::{ChainRejection, ChainReply},
    sim::violation::{Checked, ensure, violation},
};

/// A request that awaits its reply.
#[derive(Debug)]
pub(in crate::sim) struct Pending {
    pub member: MemberId,
    pub request: Request,
    /// Whether its name was decided on any disk, or known to be retired, when it began.
    was_closed: bool,
}

impl Auditor {
    pub fn requested(&mut self, member: MemberId, id: RequestId, request: Request) {
        if let Request::Propose { name, value, .. } = &request {
            self.proposed(name, value);
        }
        let name = request.name();
        let was_closed = self.decision(name).is_some() || self.is_confirmed_retired(name);
        self.pending.insert(id, Pending { member, request, was_closed });
    }

    /// Checks that a listing of `member`'s disk misses no decision that its clients have seen, once
    /// the disk has reached the position that the member named then.
    pub fn check_shown(&mut self, member: MemberId, disk: &MemoryStore) -> Checked {
        let is_due = |(shown_by, position, _): &mut (MemberId, u64, _)| {
            *shown_by == member && *position <= disk.hard_state().log_head
        };
        for (_, position, name) in self.shown.extract_if(.., is_due) {
            ensure!(
                disk.decisions().contains_key(&name) || disk.retired().covering(&name).is_some(),
                Linearizability,
                "member {member} has shown the decision of {name:?}, but would not list it at position {position}"
            );
        }
        Ok(())
    }

    /// Checks a reply as it leaves `member`, whose directory is `disk`.
    pub fn replied(
        &mut self,
        member: MemberId,
        reply: &Reply,
        shown_position: u64,
        disk: &MemoryStore,
    ) -> Checked {
        let Pending { request, was_closed, .. } =
            self.pending.remove(&reply.id).ok_or_else(|| {
                violation!(Linearizability, "member {member} answers a request that is not pending")
            })?;
        match (request, &reply.result) {
            (Request::Retire(prefix), Ok(Outcome::Retired)) => {
                let covering =
                    self.retirements.iter().filter(|(other, _)| prefix.starts_with(other.as_str()));
                let holders: MemberSet = covering.flat_map(|(_, holders)| holders.iter()).collect();
                ensure!(
                    holders.len() >= self.membership.quorum(),
                    Retirement,
                    "member {member} confirms the retirement of {prefix:?}, which only {holders:?} have"
                );
                self.confirmed_retirements.push(prefix);
            }
            (
                Request::Propose { name, .. } | Request::Await(name) | Request::Get(name),
                Ok(Outcome::Decided(value)),
            ) => {
                let entry = EntryPayload::Decision { name: name.clone(), value: value.clone() };
                self.check_entry(member, &entry)?;
                self.history(&name)?.shown = true;
                self.shown.push((member, shown_position, name));
                self.check_shown(member, disk)?;
            }
            (Request::Propose { name, detach: true, .. }, Ok(Outcome::Stored)) => ensure!(
                disk.open().contains_key(&name)
                    || disk.decisions().contains_key(&name)
                    || disk.retired().covering(&name).is_some(),
                SyncBeforeEffect,
                "member {member} says that it has stored {name:?}, which is not on its disk"
            ),
            (Request::Get(name), Ok(Outcome::Undecided)) => ensure!(
                !was_closed,
                Linearizability,
                "member {member} calls {name:?} undecided, though it was closed before the read began"
            ),
            (request, Ok(outcome)) => {
                let detail = format!("member {member} answers {request:?} with {outcome:?}");
                return Err(violation!(Linearizability, "{detail}"));
            }
            (request, Err(Rejection::Retired(prefix))) => {
                self.check_refusal(member, request.name(), prefix)?;
            }
            (_, Err(_)) => {}
        }
        Ok(())
    }

    /// Checks a reply about a key, a lock or a log as it leaves `member`.
    pub fn replied_of_chain(&mut self, member: MemberId, reply: &ChainReply) -> Checked {
        let chain = self.chains.replied(member, reply)?;
        match &reply.result {
            Err(ChainRejection::Member(Rejection::Retired(prefix))) => {
                self.check_refusal(member, chain.name(), prefix)
            }
            _ => Ok(()),
        }
    }

    fn check_refusal(&self, member: MemberId, name: &Name, prefix: &Name) -> Checked {
        ensure!(
            name.starts_with(prefix.as_str()),
            Retirement,
            "member {member} refuses {name:?}, which is not under {prefix:?}"
        );
        self.check_entry(member, &EntryPayload::Retirement(prefix.clone()))
    }
}
