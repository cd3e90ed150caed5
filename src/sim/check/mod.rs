//! Tries to break an algorithm that may live in another process.
//!
//! Many runs advance side by side, and share each call to the algorithm.

mod hostile;
mod oracle;
mod report;
mod trace;

use std::convert::Infallible;

pub use self::report::{Bounds, Counterexample, Report};
use self::{
    hostile::Hostile,
    oracle::{Oracle, Wavering},
};
use super::{
    Violation,
    cluster::Cluster,
    configuration::Step,
    failure_pattern::FailurePattern,
    lockstep::Lockstep,
    violation::{Checked, violation},
};
use crate::{
    Config, MemberId,
    algorithm::{Algorithm, Description, StepInput, StepResult},
};

/// The runs of a default check.
pub const DEFAULT_CHECK_RUNS: u64 = 1500;

/// How many runs advance at once. It starts low, because a run that never ends costs many steps.
const MIN_WIDTH: u64 = 24;
const MAX_WIDTH: u64 = 512;

/// How many more calls go to the runs under way after a violation, in the hope of a shorter one.
const SHORTENING_CALLS: u32 = 60;

/// An algorithm that takes steps in batches, and that may be out of reach.
pub trait Subject {
    /// Why it could not be asked.
    type Error;

    /// Describes the algorithm for `process_count` processes.
    fn describe(&mut self, process_count: u32) -> Result<Description, Self::Error>;

    /// One result for each input, in order.
    fn step(&mut self, inputs: &[StepInput]) -> Result<Vec<StepResult>, Self::Error>;
}

impl Subject for &dyn Algorithm {
    type Error = Infallible;

    fn describe(&mut self, process_count: u32) -> Result<Description, Infallible> {
        Ok(Algorithm::describe(*self, process_count))
    }

    fn step(&mut self, inputs: &[StepInput]) -> Result<Vec<StepResult>, Infallible> {
        Ok(inputs.iter().map(|input| Algorithm::step(*self, input)).collect())
    }
}

/// How hard to try.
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

