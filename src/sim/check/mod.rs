//! Tries to break an algorithm that may live in another process.
//!
//! Many runs advance side by side, and share each call to the algorithm. A run that breaks a
//! property is shrunk, and then put into words.

mod execution;
mod failure;
mod hostile;
mod inputs;
mod oracle;
mod period;
mod report;
mod run;
mod schedule;
mod shrink;
mod sizes;

use std::{convert::Infallible, ops::ControlFlow};

use self::{
    failure::Failure,
    oracle::{Oracle, Task, Wavering},
    sizes::{Size, Sizes},
};
pub use self::{
    report::{Bounds, Counterexample, Findings, Report},
    schedule::{Cause, Effect, Event, Schedule},
};
use super::{Property, violation::violation};
use crate::algorithm::{Algorithm, Blob, Description, StepInput, StepResult};

/// The runs of a default [`check`].
pub const DEFAULT_CHECK_RUNS: u64 = 1500;

/// The limits of a default [`Search`]. Only an algorithm with few states reaches that on runs.
const DEFAULT_WORK: u64 = 300_000;
const DEFAULT_SEARCH_RUNS: u64 = 10_000;

/// How many runs advance at once. It starts low, because a run that never ends costs many steps.
const MIN_WIDTH: u64 = 24;
const MAX_WIDTH: u64 = 192;

/// After a violation, this much more work and this many more runs go into finding a simpler one.
const SIMPLIFYING_WORK: u64 = 15_000;
const SIMPLIFYING_RUNS: u64 = 2000;

/// An algorithm that takes steps in batches, and that may be out of reach.
pub trait Subject {
    /// Why it could not be asked.
    type Error;

    /// Describes the algorithm for `process_count` processes.
    fn describe(&mut self, process_count: u32) -> Result<Description, Self::Error>;

    /// One result for each input, in order.
    fn step(&mut self, inputs: &[StepInput]) -> Result<Vec<StepResult>, Self::Error>;

    /// For each blob of a run with `process_count` processes, what [`Algorithm::to_text`] gives.
    fn to_text(
        &mut self,
        _process_count: u32,
        blobs: &[Blob],
    ) -> Result<Vec<Option<String>>, Self::Error> {
        Ok(vec![None; blobs.len()])
    }
}

impl Subject for &dyn Algorithm {
    type Error = Infallible;

    fn describe(&mut self, process_count: u32) -> Result<Description, Infallible> {
        Ok(Algorithm::describe(*self, process_count))
    }

    fn step(&mut self, inputs: &[StepInput]) -> Result<Vec<StepResult>, Infallible> {
        Ok(inputs.iter().map(|input| Algorithm::step(*self, input)).collect())
    }

    fn to_text(&mut self, _: u32, blobs: &[Blob]) -> Result<Vec<Option<String>>, Infallible> {
        Ok(blobs.iter().map(|blob| Algorithm::to_text(*self, blob)).collect())
    }
}

/// How hard [`check`] tries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CheckOptions {
    /// How many runs.
    pub runs: u64,
    /// The seed of the first run. Each run has the next.
    pub seed: u64,
}

impl Default for CheckOptions {
    fn default() -> Self {
        Self { runs: DEFAULT_CHECK_RUNS, seed: 1 }
    }
}

/// Where and how hard [`search`] looks. It ends at the first limit that it reaches.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Search {
    /// The seed of the first run. Each run has the next.
    pub seed: u64,
    /// The limit on runs.
    pub runs: u64,
    /// The limit on the steps that the algorithm is asked for, where a large one counts as several.
    pub work: u64,
    /// The numbers of processes, each from 1 to 9. If there are none, 1 to 7.
    pub sizes: Vec<u32>,
}

impl Default for Search {
    fn default() -> Self {
        Self { seed: 1, runs: DEFAULT_SEARCH_RUNS, work: DEFAULT_WORK, sizes: Vec::new() }
    }
}

/// How far a [`search`] has come, in the units of its limits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Progress {
    pub runs: u64,
    pub work: u64,
}

/// Why an algorithm could not be checked.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum CheckError<E> {
    #[error(transparent)]
    Subject(E),
    #[error(
        "the algorithm says that {max_faulty} of {process_count} processes may crash, but a majority must be correct"
    )]
    Resilience { process_count: u32, max_faulty: u32 },
}

/// A [`search`] of a given number of runs. `progress` is told how many have ended.
pub fn check<S: Subject>(
    subject: &mut S,
    CheckOptions { runs, seed }: CheckOptions,
    mut progress: impl FnMut(u64),
) -> Result<Report, CheckError<S::Error>> {
    let progress = |Progress { runs, .. }| {
        progress(runs);
        ControlFlow::Continue(())
    };
    Ok(search(subject, &Search { seed, runs, work: u64::MAX, sizes: Vec::new() }, progress)?.report)
}

