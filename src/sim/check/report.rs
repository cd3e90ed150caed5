//! What the checker found.

use std::fmt;

use super::schedule::Schedule;
use crate::{algorithm::Description, sim::Violation};

/// The result of [`check`](super::check). Its `Display` is the whole text for a terminal.
#[derive(Debug, Clone)]
pub struct Report {
    /// What the algorithm says of itself, for 3 processes or the first size that was asked for.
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

/// The result of [`search`](super::search). Its `Display` is the whole text for a terminal.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Findings {
    /// The figures, and the counterexample if there is one.
    pub report: Report,
    /// The events of that counterexample.
    pub schedule: Schedule,
    /// The numbers of processes that runs were drawn from, in rising order.
    pub sizes: Vec<u32>,
    /// Default sizes that were left out, since the algorithm is not made for them.
    pub skipped_sizes: Vec<u32>,
    pub(super) has_default_sizes: bool,
}

impl Findings {
    /// The options of `yolmt algorithm check` that repeat the counterexample.
    pub fn replay_options(&self) -> Option<String> {
        let found = self.report.counterexample.as_ref()?;
        let size = format!(" --size {}", found.process_count);
        Some(found.replay_options() + if self.has_default_sizes { "" } else { &size })
    }
}

impl Counterexample {
    fn replay_options(&self) -> String {
        format!("--seed {} --runs 1", self.seed)
    }
}

/// "3", "3 and 5", "2, 4 and 6" or "1 to 7".
fn listed(sizes: &[u32]) -> String {
    match sizes {
        [] => String::new(),
        [only] => only.to_string(),
        [first, _, .., last] if (last - first) as usize + 1 == sizes.len() => {
            format!("{first} to {last}")
        }
        [others @ .., last] => {
            let others: Vec<_> = others.iter().map(u32::to_string).collect();
            format!("{} and {last}", others.join(", "))
        }
    }
}

impl Report {
    fn write_name(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Description { name, version, .. } = &self.description;
        write!(formatter, "{} version {version}: ", name.escape_debug())
    }

    /// `among` says which sizes the runs had.
    fn write_pass(&self, formatter: &mut fmt::Formatter<'_>, among: &str) -> fmt::Result {
        let Self { runs, steps, bounds, .. } = self;
        let Bounds { round_messages, round_gap, rounds_to_decide } = bounds;
        write!(
            formatter,
            "no violation in {runs} runs{among} ({steps} steps)\n\
             \n\
             safety        every decision was proposed, and no two differed\n\
             determinism   steps that were repeated gave equal outputs\n\
             termination   every run whose faults ended came to a decision\n\
             B1            rounds never went back (whether they are closed cannot be seen)\n\
             B2            no process moved without a message, new suspects or being runnable\n\
             B3            most messages to one process within a round: {round_messages}\n\
             B4            widest gap in rounds between the fastest quorum: {round_gap}\n\
             B5            most further rounds under a perfect detector: {rounds_to_decide}\n\
             \n\
             A pass is evidence, not proof. --time or --runs buys more."
        )
    }
}

fn write_violation(
    formatter: &mut fmt::Formatter<'_>,
    Counterexample { violation, process_count, .. }: &Counterexample,
    events: impl Iterator<Item = String>,
) -> fmt::Result {
    let processes = if *process_count == 1 { "process" } else { "processes" };
    writeln!(formatter, "{violation}\n\nThe schedule, with {process_count} {processes}:")?;
    (1..).zip(events).try_for_each(|(number, event)| writeln!(formatter, "{number:>4}  {event}"))
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_name(formatter)?;
        let Some(found) = &self.counterexample else { return self.write_pass(formatter, "") };
        write_violation(formatter, found, found.trace.iter().cloned())?;
        write!(formatter, "\nReplay it with {}", found.replay_options())
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { report, schedule, sizes, skipped_sizes, .. } = self;
        report.write_name(formatter)?;
        if let Some((found, options)) = report.counterexample.as_ref().zip(self.replay_options()) {
            let events = schedule.events.iter().map(|event| event.lines().join("\n           "));
            write_violation(formatter, found, events)?;
            schedule.sequel.iter().try_for_each(|sequel| writeln!(formatter, "      {sequel}"))?;
            return write!(formatter, "\nReplay it with {options}");
        }
        let processes = if sizes == &[1] { "process" } else { "processes" };
        report.write_pass(formatter, &format!(" with {} {processes}", listed(sizes)))?;
        if !skipped_sizes.is_empty() {
            let skipped = listed(skipped_sizes);
            write!(formatter, "\nSizes left out, since the algorithm is not for them: {skipped}.")?;
        }
        Ok(())
    }
}
