//! Passes requests about keys, locks and logs to the member, and its replies back.

use std::{collections::BTreeMap, sync::Arc};

use yolmt_core::{
    Member, RequestId, StoredLog,
    chain::{ChainReply, ChainRequest},
};

use crate::{engine::progress::Progress, inbox::ChainResponder};

/// Each call holds one request.
pub(in crate::engine) struct ChainCalls {
    pending: BTreeMap<u64, ChainResponder>,
    progress: Arc<Progress>,
}

impl ChainCalls {
    pub fn new(progress: Arc<Progress>) -> Self {
        Self { pending: BTreeMap::new(), progress }
    }

    /// Ends every call, as the member stops.
    pub fn clear(&mut self) {
        self.pending.clear();
    }

    pub fn begin(
        &mut self,
        call: u64,
        request: ChainRequest,
        responder: ChainResponder,
        member: &mut Member,
        stored_log: &dyn StoredLog,
    ) {
        if !responder.is_closed() {
            self.pending.insert(call, responder);
            member.handle_chain_request(RequestId { call, index: 0 }, request, stored_log);
        }
    }

    pub fn cancel(&mut self, call: u64, member: &mut Member) {
        if self.pending.remove(&call).is_some() {
            member.cancel_chain_request(RequestId { call, index: 0 });
        }
    }

    pub fn deliver(&mut self, member: &mut Member) {
        while let Some(ChainReply { id, result }) = member.poll_chain_reply() {
            self.progress.set_shown_position(member.shown_position());
            // The caller may be gone.
            drop(self.pending.remove(&id.call).map(|responder| responder.send(result)));
        }
    }
}
