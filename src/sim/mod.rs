//! A deterministic simulator over the production core, and a checker for algorithms built on it.
//!
//! A [`Simulation`] runs real [`Member`](crate::Member)s on disks in memory, under one of four
//! [`Model`]s, and checks every [`Property`] as it goes. A seed replays a run exactly.

mod audit;
mod check;
mod clocks;
mod cluster;
mod configuration;
mod eager;
mod failure_pattern;
mod lockstep;
mod scripted;
mod summary;
#[cfg(test)]
mod tests;
mod violation;

pub use self::{
    check::{
        Bounds, Cause, CheckError, CheckOptions, Counterexample, DEFAULT_CHECK_RUNS, Effect, Event,
        Findings, Progress, Report, Schedule, Search, Subject, check, search,
    },
    failure_pattern::Probabilities,
    scripted::ScriptedCluster,
    violation::{Property, Violation},
};
use self::{
    cluster::{Cluster, Tracer},
    eager::{Faults, World},
    failure_pattern::FailurePattern,
    lockstep::Lockstep,
    violation::{Checked, violation},
};
use crate::{
    Config, MemberId,
    algorithm::{Algorithm, StepFailure, StepInput, StepOutput, StepResult},
};

/// The world that a run takes place in.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Model {
    /// Section 3.1: links delay and reorder but lose nothing, and a minority crashes for ever.
    CrashStop,
    /// Section 3.2: aligned steps, in which any link or process may fail, until all is well.
    Lockstep,
    /// Section 3.3 and appendix D: aligned steps, in which links and processes fail by chance.
    Probabilistic(Probabilities),
    /// Clocks of their own, many instances and clients, and every fault of links and disks.
    Eager,
}

/// All that a run needs but its seed.
#[derive(Clone, Copy)]
pub struct Simulation<'a> {
    /// The algorithm to wrap. It must tolerate fewer crashes than half of the members.
    pub algorithm: &'a dyn Algorithm,
    /// From 1 to 9.
    pub member_count: u32,
    /// The world.
    pub model: Model,
    /// Where the probabilistic model gives a run up, since it has no bound.
    pub max_steps: u64,
}

/// What a run that broke no property measured.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Measure {
    /// With aligned steps, those until every correct member had decided. Otherwise the ticks from
    /// the end of the faults until all was settled. `None` if the run was given up, or if the
    /// cluster rightly refused to serve.
    pub steps: Option<u64>,
    /// The highest round that any process reached.
    pub rounds: u64,
}

impl Simulation<'_> {
    /// Runs once.
    ///
    /// # Panics
    ///
    /// If no cluster can have this size, or run this algorithm.
    pub fn run(&self, seed: u64) -> Result<Measure, Violation> {
        self.run_in(self.cluster(seed, None))
    }

    /// Like [`run`](Self::run), and tells `tracer` what happens and when: in steps where those are
    /// aligned, otherwise in hundredths of a tick.
    pub fn trace(
        &self,
        seed: u64,
        tracer: impl FnMut(u64, std::fmt::Arguments<'_>),
    ) -> Result<Measure, Violation> {
        self.run_in(self.cluster(seed, Some(Box::new(tracer))))
    }

    /// Runs the eager model with faults that never end. Some quorum is left healthy and fully
    /// connected, and must decide whatever goes on failing around it. It ignores [`Self::model`].
    pub fn run_with_lasting_faults(&self, seed: u64) -> Result<Measure, Violation> {
        World::new(self.cluster(seed, None), self.algorithm, Faults::Lasting).run()
    }

    /// Is to [`run_with_lasting_faults`](Self::run_with_lasting_faults) what
    /// [`trace`](Self::trace) is to [`run`](Self::run).
    pub fn trace_with_lasting_faults(
        &self,
        seed: u64,
        tracer: impl FnMut(u64, std::fmt::Arguments<'_>),
    ) -> Result<Measure, Violation> {
        World::new(self.cluster(seed, Some(Box::new(tracer))), self.algorithm, Faults::Lasting)
            .run()
    }

    /// Runs the eager model with clients of keys, locks and logs, and clocks that run at different
    /// rates. In an eighth of the runs the faults last. It ignores [`Self::model`].
    pub fn run_with_chains(&self, seed: u64) -> Result<Measure, Violation> {
        self.run_with_chains_in(self.cluster(seed, None))
    }

    /// Is to [`run_with_chains`](Self::run_with_chains) what [`trace`](Self::trace) is to
    /// [`run`](Self::run).
    pub fn trace_with_chains(
        &self,
        seed: u64,
        tracer: impl FnMut(u64, std::fmt::Arguments<'_>),
    ) -> Result<Measure, Violation> {
        self.run_with_chains_in(self.cluster(seed, Some(Box::new(tracer))))
    }

    fn run_with_chains_in<'a>(&'a self, mut cluster: Cluster<'a>) -> Checked<Measure> {
        let faults = if cluster.random.u8(..8) == 0 { Faults::Lasting } else { Faults::Passing };
        World::new(cluster, self.algorithm, faults).with_chains().run()
    }

    fn cluster<'a>(&'a self, seed: u64, tracer: Tracer<'a>) -> Cluster<'a> {
        let max_faulty = self.algorithm.describe(self.member_count).max_faulty;
        let config = Config::new(MemberId(1), self.member_count, max_faulty, seed);
        let mut cluster = Cluster::new(config, random(seed), tracer);
        cluster.algorithm = Some(self.algorithm);
        cluster
    }

    fn run_in<'a>(&'a self, mut cluster: Cluster<'a>) -> Checked<Measure> {
        let (count, random) = (self.member_count, &mut cluster.random);
        let pattern = match self.model {
            Model::CrashStop => {
                return World::new(cluster, self.algorithm, Faults::CrashStop).run();
            }
            Model::Eager => return World::new(cluster, self.algorithm, Faults::Passing).run(),
            Model::Lockstep => FailurePattern::lossy(count, random),
            Model::Probabilistic(chances) => FailurePattern::probabilistic(chances, count, random),
        };
        let restarts = random.bool();
        Lockstep::new(cluster, restarts).run(self.algorithm, pattern, self.max_steps)
    }
}

/// A generator for `seed`. The hash keeps the runs of neighbouring seeds apart.
fn random(seed: u64) -> fastrand::Rng {
    fastrand::Rng::with_seed(xxhash_rust::xxh3::xxh3_64(&seed.to_le_bytes()))
}

/// The output of a step that kept the contract.
fn valid_output(input: &StepInput, result: StepResult) -> Checked<StepOutput> {
    let validated = |output: StepOutput| {
        output.validate(input.process_count).map_err(StepFailure::from).map(|()| output)
    };
    result.and_then(validated).map_err(|failure| {
        let text = failure.to_string().escape_debug().to_string().replace("\\'", "'");
        violation!(Contract, "in a step of p{}, {text}", input.process)
    })
}
