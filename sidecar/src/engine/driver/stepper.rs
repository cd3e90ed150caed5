//! Gets the member's steps taken, in this process or in another.

use prometheus::IntCounter;
use tokio::sync::mpsc;
use yolmt_core::{
    Member,
    algorithm::{Algorithm, StepInput},
};

pub(in crate::engine) enum Stepper {
    BuiltIn(&'static dyn Algorithm),
    /// The results come back as [`Event::Steps`](crate::inbox::Event::Steps). One batch at most is
    /// outstanding.
    Remote(mpsc::UnboundedSender<Vec<StepInput>>),
}

impl Stepper {
    pub(super) fn run(&self, member: &mut Member, steps: &IntCounter) {
        while let Some(inputs) = member.poll_steps() {
            steps.inc_by(inputs.len() as u64);
            match self {
                Self::BuiltIn(algorithm) => {
                    member.handle_steps(inputs.iter().map(|input| algorithm.step(input)).collect())
                }
                // The receiver is gone only when the member stops.
                Self::Remote(batches) => drop(batches.send(inputs)),
            }
        }
    }
}
