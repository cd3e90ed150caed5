//! The algorithms of one `yolmt simulate`, ready to run.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
};

use anyhow::{Context as _, bail};
use yolmt_core::{
    algorithm::Algorithm,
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
        Ok(Self { label, kind: Kind::Remote(Remote::start(server, description)?.into(), address) })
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
        run: impl Fn(u64) -> Result<Measure, Violation> + Sync,
    ) -> Vec<Result<Measure, Violation>> {
        let (next, has_failed) = (AtomicU64::new(0), AtomicBool::new(false));
        let work = || {
            let mut outcomes = Vec::new();
            while !has_failed.load(Relaxed) {
                let Some(index) = Some(next.fetch_add(1, Relaxed)).filter(|it| *it < count) else {
                    break;
                };
                let outcome = run(index);
                has_failed.fetch_or(outcome.is_err(), Relaxed);
                outcomes.push((index, outcome));
            }
            outcomes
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
