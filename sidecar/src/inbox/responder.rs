//! How the driver answers a call.

use tokio::sync::oneshot;
use yolmt_core::{
    Outcome, Rejection,
    chain::{Answer, ChainRejection},
};

use crate::gate::Permit;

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
    pub(crate) const STOPPING: Self =
        Self::Unavailable("this member is shutting down; try another");
}

/// The permits stand for the outcomes' values until the caller has them.
pub(crate) type Responder = oneshot::Sender<Result<(Vec<Outcome>, Vec<Permit>), CallError>>;

/// Why a call about a key, a lock or a log has no answer.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ChainCallError {
    /// It did not reach the member, or the member has stopped.
    #[error(transparent)]
    Call(#[from] CallError),
    /// The member turned it down.
    #[error(transparent)]
    Rejected(#[from] ChainRejection),
}

pub(crate) type ChainResponder = oneshot::Sender<Result<Answer, ChainRejection>>;
