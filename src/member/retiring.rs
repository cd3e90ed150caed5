//! Closing a prefix for ever.
//!
//! A retirement is a fact in the log. A member that holds it takes no step under the prefix, so
//! once all but `max_faulty` members do, too few are left to decide there.

use super::{Member, Reply, Urgency, requests::Handled};
use crate::{Fact, Fault, MemberId, Name, Outcome, Rejection, RequestId, Standing};

/// A request that waits for the peers to copy the log up to `position`.
#[derive(Debug)]
pub(super) struct Retiring {
    pub id: RequestId,
    position: u64,
    began: u64,
}

impl Member {
    pub(super) fn handle_retire(&mut self, id: RequestId, prefix: Name) -> Handled {
        self.check_room_to_wait()?;
        let limit = self.config.capacity.retired_prefixes;
        let adds_one = self.retired.covering(&prefix).is_none()
            && self.retired.under(&prefix).next().is_none();
        if adds_one && self.retired.prefixes().len() >= limit {
            return Err(Rejection::TooManyRetired(limit));
        }
        self.retire(prefix, None);
        self.retiring.push(Retiring { id, position: self.ledger.last_retirement, began: self.now });
        self.settle_retirements();
        Ok(None)
    }

    /// Retires `prefix` for a client, or because the peer `source` has.
    pub(super) fn retire(&mut self, prefix: Name, source: Option<MemberId>) {
        if self.retired.covering(&prefix).is_some() {
            return;
        }
        let position = self.append(Fact::Retirement(prefix.clone()), source);
        self.ledger.last_retirement = position;
        let under =
            self.instances.iter().filter(|(_, instance)| instance.name.starts_with(&*prefix));
        for key in under.map(|(key, _)| key).collect::<Vec<_>>() {
            self.close(key);
        }
        self.retired.insert(prefix, position);
        self.need_write(Urgency::Now);
    }

    /// Answers the requests whose retirement a quorum has on disk.
    ///
    /// For a while they also wait for every other peer that is there, so that a client's next
    /// call finds the prefix retired on any member.
    pub(super) fn settle_retirements(&mut self) {
        // A directory counts only once its peers have had the chance to find it rolled back.
        if self.retiring.is_empty() || self.in_grace {
            return;
        }
        let needed = match self.config.has(Fault::RetireByMajority) {
            true => self.config.majority(),
            false => self.config.quorum(),
        };
        let reachable = self.detector.reachable();
        let is_settled = |retiring: &mut Retiring| {
            let holds = |peer: &MemberId| {
                let link = &self.links[peer.index()];
                link.stream.is_confirmed(retiring.position)
                    && link.standing != Some(Standing::Starting)
            };
            let is_everywhere = reachable.iter().all(|peer| holds(&peer));
            retiring.position <= self.durable.log_head
                && self.config.peers().filter(holds).count() + 1 >= needed
                && (is_everywhere || self.now - retiring.began >= self.config.patience_ticks)
        };
        let settled = self.retiring.extract_if(.., is_settled);
        self.replies.extend(
            settled.map(|retiring| Reply { id: retiring.id, result: Ok(Outcome::Retired) }),
        );
    }
}
