//! Has an algorithm in another process take the member's steps, and notices when it is away.

use std::time::Duration;

use bytes::Bytes;
use prometheus::IntGauge;
use tokio::sync::mpsc;
use yolmt_core::{
    ProcessId, ProcessSet,
    algorithm::{Description, Origin, StepInput, StepResult},
};

use super::trial_values::TrialValues;
use crate::{
    inbox::{Event, EventSender},
    remote::RemoteAlgorithm,
};

/// How often an idle remote algorithm is checked, and an absent one is tried.
const PROBE_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct RemoteSteps {
    remote: RemoteAlgorithm,
    member_count: u32,
    events: EventSender,
    is_up: IntGauge,
    trial_values: TrialValues,
}

impl RemoteSteps {
    pub fn new(
        remote: RemoteAlgorithm,
        member_count: u32,
        events: EventSender,
        is_up: IntGauge,
        trial_values: TrialValues,
    ) -> Self {
        Self { remote, member_count, events, is_up, trial_values }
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
                    Ok(_) if self.is_up.get() == 0 => self
                        .try_decided_value()
                        .await
                        .map(|has_passed| self.is_up.set(has_passed.into())),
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

    /// Tells an algorithm that fails on some instance from one that fails on all, by trial steps
    /// that belong to no instance. In doubt the member says that the algorithm is down, but goes
    /// on stepping, since only a real step can show otherwise.
    async fn check_steps(&self) -> Result<(), String> {
        let has_passed = self.try_decided_value().await? || self.try_made_up_value().await?;
        self.is_up.set(has_passed.into());
        Ok(())
    }

    /// Returns whether there was a value to try. It fails if the server is broken.
    async fn try_decided_value(&self) -> Result<bool, String> {
        let Some(value) = self.trial_values.decided().await else { return Ok(false) };
        match self.start_with(value).await? {
            Err(failure) if !self.try_made_up_value().await? => {
                Err(format!("it fails even a trial step: {failure}"))
            }
            _ => Ok(true),
        }
    }

    async fn try_made_up_value(&self) -> Result<bool, String> {
        Ok(self.start_with(TrialValues::made_up()).await?.is_ok())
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
                found = self.try_decided_value().await.and(found);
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
