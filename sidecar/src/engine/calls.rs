//! Gathers the replies to a call's requests.

use std::collections::BTreeMap;

use tokio::sync::oneshot;
use yolmt_core::{Archive, Member, Name, Outcome, Rejection, Reply, Request, RequestId};

/// The most bytes of values in one call's outcomes.
const MAX_RESPONSE_BYTES: usize = 4 << 20;

/// Why a call has no outcomes.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// The member turned one of its requests down.
    #[error("{0}")]
    Rejected(Rejection),
    /// The decided values are too large for one response.
    #[error("the response would pass 4 MiB; split the batch")]
    ResponseTooLarge,
    /// The member is not running.
    #[error("{0}")]
    Unavailable(&'static str),
}

impl CallError {
    pub(super) const STOPPING: Self =
        Self::Unavailable("this member is shutting down; try another");
}

pub(crate) type Responder = oneshot::Sender<Result<Vec<Outcome>, CallError>>;

struct Call {
    /// The name of each request that the member has and has not answered.
    waiting: Vec<Option<Name>>,
    outcomes: Vec<Outcome>,
    unanswered: usize,
    value_bytes: usize,
    responder: Responder,
}

/// The calls that the member is working on.
#[derive(Default)]
pub(super) struct Calls(BTreeMap<u64, Call>);

impl Calls {
    pub fn begin(
        &mut self,
        call: u64,
        requests: Vec<Request>,
        responder: Responder,
        member: &mut Member,
        archive: &dyn Archive,
    ) {
        if requests.is_empty() {
            return drop(responder.send(Ok(Vec::new())));
        }
        if responder.is_closed() {
            return;
        }
        let (waiting, unanswered) =
            (requests.iter().map(|request| Some(request.name().clone())).collect(), requests.len());
        let outcomes = vec![Outcome::Undecided; unanswered];
        self.0.insert(call, Call { waiting, outcomes, unanswered, value_bytes: 0, responder });
        for (index, request) in (0..).zip(requests) {
            member.handle_request(RequestId { call, index }, request, archive);
            // A call that has failed loads no more values and starts no more instances.
            if self.deliver(member) && !self.0.contains_key(&call) {
                break;
            }
        }
    }

    /// Passes on the member's replies. Returns whether there were any.
    pub fn deliver(&mut self, member: &mut Member) -> bool {
        let mut any = false;
        while let Some(Reply { id, result }) = member.poll_reply() {
            any = true;
            let Some(call) = self.0.get_mut(&id.call) else { continue };
            call.waiting[id.index as usize] = None;
            call.unanswered -= 1;
            if let Ok(Outcome::Decided(value)) = &result {
                call.value_bytes += value.len();
            }
            match result {
                Err(rejection) => self.end(id.call, Some(CallError::Rejected(rejection)), member),
                Ok(_) if call.value_bytes > MAX_RESPONSE_BYTES => {
                    self.end(id.call, Some(CallError::ResponseTooLarge), member);
                }
                Ok(outcome) => {
                    call.outcomes[id.index as usize] = outcome;
                    if call.unanswered == 0 {
                        self.end(id.call, None, member);
                    }
                }
            }
        }
        any
    }

    /// Answers a call, and frees the waiters that it still has.
    pub fn end(&mut self, id: u64, error: Option<CallError>, member: &mut Member) {
        let Some(call) = self.0.remove(&id) else { return };
        for (index, name) in (0..).zip(&call.waiting) {
            if let Some(name) = name {
                member.cancel(RequestId { call: id, index }, name);
            }
        }
        // The caller may be gone.
        drop(call.responder.send(error.map_or(Ok(call.outcomes), Err)));
    }
}
