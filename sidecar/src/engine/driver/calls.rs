//! Gathers the replies to a call's requests.

use std::{collections::BTreeMap, sync::Arc};

use yolmt_core::{Member, Name, Outcome, Reply, Request, RequestId, StoredLog};

use crate::{
    engine::progress::Progress,
    gate::{Gate, Permit},
    inbox::{CallError, Responder},
};

/// The most bytes of values in one call's outcomes.
const MAX_RESPONSE_BYTES: usize = 4 << 20;

/// The most bytes of values that were read for calls and that those have not picked up. Each call
/// gets a copy of its own, so many small requests could otherwise load a large value without end.
const MAX_LOADED_BYTES: usize = 64 << 20;

/// Longer values leave an eighth of that to shorter ones.
const SMALL_VALUE_BYTES: usize = 16 << 10;

struct PendingCall {
    /// The name of each request that the member has and has not answered.
    waiting: Vec<Option<Name>>,
    outcomes: Vec<Outcome>,
    unanswered: usize,
    value_bytes: usize,
    loaded: Vec<Permit>,
    responder: Responder,
}

/// The calls that the member is working on.
pub(in crate::engine) struct Calls {
    pending: BTreeMap<u64, PendingCall>,
    loaded_bytes: Arc<Gate>,
    progress: Arc<Progress>,
}

impl Calls {
    pub fn new(progress: Arc<Progress>) -> Self {
        Self { pending: BTreeMap::new(), loaded_bytes: Gate::new(MAX_LOADED_BYTES), progress }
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
        stored_log: &dyn StoredLog,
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
            PendingCall { waiting, outcomes, unanswered, value_bytes: 0, loaded, responder },
        );
        for (index, request) in (0..).zip(requests) {
            member.handle_request(RequestId { call, index }, request, stored_log);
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
                self.progress.set_shown_position(member.shown_position());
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
