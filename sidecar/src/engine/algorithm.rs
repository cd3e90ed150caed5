//! Gets the member's steps taken, in this process or in another.

use std::{sync::Arc, time::Duration};

use tokio::sync::mpsc;
use yolmt_core::{
    Member, ProcessId, ProcessSet,
    algorithm::{Algorithm, Description, Origin, StepInput},
};

use super::{EngineError, Event, Shared, run_member};
use crate::{metrics::Metrics, peer::Dialer, remote::RemoteAlgorithm};

/// How often an idle remote algorithm is checked, and an absent one is tried.
const PROBE_INTERVAL: Duration = Duration::from_millis(200);

/// So few instances stay in the processor's cache from their inputs to their results.
const BUILT_IN_BATCH_STEPS: usize = 16;

/// Takes the member's batches of steps.
pub(super) enum Stepper {
    BuiltIn(&'static dyn Algorithm),
    /// The results come back as [`Event::Steps`]. One batch at most is outstanding.
    Remote(mpsc::UnboundedSender<Vec<StepInput>>),
}

impl Stepper {
    /// Takes the steps that there is no reason to gather into one call.
    pub fn run_local(&self, member: &mut Member, metrics: &Metrics) {
        if let Self::BuiltIn(_) = self {
            self.run(member, metrics);
        }
    }

    pub fn run(&self, member: &mut Member, metrics: &Metrics) {
        let poll = |member: &mut Member| match self {
            Self::BuiltIn(_) => member.poll_steps_up_to(BUILT_IN_BATCH_STEPS),
            Self::Remote(_) => member.poll_steps(),
        };
        while let Some(inputs) = poll(member) {
            metrics.algorithm_steps.inc_by(inputs.len() as u64);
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

/// Starts the member once the algorithm has described itself, and then takes its steps.
pub(super) async fn run_remote(
    shared: Arc<Shared>,
    remote: RemoteAlgorithm,
    dialer: Arc<dyn Dialer>,
) {
    let description = await_algorithm(&shared, &remote, None).await;
    let (sender, mut batches) = mpsc::unbounded_channel();
    let (loading, loaded) = (Arc::clone(&shared), description.clone());
    let started = tokio::task::spawn_blocking(move || {
        run_member(&loading, loaded, Stepper::Remote(sender), dialer)
    });
    if let Err(error) =
        started.await.unwrap_or_else(|error| Err(EngineError::Internal(error.to_string())))
    {
        return shared.fail(error);
    }
    let mut batch = None;
    loop {
        if batch.is_none() {
            match tokio::time::timeout(PROBE_INTERVAL, batches.recv()).await {
                Ok(None) => return,
                received => batch = received.ok().flatten(),
            }
        }
        let answered = match &batch {
            Some(inputs) => match remote.step(inputs).await {
                Ok(results) => {
                    let have_all_failed = results.iter().all(Result::is_err);
                    shared.inbox.push(Event::Steps(results));
                    batch = None;
                    if have_all_failed { try_step(&shared, &remote).await } else { Ok(()) }
                }
                Err(error) => Err(error.to_string()),
            },
            None => describe(&shared, &remote, Some(&description)).await.map(drop),
        };
        if let Err(problem) = answered {
            tracing::warn!("falling silent until the algorithm is back: {problem}");
            set_available(&shared, false);
            tokio::time::sleep(PROBE_INTERVAL / 10).await;
            await_algorithm(&shared, &remote, Some(&description)).await;
            tracing::info!("the algorithm is back");
            set_available(&shared, true);
        }
    }
}

fn set_available(shared: &Shared, available: bool) {
    shared.metrics.algorithm_up.set(available.into());
    shared.inbox.push(Event::AlgorithmAvailable(available));
}

/// Tells an algorithm that fails on some instance from one that fails on all, by a step that
/// belongs to no instance. Its value is new each time, so that no earlier failure is remembered.
async fn try_step(shared: &Shared, remote: &RemoteAlgorithm) -> Result<(), String> {
    let input = StepInput {
        process_count: shared.config.member_count(),
        process: ProcessId(1),
        from: Origin::Proposal(fastrand::u32(..).to_string().into()),
        received: None,
        suspects: ProcessSet::EMPTY,
    };
    match remote.step(&[input]).await.map_err(|error| error.to_string())?.pop() {
        Some(Err(failure)) => Err(format!("it fails even a trial step: {failure}")),
        _ => Ok(()),
    }
}

/// Waits until the algorithm answers. If one is `expected`, it must be that one, and take a step.
async fn await_algorithm(
    shared: &Shared,
    remote: &RemoteAlgorithm,
    expected: Option<&Description>,
) -> Description {
    let mut logged = None;
    loop {
        let mut found = describe(shared, remote, expected).await;
        if found.is_ok() && expected.is_some() {
            found = try_step(shared, remote).await.and(found);
        }
        match found {
            Ok(description) => return description,
            Err(problem) if logged.as_ref() == Some(&problem) => {}
            Err(problem) => tracing::warn!("waiting for the algorithm: {}", logged.insert(problem)),
        }
        tokio::time::sleep(PROBE_INTERVAL).await;
    }
}

async fn describe(
    shared: &Shared,
    remote: &RemoteAlgorithm,
    expected: Option<&Description>,
) -> Result<Description, String> {
    let member_count = shared.config.member_count();
    let found = remote.describe(member_count).await.map_err(|error| error.to_string())?;
    match expected {
        _ if found.max_faulty >= member_count.div_ceil(2) => Err(format!(
            "it claims to tolerate {} crashes of {member_count} processes, but a majority must be correct",
            found.max_faulty
        )),
        Some(expected) if *expected != found => Err(format!(
            "it is now {:?} version {}, but this member runs {:?} version {}",
            found.name, found.version, expected.name, expected.version
        )),
        _ => Ok(found),
    }
}