enum Kind {
    Bare(Hostile),
    /// Under the wrapper, in the lossy lock-step model.
    Wrapped(Box<(Lockstep<'static>, FailurePattern)>),
}

struct Run {
    seed: u64,
    process_count: u32,
    kind: Kind,
    /// The steps that it waits for.
    inputs: Vec<StepInput>,
}

impl Run {
    /// `max_faulty` is for 3 processes, then for 5.
    fn new(seed: u64, max_faulty: [u32; 2]) -> Self {
        let mut random = super::random(seed);
        // Most faults show with 3 processes, and those runs take a third of the steps.
        let (process_count, max_faulty) =
            if random.u8(..5) == 0 { (5, max_faulty[1]) } else { (3, max_faulty[0]) };
        let kind = if random.u8(..10) == 0 {
            let pattern = FailurePattern::lossy(process_count, &mut random);
            let config = Config::new(MemberId(1), process_count, max_faulty, seed);
            Kind::Wrapped(Box::new((
                Lockstep::new(Cluster::new(config, random, None), true),
                pattern,
            )))
        } else {
            Kind::Bare(Hostile::new(process_count, max_faulty, random))
        };
        Self { seed, process_count, kind, inputs: Vec::new() }
    }

    /// Takes the results that it waited for. Returns whether it waits for more.
    fn advance(&mut self, results: Vec<StepResult>) -> Checked<bool> {
        let valid = |(input, result)| super::valid_output(input, result);
        let outputs: Vec<_> = self.inputs.iter().zip(results).map(valid).collect::<Checked<_>>()?;
        let inputs = std::mem::take(&mut self.inputs);
        self.inputs = match &mut self.kind {
            Kind::Bare(run) => {
                inputs
                    .into_iter()
                    .zip(outputs)
                    .try_for_each(|(input, output)| run.resume(input, output))?;
                run.advance()?.into_iter().collect()
            }
            Kind::Wrapped(wrapped) => {
                let (run, pattern) = &mut **wrapped;
                run.resume(outputs)?;
                run.advance(pattern, u64::MAX)?.unwrap_or_default()
            }
        };
        Ok(!self.inputs.is_empty())
    }

    fn counterexample(&self, violation: Violation) -> Counterexample {
        let steps: &[Step] = match &self.kind {
            Kind::Bare(run) => &run.steps,
            Kind::Wrapped(wrapped) => {
                let history = wrapped.0.cluster.auditor.instances.values().next();
                history.map_or(&[], |history| &history.steps)
            }
        };
        let trace = trace::shorten(steps, violation.property, &self.inputs);
        Counterexample { seed: self.seed, process_count: self.process_count, violation, trace }
    }
}

impl From<Wavering> for Counterexample {
    fn from(Wavering { seed, steps: [first, second] }: Wavering) -> Self {
        let (process, process_count) = (first.input.process, first.input.process_count);
        let violation =
            violation!(Determinism, "the same step of p{process} gives two different outputs");
        Self { seed, process_count, violation, trace: trace::contrast(&first, &second) }
    }
}

/// Runs `subject` with 3 and 5 processes under hostile schedules, until a run breaks a property.
///
/// `progress` is told how many runs have ended.
pub fn check<S: Subject>(
    subject: &mut S,
    options: CheckOptions,
    mut progress: impl FnMut(u64),
) -> Result<Report, CheckError<S::Error>> {
    let mut describe = |process_count: u32| {
        let description = subject.describe(process_count).map_err(CheckError::Subject)?;
        match description.max_faulty {
            max_faulty if max_faulty < process_count.div_ceil(2) => Ok(description),
            max_faulty => Err(CheckError::Resilience { process_count, max_faulty }),
        }
    };
    let (description, for_five) = (describe(3)?, describe(5)?);
    let max_faulty = [description.max_faulty, for_five.max_faulty];
    let mut report =
        Report { description, runs: 0, steps: 0, bounds: Bounds::default(), counterexample: None };
    let mut seeds = (0..options.runs).map(|index| options.seed.wrapping_add(index));
    let (mut oracle, mut runs, mut calls_left) =
        (Oracle::default(), Vec::<Run>::new(), SHORTENING_CALLS);
    while calls_left > 0 {
        if report.counterexample.is_none() {
            let width = (MIN_WIDTH + report.runs).min(MAX_WIDTH) as usize;
            let room = width.saturating_sub(runs.len());
            runs.extend(seeds.by_ref().take(room).map(|seed| Run::new(seed, max_faulty)));
        } else {
            calls_left -= 1;
        }
        let inputs: Vec<_> =
            runs.iter().flat_map(|run| run.inputs.iter().map(|input| (run.seed, input))).collect();
        report.steps += inputs.len() as u64;
        let mut results = oracle.ask(subject, &inputs).map_err(CheckError::Subject)?.into_iter();
        // No other counterexample can be replayed if steps are not deterministic.
        if let Some(wavering) = oracle.wavering.take() {
            report.counterexample = Some(wavering.into());
            break;
        }
        if runs.is_empty() {
            break;
        }
        runs.retain_mut(|run| {
            let outcome = run.advance(results.by_ref().take(run.inputs.len()).collect());
            report.note(run, outcome)
        });
        progress(report.runs);
    }
    Ok(report)
}

impl Report {
    /// Takes in how a run has advanced. Returns whether it goes on.
    fn note(&mut self, run: &Run, outcome: Checked<bool>) -> bool {
        match outcome {
            Ok(true) => return true,
            Ok(false) => self.runs += 1,
            Err(violation) => {
                let found = run.counterexample(violation);
                let rank = |found: &Counterexample| (found.violation.property, found.trace.len());
                if self.counterexample.as_ref().is_none_or(|best| rank(&found) < rank(best)) {
                    self.counterexample = Some(found);
                }
            }
        }
        if let Kind::Bare(run) = &run.kind {
            self.bounds.widen(run.bounds);
        }
        false
    }
}
