//! What the checker found.

use std::fmt;

use crate::{algorithm::Description, sim::Violation};

/// The result of [`check`](super::check). Its `Display` is the whole text for a terminal.
#[derive(Debug, Clone)]
pub struct Report {
    /// What the algorithm says of itself, for 3 processes.
    pub description: Description,
    /// The runs that ended without a violation.
    pub runs: u64,
    /// The algorithm steps that all runs took.
    pub steps: u64,
    /// What the runs showed of the paper's bounds.
    pub bounds: Bounds,
    /// The shortest violation that was found, if any was.
    pub counterexample: Option<Counterexample>,
}

/// The largest figures that were seen. The true bounds may be higher, or may not exist.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Bounds {
    /// B3: messages to one process from the steps within one round.
    pub round_messages: u64,
    /// B4: rounds between the fastest processes, as many as must be correct.
    pub round_gap: u64,
    /// B5: rounds from the start of a perfect detector to a decision.
    pub rounds_to_decide: u64,
}

impl Bounds {
    pub(super) fn widen(&mut self, other: Self) {
        self.round_messages = self.round_messages.max(other.round_messages);
        self.round_gap = self.round_gap.max(other.round_gap);
        self.rounds_to_decide = self.rounds_to_decide.max(other.rounds_to_decide);
    }
}

/// A run that broke a property.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Counterexample {
    /// With this seed, a check of one run repeats it.
    pub seed: u64,
    /// The run's number of processes.
    pub process_count: u32,
    /// What went wrong.
    pub violation: Violation,
    /// The steps that led there, one on each line.
    pub trace: Vec<String>,
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { description, runs, steps, bounds, counterexample } = self;
        let (name, version) = (description.name.escape_debug(), description.version);
        if let Some(Counterexample { seed, process_count, violation, trace }) = counterexample {
            writeln!(formatter, "{name} version {version}: {violation}\n")?;
            writeln!(formatter, "The steps that matter, of a run with {process_count} processes:")?;
            for (number, line) in (1..).zip(trace) {
                writeln!(formatter, "{number:>4}  {line}")?;
            }
            return write!(formatter, "\nReplay it with --seed {seed} --runs 1");
        }
        let Bounds { round_messages, round_gap, rounds_to_decide } = bounds;
        write!(
            formatter,
            "{name} version {version}: no violation in {runs} runs with 3 and 5 processes ({steps} steps)\n\
             \n\
             safety        every decision was proposed, and no two differed\n\
             determinism   steps that were repeated gave equal outputs\n\
             termination   every run decided once its faults had ended\n\
             B1            rounds never went back (whether they are closed cannot be seen)\n\
             B2            no process moved without a message, new suspects or being runnable\n\
             B3            most messages to one process within a round: {round_messages}\n\
             B4            widest gap in rounds between the fastest quorum: {round_gap}\n\
             B5            most further rounds under a perfect detector: {rounds_to_decide}\n\
             \n\
             A pass is evidence, not proof. --runs buys more."
        )
    }
}
