//! A load generator for "first writer wins" stores.
//!
//! [`run`] drives any [`Target`] with a [`Workload`], checks every answer and returns a
//! [`Report`]. It often shares its cores with the system that it measures, so it stays on
//! one thread, takes no locks and reuses its buffers.

mod check;
mod driver;
mod generate;
mod report;
mod schedule;
mod target;
mod workload;

pub use check::WrongAnswer;
pub use driver::{LoadError, run};
pub use generate::fresh_prefix;
pub use report::{Latency, Progress, Report};
pub use target::{Answer, Failure, Proposal, Target};
pub use workload::{InvalidWorkload, Length, Workload};
