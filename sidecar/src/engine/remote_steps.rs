//! Has an algorithm in another process take the member's steps, and notices when it is away.

use std::time::Duration;

use bytes::Bytes;
use prometheus::IntGauge;
use tokio::sync::mpsc;
use yolmt_core::{
    ProcessId, ProcessSet,
    algorithm::{Description, Origin, StepInput, StepResult},
};

use crate::{
    inbox::{Event, EventSender},
    remote::RemoteAlgorithm,
    storage::Reader,
};

/// How often an idle remote algorithm is checked, and an absent one is tried.
const PROBE_INTERVAL: Duration = Duration::from_millis(200);

/// What trial steps show, unless they show that the server is broken.
#[derive(PartialEq, Eq)]
enum Trial {
    Passed,
    /// It failed on a made-up value, which it may be right to refuse, and there is no other to try.
    Inconclusive,
}

pub(super) struct RemoteSteps {
    remote: RemoteAlgorithm,
    member_count: u32,
    events: EventSender,
    is_up: IntGauge,
    reader: Reader,
}

impl RemoteSteps {
    pub fn new(
        remote: RemoteAlgorithm,
        member_count: u32,
        events: EventSender,
        is_up: IntGauge,
        reader: Reader,
    ) -> Self {
        Self { remote, member_count, events, is_up, reader }
    }

    /// Takes the steps of `batches` with the algorithm of `description`, until the member stops.
    pub async fn run(
        &self,
        description: &Description,
        mut batches: mpsc::UnboundedReceiver<Vec<StepInput>>,
    ) {
        let mut batch = None;
        loop {
            if batch.is_none() {
                match tokio::time::timeout(PROBE_INTERVAL, batches.recv()).await {
                    Ok(None) => return,
                    received => batch = received.ok().flatten(),
                }
            }
            let answered = match &batch {
                Some(inputs) => match self.remote.step(inputs).await {
                    Ok(results) => {
                        let have_all_failed = results.iter().all(Result::is_err);
                        self.events.push(Event::Steps(results));
                        batch = None;
                        if have_all_failed {
                            self.check_steps().await
                        } else {
                            self.is_up.set(1);
                            Ok(())
                        }
                    }
                    Err(error) => Err(error.to_string()),
                },
                None => match self.describe(Some(description)).await {
                    Ok(_) if self.is_up.get() == 0 => self.check_steps().await,
                    described => described.map(drop),
                },
            };
            if let Err(problem) = answered {
                tracing::warn!("falling silent until the algorithm is back: {problem}");
                self.set_available(false);
                tokio::time::sleep(PROBE_INTERVAL / 10).await;
                self.await_algorithm(Some(description)).await;
                tracing::info!("the algorithm is back");
                self.set_available(true);
            }
        }
    }

    fn set_available(&self, available: bool) {
        self.is_up.set(available.into());
        self.events.push(Event::AlgorithmAvailable(available));
    }

    /// In doubt the member says that the algorithm is down, but goes on stepping: only a real
    /// step could show otherwise.
    async fn check_steps(&self) -> Result<(), String> {
        self.is_up.set((self.try_steps().await? == Trial::Passed).into());
        Ok(())
    }

    /// Tells an algorithm that fails on some instance from one that fails on all, by steps that
    /// belong to no instance. The first value is new each time, so that no earlier failure is
    /// remembered. The second has been decided, so the algorithm cannot object to its form.
    async fn try_steps(&self) -> Result<Trial, String> {
        if self.start_with(fastrand::u32(..).to_string().into()).await?.is_ok() {
            return Ok(Trial::Passed);
        }
        let reader = self.reader.clone();
        let decided = move || Some(reader.decisions("", None, 1, 1).ok()?.items.pop()?.value);
        let Ok(Some(value)) = tokio::task::spawn_blocking(decided).await else {
            return Ok(Trial::Inconclusive);
        };
        match self.start_with(value).await? {
            Ok(_) => Ok(Trial::Passed),
            Err(failure) => Err(format!("it fails even a trial step: {failure}")),
        }
    }

    async fn start_with(&self, value: Bytes) -> Result<StepResult, String> {
        let input = StepInput {
            process_count: self.member_count,
            process: ProcessId(1),
            from: Origin::Proposal(value),
            received: None,
            suspects: ProcessSet::EMPTY,
        };
        let mut results = self.remote.step(&[input]).await.map_err(|error| error.to_string())?;
        Ok(results.pop().expect("each input has a result"))
    }

    /// Waits until the algorithm answers. If one is `expected`, it must be that one, and step.
    pub async fn await_algorithm(&self, expected: Option<&Description>) -> Description {
        let mut logged = None;
        loop {
            let mut found = self.describe(expected).await;
            if found.is_ok() && expected.is_some() {
                found = self.try_steps().await.and(found);
            }
            match found {
                Ok(description) => return description,
                Err(problem) if logged.as_ref() == Some(&problem) => {}
                Err(problem) => {
                    tracing::warn!("waiting for the algorithm: {}", logged.insert(problem))
                }
            }
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
    }

    async fn describe(&self, expected: Option<&Description>) -> Result<Description, String> {
        let member_count = self.member_count;
        let found = self.remote.describe(member_count).await.map_err(|error| error.to_string())?;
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
}
