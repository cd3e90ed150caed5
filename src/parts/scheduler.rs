//! Which instances take a step next. One crash-recovery step unfolds into many crash-stop steps.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    Config, MemberSet, Name,
    algorithm::{MalformedOutput, StepInput, StepResult},
    wrapper::{InstanceKey, Instances, PerInstance, Queue, Suspicion},
};

/// After this many steps on its own an instance waits for the next tick, so that an algorithm
/// that is runnable for ever starves no other instance and no write.
const MAX_LONE_STEPS: u8 = 64;

/// A failed step is tried again after this long, twice as long each time, up to 64 times as long.
const RETRY_AFTER_TICKS: u64 = 25;

/// Where an instance is on its way to its next step.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Idle,
    /// In the queue for the next batch of steps.
    Ready,
    /// In the queue for the next tick.
    Deferred,
    /// In the batch that the algorithm is working on.
    Stepping,
    /// Its last step failed, and is tried again later.
    Retrying,
}

#[derive(Debug, Default)]
struct Progress {
    stage: Stage,
    /// Steps in a row that no peer's message caused.
    lone_steps: u8,
    /// Steps in a row that failed.
    failures: u8,
}

/// A step that the algorithm is working on.
#[derive(Debug)]
pub(crate) struct PendingStep {
    pub key: InstanceKey,
    pub name: Name,
    pub suspects: MemberSet,
    pub has_message: bool,
}

#[derive(Debug)]
struct Batch {
    since: u64,
    steps: Vec<PendingStep>,
}

#[derive(Debug)]
pub(crate) struct Scheduler {
    steps_between_ticks: bool,
    max_batch_bytes: usize,
    progress: PerInstance<Progress>,
    ready: Queue,
    deferred: Queue,
    /// The instances whose last step failed, by the tick of their next try, and the reverse.
    retries: BTreeSet<(u64, InstanceKey)>,
    retry_at: BTreeMap<InstanceKey, u64>,
    batch: Option<Batch>,
    last_batch_ticks: u64,
    is_algorithm_available: bool,
}

impl Scheduler {
    pub fn new(config: &Config) -> Self {
        Self {
            steps_between_ticks: config.pacing.policy().steps_between_ticks,
            max_batch_bytes: config.frame_bytes,
            progress: PerInstance::new(),
            ready: Queue::default(),
            deferred: Queue::default(),
            retries: BTreeSet::new(),
            retry_at: BTreeMap::new(),
            batch: None,
            last_batch_ticks: 0,
            is_algorithm_available: true,
        }
    }

    pub fn opened(&mut self, key: InstanceKey) {
        self.progress.insert(key, Progress::default());
    }

    pub fn closed(&mut self, key: InstanceKey) {
        if let Some(at) = self.retry_at.remove(&key) {
            assert!(self.retries.remove(&(at, key)), "a failed step is queued for a retry");
        }
    }

    /// Gives an idle instance a step, if it needs one.
    pub fn wake(
        &mut self,
        key: InstanceKey,
        suspicion: impl FnOnce() -> Suspicion,
        instances: &Instances,
    ) {
        if self.progress[key].stage == Stage::Idle && instances[key].needs_step(suspicion()) {
            let stage = if self.steps_between_ticks { Stage::Ready } else { Stage::Deferred };
            self.advance(key, Stage::Idle, stage, instances);
        }
    }

    fn advance(&mut self, key: InstanceKey, from: Stage, to: Stage, instances: &Instances) {
        let stage = std::mem::replace(&mut self.progress[key].stage, to);
        assert_eq!(stage, from, "an instance is in one queue at most");
        match to {
            Stage::Ready => self.ready.push(key, instances),
            Stage::Deferred => self.deferred.push(key, instances),
            Stage::Idle | Stage::Stepping | Stage::Retrying => {}
        }
    }

