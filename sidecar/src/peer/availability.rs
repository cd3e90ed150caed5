//! What members ask each other before they stop. Like suspicion, it is only a hint.

use std::time::Duration;

use tokio::time::timeout;
use tonic::Code;
use yolmt_core::MemberId;
use yolmt_proto::peer::{GetAvailabilityRequest, GetAvailabilityResponse};

use super::Peers;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

/// How far this member is on its way out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intent {
    Staying,
    /// It has been asked to stop, but will ask its peers before it does.
    Waiting,
    Leaving,
}

/// What came of asking a peer.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Availability {
    Known(GetAvailabilityResponse),
    /// It runs the first release, which does not know the question.
    Outdated,
    NoAnswer,
}

impl Peers {
    pub(super) fn own_availability(&self) -> GetAvailabilityResponse {
        let intent = *self.intent.lock();
        GetAvailabilityResponse {
            ready: self.probes.borrow().is_ok(),
            stopping: intent != Intent::Staying,
            leaving: intent == Intent::Leaving,
        }
    }

    /// Asks `peer`, over the connection of the link to it.
    pub(crate) async fn ask(&self, peer: MemberId) -> Availability {
        let client = self.get(peer).client.lock().upgrade();
        let Some(mut client) = client.as_deref().cloned() else { return Availability::NoAnswer };
        let request = GetAvailabilityRequest { from: self.local.id.0 };
        match timeout(ANSWER_TIMEOUT, client.get_availability(request)).await {
            Ok(Ok(response)) => Availability::Known(response.into_inner()),
            Ok(Err(status)) if status.code() == Code::Unimplemented => Availability::Outdated,
            Ok(Err(_)) | Err(_) => Availability::NoAnswer,
        }
    }

    /// N - f: how many members the algorithm needs. Known once it has described itself.
    pub(crate) fn quorum(&self) -> Option<usize> {
        Some((self.local.member_count() - self.local.algorithm()?.max_faulty) as usize)
    }
}
