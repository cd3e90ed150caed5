//! What the async tasks tell the member.

use tokio::sync::OwnedSemaphorePermit;
use yolmt_core::{
    ExtendedFrame, Hello, MemberId, Name, Request, algorithm::StepResult, chain::ChainRequest,
};

use super::{ChainResponder, FrameSender, Responder};

/// Something that the member must be told.
pub(crate) enum Event {
    Call(u64, Vec<Request>, Responder),
    ChainCall(u64, Box<ChainRequest>, ChainResponder),
    Cancel(u64),
    /// The permit stands for the frame's bytes until it has been handled.
    Frame(MemberId, Box<ExtendedFrame>, OwnedSemaphorePermit),
    Connected {
        peer: MemberId,
        hello: Hello,
        frames: FrameSender,
    },
    Disconnected(MemberId),
    Steps(Vec<StepResult>),
    AlgorithmAvailable(bool),
    StorageFull(bool),
}

/// The driver runs on an async thread only with at most this many events, names in an event, and
/// open instances.
pub(crate) const LIGHT_COUNT: usize = 8;

impl Event {
    /// Whether the event is small, and is only about names that need no read of the disk.
    pub(crate) fn is_light(&self, is_at_hand: impl Fn(&Name) -> bool) -> bool {
        match self {
            Self::Call(_, requests, _) => {
                requests.len() <= LIGHT_COUNT && requests.iter().map(Request::name).all(is_at_hand)
            }
            Self::Frame(_, extended, _) => {
                !extended.has_chain_body()
                    && extended
                        .frame
                        .body
                        .names()
                        .enumerate()
                        .all(|(index, name)| index < LIGHT_COUNT && is_at_hand(name))
            }
            Self::ChainCall(..) | Self::Connected { .. } => false,
            Self::Cancel(_)
            | Self::Disconnected(_)
            | Self::Steps(_)
            | Self::AlgorithmAvailable(_)
            | Self::StorageFull(_) => true,
        }
    }
}