    /// The next batch of steps, at most one for each instance.
    pub fn begin_batch(
        &mut self,
        max_steps: usize,
        now: u64,
        instances: &mut Instances,
        suspicion_in: impl Fn(InstanceKey) -> Suspicion,
    ) -> Option<Vec<StepInput>> {
        if self.batch.is_some() || self.ready.is_empty() {
            return None;
        }
        let expected = self.ready.len().min(max_steps);
        let (mut inputs, mut steps) = (Vec::with_capacity(expected), Vec::with_capacity(expected));
        let mut size_bytes = 0;
        while inputs.len() < max_steps && size_bytes < self.max_batch_bytes {
            let Some(key) = self.ready.pop(instances) else { break };
            let suspicion = suspicion_in(key);
            if !instances[key].needs_step(suspicion) {
                self.advance(key, Stage::Ready, Stage::Idle, instances);
                continue;
            }
            self.advance(key, Stage::Ready, Stage::Stepping, instances);
            let input = instances[key].next_step(suspicion);
            let (name, has_message) = (instances[key].name().clone(), input.received.is_some());
            steps.push(PendingStep { key, name, suspects: suspicion.suspects, has_message });
            size_bytes += input.size_bytes();
            inputs.push(input);
        }
        if inputs.is_empty() {
            return None;
        }
        self.batch = Some(Batch { since: now, steps });
        Some(inputs)
    }

    /// Pairs each step of the batch with its result. For each one whose instance stays open,
    /// [`stepped`](Self::stepped) or [`failed`](Self::failed) must follow.
    pub fn end_batch(
        &mut self,
        mut results: Vec<StepResult>,
        now: u64,
    ) -> Option<impl Iterator<Item = (PendingStep, StepResult)> + use<>> {
        let Batch { since, steps } = self.batch.take()?;
        self.last_batch_ticks = now - since;
        if results.len() != steps.len() {
            let wrong = MalformedOutput::WrongCount { inputs: steps.len(), outputs: results.len() };
            results = vec![Err(wrong.into()); steps.len()];
        }
        Some(steps.into_iter().zip(results))
    }

    /// Goes on with the unfolding after a step, which a peer's message may have caused.
    pub fn stepped(
        &mut self,
        key: InstanceKey,
        had_peer_message: bool,
        suspicion: Suspicion,
        instances: &Instances,
    ) {
        let progress = &mut self.progress[key];
        progress.failures = 0;
        progress.lone_steps =
            if had_peer_message { 0 } else { progress.lone_steps.saturating_add(1) };
        let next = match progress.lone_steps {
            MAX_LONE_STEPS.. => Stage::Deferred,
            _ if instances[key].needs_step(suspicion) => Stage::Ready,
            _ => Stage::Idle,
        };
        self.advance(key, Stage::Stepping, next, instances);
    }

    pub fn failed(&mut self, key: InstanceKey, now: u64, instances: &Instances) {
        let failures = &mut self.progress[key].failures;
        let at = now + (RETRY_AFTER_TICKS << (*failures).min(6));
        *failures = failures.saturating_add(1);
        self.retries.insert((at, key));
        self.retry_at.insert(key, at);
        self.advance(key, Stage::Stepping, Stage::Retrying, instances);
    }

    pub fn tick(&mut self, now: u64, instances: &Instances) {
        while let Some(key) = self.deferred.pop(instances) {
            self.progress[key].lone_steps = 0;
            self.advance(key, Stage::Deferred, Stage::Ready, instances);
        }
        while let Some(&(_, key)) = self.retries.first().filter(|(at, _)| *at <= now) {
            self.retries.pop_first();
            self.retry_at.remove(&key);
            self.advance(key, Stage::Retrying, Stage::Ready, instances);
        }
    }

    /// Whether the instance is about to take a step, or is taking one.
    pub fn is_unfolding(&self, key: InstanceKey) -> bool {
        matches!(self.progress[key].stage, Stage::Ready | Stage::Stepping)
    }

    /// Whether the instance's last step failed.
    pub fn is_failing(&self, key: InstanceKey) -> bool {
        self.progress[key].failures > 0
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn pending_steps(&self) -> &[PendingStep] {
        self.batch.as_ref().map_or(&[], |batch| &batch.steps)
    }

    /// For how many ticks the algorithm has been working on a batch, if it is.
    pub fn busy_ticks(&self, now: u64) -> Option<u64> {
        self.batch.as_ref().map(|batch| now - batch.since)
    }

    pub fn last_batch_ticks(&self) -> u64 {
        self.last_batch_ticks
    }

    pub fn set_algorithm_available(&mut self, is_available: bool) {
        self.is_algorithm_available = is_available;
    }

    pub fn is_algorithm_available(&self) -> bool {
        self.is_algorithm_available
    }

    pub fn longest_queue(&self) -> usize {
        self.ready.len().max(self.deferred.len())
    }

    pub fn retry_count(&self) -> usize {
        self.retries.len()
    }
}
