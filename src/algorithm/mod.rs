//! The black box: a crash-stop consensus algorithm as a pure function.
//!
//! These types mirror `algorithm.proto`, so built-in and remote algorithms look the same to the
//! wrapper. An algorithm may assume that every message arrives exactly once, in any order, and
//! that no process ever restarts.

mod chandra_toueg;
mod encoding;
#[cfg(test)]
mod exploration;
mod indulgent;
mod process;
mod rounds;
mod step;
#[cfg(test)]
mod tests;
mod text;

use std::marker::PhantomData;

use chandra_toueg::ChandraToueg;
use indulgent::Indulgent;
use process::{BuiltIn, Process};
pub use step::{Envelope, MalformedOutput, Origin, StepFailure, StepInput, StepOutput, StepResult};
pub use text::{Blob, MAX_TEXT_BYTES, Shown, plain_text};

/// What an algorithm says of itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Description {
    /// Members run together only if name and version match.
    pub name: String,
    /// Changes with the encoding or the meaning of states or messages.
    pub version: u32,
    /// How many processes may crash.
    pub max_faulty: u32,
}

/// A crash-stop consensus algorithm that keeps nothing between calls.
pub trait Algorithm: Send + Sync {
    /// Describes the algorithm for `process_count` processes.
    fn describe(&self, process_count: u32) -> Description;

    /// Takes one step of one process. Equal inputs must give equal results.
    fn step(&self, input: &StepInput) -> StepResult;

    /// Describes a state or a message for people, if it can. The text may quote clients' values.
    fn to_text(&self, _blob: &Blob) -> Option<String> {
        None
    }
}

/// The names of the built-in algorithms. The first is the default.
pub const BUILT_IN_NAMES: [&str; 2] = [Indulgent::NAME, ChandraToueg::NAME];

/// The built-in algorithm called `name`.
pub fn built_in(name: &str) -> Option<&'static dyn Algorithm> {
    match name {
        Indulgent::NAME => Some(&BuiltIn::<Indulgent>(PhantomData)),
        ChandraToueg::NAME => Some(&BuiltIn::<ChandraToueg>(PhantomData)),
        _ => None,
    }
}
