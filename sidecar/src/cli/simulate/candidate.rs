//! The algorithms of one `yolmt simulate`, ready to run.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
};

use anyhow::{Context as _, bail};
use yolmt_core::{
    algorithm::{Algorithm, Description, StepFailure, StepInput, StepResult},
    sim::{CheckError, Measure, Subject as _, Violation},
};

use super::remote::{self, Remote};
use crate::{
    cli::algorithm::choice::{Choice, RemoteArgs},
    remote::{Address, RemoteError},
};

pub struct Candidate {
    /// Its name, and its URL too if another has the same name.
    pub label: String,
    kind: Kind,
}

enum Kind {
    BuiltIn(&'static dyn Algorithm),
    Remote(Box<Remote>, Address),
}

impl Candidate {
    pub fn all(choices: &[Choice], args: &RemoteArgs, size: u32) -> anyhow::Result<Vec<Self>> {
        let candidates = choices.iter().map(|choice| Self::new(choice, args, size));
        let mut candidates = candidates.collect::<anyhow::Result<Vec<_>>>()?;
        let names: Vec<_> = candidates.iter().map(|candidate| candidate.label.clone()).collect();
        for Self { label, kind } in &mut candidates {
            if let Kind::Remote(_, address) = kind
                && names.iter().filter(|name| *name == label).count() > 1
            {
                *label = format!("{label} at {}", address.to_string().escape_debug());
            }
        }
        Ok(candidates)
    }

    fn new(choice: &Choice, args: &RemoteArgs, size: u32) -> anyhow::Result<Self> {
        let address = match choice {
            &Choice::BuiltIn(algorithm) => {
                let label = Algorithm::describe(algorithm, size).name;
                return Ok(Self { label, kind: Kind::BuiltIn(algorithm) });
            }
            Choice::Remote(address) => address.clone(),
        };
        let mut server = args.connect(&address)?;
        let description = server.describe(size)?;
        let (label, max_faulty) = (description.name.clone(), description.max_faulty);
        if max_faulty >= size.div_ceil(2) {
            let error = CheckError::<RemoteError>::Resilience { process_count: size, max_faulty };
            return Err(error).with_context(|| format!("cannot run {label}"));
        }
        Ok(Self {
            label,
            kind: Kind::Remote(Remote::start(server, size, description)?.into(), address),
        })
    }

    pub fn algorithm(&self) -> &dyn Algorithm {
        match &self.kind {
            Kind::BuiltIn(algorithm) => *algorithm,
            Kind::Remote(remote, _) => &**remote,
        }
    }

    /// Fails if the server has gone, which to a run looks like a violation.
    pub fn require_server(&self) -> anyhow::Result<()> {
        if let Kind::Remote(remote, _) = &self.kind
            && let Some(outage) = remote.outage()
        {
            bail!("cannot go on with {}: {outage}", self.label);
        }
        Ok(())
    }

    /// The outcomes of runs 0 to `count`, in order, at least up to the first violation.
    pub fn run_all(
        &self,
        count: u64,
        run: impl Fn(&dyn Algorithm, u64) -> Result<Measure, Violation> + Sync,
    ) -> Vec<Result<Measure, Violation>> {
        let (next, end) = (AtomicU64::new(0), AtomicU64::new(count));
        let work = || {
            let mut outcomes = Vec::new();
            loop {
                let index = next.fetch_add(1, Relaxed);
                let algorithm = ForRun { algorithm: self.algorithm(), index, end: &end };
                if !algorithm.is_wanted() {
                    return outcomes;
                }
                let outcome = run(&algorithm, index);
                if outcome.is_err() {
                    end.fetch_min(index, Relaxed);
                }
                outcomes.push((index, outcome));
            }
        };
        let threads = if matches!(self.kind, Kind::Remote(..)) { remote::THREADS } else { 1 };
        let mut outcomes = thread::scope(|scope| {
            // Any threads that cannot be had only make it slower.
            let spawn = |_| thread::Builder::new().spawn_scoped(scope, work).ok();
            let others: Vec<_> = (1..threads).filter_map(spawn).collect();
            let mut outcomes = work();
            outcomes.extend(others.into_iter().flat_map(|it| it.join().expect("a run panicked")));
            outcomes
        });
        outcomes.sort_by_key(|(index, _)| *index);
        outcomes.into_iter().map(|(_, outcome)| outcome).collect()
    }
}

/// An algorithm for one run, which it ends as soon as an earlier run has failed.
struct ForRun<'a> {
    algorithm: &'a dyn Algorithm,
    index: u64,
    end: &'a AtomicU64,
}

impl ForRun<'_> {
    fn is_wanted(&self) -> bool {
        self.index < self.end.load(Relaxed)
    }
}

impl Algorithm for ForRun<'_> {
    fn describe(&self, process_count: u32) -> Description {
        self.algorithm.describe(process_count)
    }

    fn step(&self, input: &StepInput) -> StepResult {
        if !self.is_wanted() {
            return Err(StepFailure::Failed("an earlier run has failed".to_owned()));
        }
        self.algorithm.step(input)
    }
}
