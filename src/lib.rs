//! The crash-recovery wrapper of "You Only Live Multiple Times" as a pure state machine.
//!
//! [`Member`] takes events and returns effects as data. It has no I/O, no clock and no randomness
//! of its own, so the sidecar and the simulator run the same code. Inside it, a crash-stop
//! [`Algorithm`](algorithm::Algorithm) decides each instance as a black box.

pub mod algorithm;
pub mod chain;
pub mod codec;
mod config;
mod deprecated;
mod extension;
pub mod frame;
mod ids;
pub mod inspection;
pub mod limits;
mod member;
mod membership;
mod name;
mod pacing;
mod parts;
mod planted;
mod request;
mod retired;
pub mod sim;
mod status;
mod store;
mod wrapper;
mod write_history;

pub use config::{Capacity, Config};
pub use deprecated::*;
pub use extension::{ExtendedFrame, Extension, Hello};
pub use frame::{Frame, VotingState};
pub use ids::{Identity, MemberId, MemberSet, ProcessId, ProcessSet, Rotation};
pub use member::Member;
pub(crate) use membership::{Membership, PerMember};
pub use name::{Name, NameError};
pub use pacing::Pacing;
pub(crate) use planted::{Fault, Planted};
pub use request::{Outcome, Rejection, Request, RequestId};
pub use retired::Retired;
pub use status::{Halt, NotReady, Notice, PeerStatus, Refusal, Reply, Status, Traffic};
pub use store::{
    Batch, ChannelRecord, EntryPayload, HardState, InstanceRecord, LogEntry, LogPage, LogReadError,
    MemoryStore, Numbers, PeerRecord, Recovered, StoredLog, Synced, Write,
};
pub use write_history::{WriteHistory, WriteId};
