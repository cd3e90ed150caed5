//! The tower layers in front of the service, one concern each.

mod admit;
mod authorize;
mod count;
mod deadline;
mod escort;

pub use admit::Admit;
pub use authorize::Authorize;
pub use count::Count;
pub use deadline::Deadline;
