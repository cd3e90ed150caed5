//! The crash-recovery wrapper of "You Only Live Multiple Times" as a pure state machine.
//!
//! [`Member`] takes events and returns effects as data. It has no I/O, no clock and no randomness
//! of its own, so the sidecar and the simulator run the same code. Inside it, a crash-stop
//! [`Algorithm`](algorithm::Algorithm) decides each instance as a black box.

pub mod algorithm;
mod clique;
pub mod codec;
mod config;
mod detector;
mod extension;
pub mod frame;
mod ids;
pub mod limits;
mod lineage;
mod member;
mod name;
mod request;
mod retired;
pub mod sim;
mod store;
mod wrapper;

pub(crate) use config::Fault;
pub use config::{Capacity, Config, Pacing};
pub use extension::{ExtendedFrame, Extension, Hello};
pub use frame::{Frame, Standing};
pub use ids::{Identity, MemberId, MemberSet, ProcessId, ProcessSet, Rotation};
pub use lineage::{Lineage, Mark};
pub use member::{Halt, Member, NotReady, Notice, PeerStatus, Refusal, Reply, Status, Traffic};
pub use name::{Name, NameError};
pub use request::{Outcome, Rejection, Request, RequestId};
pub use retired::Retired;
pub use store::{
    Archive, ArchiveError, Batch, ChannelRecord, Fact, InstanceRecord, Ledger, LogEntry, LogPage,
    MemoryStore, PeerRecord, Recovered, Synced, Write,
};
pub use wrapper::Numbers;
