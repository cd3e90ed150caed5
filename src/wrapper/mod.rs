//! The paper's wrapper, for one instance: its state, LIFO buffers and acknowledgements.

mod channel;
mod instance;
mod numbers;
mod table;

pub(crate) use channel::Acknowledgement;
pub(crate) use instance::{Effect, Effects, Instance, Suspicion};
pub use numbers::Numbers;
pub(crate) use table::{InstanceKey, Instances, PerInstance, Queue};
