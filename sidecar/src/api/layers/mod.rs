//! The tower layers in front of the service, one concern each.

mod admit;
mod authorize;
mod call_guard;
mod count;
mod deadline;
mod identify;

pub use admit::Admit;
pub use authorize::Authorize;
pub use count::Count;
pub use deadline::{Deadline, timeout_of};
pub use identify::Identify;
