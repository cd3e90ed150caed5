//! The paper's wrapper, for one instance: its state, LIFO buffers and acknowledgements.

mod channel;
mod instance;
mod table;

pub(crate) use channel::Acknowledgement;
pub(crate) use instance::{Effect, Effects, Instance, Suspicion};
pub(crate) use table::{InstanceKey, Instances, PerInstance, Queue};