/// Runs `subject` under hostile schedules, until a run breaks a property or `progress` says stop.
///
/// # Panics
///
/// If no cluster can have one of the sizes.
pub fn search<S: Subject>(
    subject: &mut S,
    search: &Search,
    progress: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<Findings, CheckError<S::Error>> {
    let (sizes, oracle) = (Sizes::ask(subject, &search.sizes)?, Oracle::default());
    let mut tally = Tally::default();
    let explored = tally.explore(subject, &oracle, &sizes, search, progress);
    let steps = oracle.steps.get();
    // A violation counts even if the algorithm has gone since.
    if tally.simplest.is_none() {
        explored.map_err(CheckError::Subject)?;
    }
    // No other counterexample can be replayed if steps are not deterministic.
    let found = if let Some(Wavering { seed, steps }) = oracle.wavering.take() {
        let StepInput { process, process_count, .. } = steps[0].input;
        let violation =
            violation!(Determinism, "the same step of p{process} gives two different outputs");
        Some((seed, process_count, violation, Schedule::contrasting(subject, &steps)))
    } else {
        tally.simplest.map(|Found { seed, size, mut failure, .. }| {
            let _ = shrink::shrink(subject, &oracle, size.max_faulty, &mut failure);
            let schedule = Schedule::of(subject, &failure);
            (seed, size.process_count, failure.violation, schedule)
        })
    };
    let (counterexample, schedule) = found
        .map(|(seed, process_count, violation, schedule)| {
            let trace = schedule.events.iter().map(|event| event.lines().join("; "));
            let trace = trace.chain(schedule.sequel.clone()).collect();
            (Counterexample { seed, process_count, violation, trace }, schedule)
        })
        .unzip();
    let Tally { runs, bounds, .. } = tally;
    Ok(Findings {
        report: Report { description: sizes.description, runs, steps, bounds, counterexample },
        schedule: schedule.unwrap_or_default(),
        sizes: sizes.usable.iter().map(|size| size.process_count).collect(),
        skipped_sizes: sizes.skipped,
        has_default_sizes: search.sizes.is_empty(),
    })
}

struct Found {
    seed: u64,
    size: Size,
    failure: Box<Failure>,
    /// The lowest is the gravest, and then the easiest to read.
    rank: (Property, u32, usize),
}

/// What the runs have shown.
#[derive(Default)]
struct Tally {
    runs: u64,
    bounds: Bounds,
    simplest: Option<Found>,
}

impl Tally {
    fn explore<S: Subject>(
        &mut self,
        subject: &mut S,
        oracle: &Oracle,
        sizes: &Sizes,
        search: &Search,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<(), S::Error> {
        let (mut tasks, mut started, mut max_runs) = (Vec::new(), 0, search.runs);
        let (mut max_work, mut is_simplifying) = (search.work, false);
        loop {
            let width = (MIN_WIDTH + self.runs).min(MAX_WIDTH) as usize;
            while tasks.len() < width && started < max_runs {
                let seed = search.seed.wrapping_add(started);
                let size = sizes.of_run(seed);
                started += 1;
                let best_possible = (Property::Agreement, size.process_count, 0);
                if self.simplest.as_ref().is_none_or(|found| best_possible < found.rank) {
                    let run = async move { (seed, size, run::run(oracle, seed, size).await) };
                    tasks.push(Task::new(seed, run));
                }
            }
            if tasks.is_empty() {
                return Ok(());
            }
            for (seed, size, outcome) in oracle.poll(&mut tasks) {
                self.note(seed, size, outcome);
            }
            if let (Some(found), false) = (&self.simplest, is_simplifying) {
                // Each further step that fails may cost a time-out, or the server its life.
                if found.failure.failed.is_some() {
                    return Ok(());
                }
                (max_work, is_simplifying) = (oracle.work.get() + SIMPLIFYING_WORK, true);
                max_runs = max_runs.min(started + SIMPLIFYING_RUNS);
            }
            oracle.ask(subject)?;
            let work = oracle.work.get();
            if progress(Progress { runs: self.runs, work }).is_break()
                || work >= max_work
                || oracle.wavering.borrow().is_some()
            {
                return Ok(());
            }
        }
    }

    fn note(&mut self, seed: u64, size: Size, outcome: Result<Bounds, Box<Failure>>) {
        match outcome {
            Ok(bounds) => {
                self.runs += 1;
                self.bounds.widen(bounds);
            }
            Err(failure) => {
                let rank = (failure.violation.property, size.process_count, failure.causes().len());
                if self.simplest.as_ref().is_none_or(|simplest| rank < simplest.rank) {
                    self.simplest = Some(Found { seed, size, failure, rank });
                }
            }
        }
    }
}
