//! What clients are told.

use super::Auditor;
use crate::{
    Fact, MemberId, MemberSet, MemoryStore, Outcome, Rejection, Reply, Request, RequestId,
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

    /// Checks a reply as it leaves `member`, whose directory is `disk`.
    pub fn replied(&mut self, member: MemberId, reply: &Reply, disk: &MemoryStore) -> Checked {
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
                    holders.len() as u32 >= self.member_count - self.max_faulty,
                    Retirement,
                    "member {member} confirms the retirement of {prefix:?}, which only {holders:?} have"
                );
                self.confirmed_retirements.push(prefix);
            }
            (
                Request::Propose { name, .. } | Request::Await(name) | Request::Get(name),
                Ok(Outcome::Decided(value)),
            ) => {
                let fact = Fact::Decision { name: name.clone(), value: value.clone() };
                self.check_fact(member, &fact)?;
                self.history(&name)?.shown = true;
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
                let name = request.name();
                ensure!(
                    name.starts_with(prefix.as_str()),
                    Retirement,
                    "member {member} refuses {name:?}, which is not under {prefix:?}"
                );
                self.check_fact(member, &Fact::Retirement(prefix.clone()))?;
            }
            (_, Err(_)) => {}
        }
        Ok(())
    }
}
