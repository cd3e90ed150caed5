//! Gathers the replies to a call's requests.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Release},
    },
};

use tokio::sync::oneshot;
use yolmt_core::{Archive, Member, Name, Outcome, Rejection, Reply, Request, RequestId};

use crate::gate::{Gate, Permit};

/// The most bytes of values in one call's outcomes.
const MAX_RESPONSE_BYTES: usize = 4 << 20;

/// The most bytes of values that were read for calls and that those have not picked up. Each call
/// gets a copy of its own, so many small requests could otherwise load a large value without end.
const MAX_LOADED_BYTES: usize = 64 << 20;

/// Longer values leave an eighth of that to shorter ones.
const SMALL_VALUE_BYTES: usize = 16 << 10;

/// Why a call has no outcomes.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// The member turned one of its requests down.
    #[error("{0}")]
    Rejected(Rejection),
    /// The decided values are too large for one response.
    #[error("the response would pass 4 MiB; split the batch")]
    ResponseTooLarge,
    /// Other calls hold too many values.
    #[error("this member has 64 MiB of answers under way, its limit; retry later")]
    Busy,
    /// The member is not running.
    #[error("{0}")]
    Unavailable(&'static str),
}

impl CallError {
    pub(super) const STOPPING: Self =
        Self::Unavailable("this member is shutting down; try another");
}

/// The permits stand for the outcomes' values until the caller has them.
pub(crate) type Responder = oneshot::Sender<Result<(Vec<Outcome>, Vec<Permit>), CallError>>;

struct Call {
    /// The name of each request that the member has and has not answered.
    waiting: Vec<Option<Name>>,
    outcomes: Vec<Outcome>,
    unanswered: usize,
    value_bytes: usize,
    loaded: Vec<Permit>,
    responder: Responder,
}

/// The calls that the member is working on.
pub(super) struct Calls {
    pending: BTreeMap<u64, Call>,
    loaded_bytes: Arc<Gate>,
    /// No client has been shown a decision that lies beyond this position of the log.
    shown_through: Arc<AtomicU64>,
}

impl Calls {
    pub fn new(shown_through: Arc<AtomicU64>) -> Self {
        Self { pending: BTreeMap::new(), loaded_bytes: Gate::new(MAX_LOADED_BYTES), shown_through }
    }

    /// Ends every call, as the member stops.
    pub fn clear(&mut self) {
        self.pending.clear();
    }

    pub fn begin(
        &mut self,
        call: u64,
        requests: Vec<Request>,
        responder: Responder,
        member: &mut Member,
        archive: &dyn Archive,
    ) {
        if requests.is_empty() {
            return drop(responder.send(Ok(Default::default())));
        }
        if responder.is_closed() {
            return;
        }
        let (waiting, unanswered) =
            (requests.iter().map(|request| Some(request.name().clone())).collect(), requests.len());
        let outcomes = vec![Outcome::Undecided; unanswered];
        let loaded = Vec::new();
        self.pending.insert(
            call,
            Call { waiting, outcomes, unanswered, value_bytes: 0, loaded, responder },
        );
        for (index, request) in (0..).zip(requests) {
            member.handle_request(RequestId { call, index }, request, archive);
            // A call that has failed loads no more values and starts no more instances.
            if self.deliver_during(Some(call), member) && !self.pending.contains_key(&call) {
                break;
            }
        }
    }

    /// Passes on the member's replies.
    pub fn deliver(&mut self, member: &mut Member) {
        self.deliver_during(None, member);
    }

    /// Returns whether there were any replies. Those to a call that is `beginning` carry values
    /// read for it alone, while waiters share one.
    fn deliver_during(&mut self, beginning: Option<u64>, member: &mut Member) -> bool {
        let mut any = false;
        while let Some(Reply { id, result }) = member.poll_reply() {
            if !std::mem::replace(&mut any, true) {
                self.shown_through.store(member.log_tip(), Release);
            }
            let Some(call) = self.pending.get_mut(&id.call) else { continue };
            call.waiting[id.index as usize] = None;
            call.unanswered -= 1;
            if let Ok(Outcome::Decided(value)) = &result {
                call.value_bytes += value.len();
                if beginning == Some(id.call) {
                    let headroom =
                        if value.len() > SMALL_VALUE_BYTES { MAX_LOADED_BYTES / 8 } else { 0 };
                    let Some(permit) = self.loaded_bytes.take(value.len(), headroom) else {
                        self.end(id.call, Some(CallError::Busy), member);
                        continue;
                    };
                    call.loaded.push(permit);
                }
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
        let Some(call) = self.pending.remove(&id) else { return };
        for (index, name) in (0..).zip(&call.waiting) {
            if let Some(name) = name {
                member.cancel(RequestId { call: id, index }, name);
            }
        }
        // The caller may be gone.
        drop(call.responder.send(error.map_or(Ok((call.outcomes, call.loaded)), Err)));
    }
}
