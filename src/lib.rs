//! The crash-recovery wrapper of "You Only Live Multiple Times" as a pure state machine.

pub mod algorithm;
mod ids;
pub mod limits;
mod name;
mod request;

pub use ids::{Identity, MemberId, MemberSet, ProcessId, ProcessSet, Rotation};
pub use name::{Name, NameError};
pub use request::{Outcome, Rejection, Request, RequestId};
