//! The paper's wrapper, for one instance: its state, LIFO buffers and acknowledgements.

mod channel;
mod instance;
mod numbers;
mod table;

pub(crate) use instance::{Instance, Schedule, Staged, Storage, Suspicion};
pub use numbers::Numbers;
pub(crate) use table::{InstanceKey, Instances, Queue};
