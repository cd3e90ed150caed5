//! Steps of the algorithm, out and back.

use super::Member;
use crate::{
    Fault, MemberId, Name, Notice, VotingState,
    algorithm::{StepFailure, StepInput, StepOutput, StepResult},
    inspection::TraceEvent,
    parts::{Observation, PendingStep},
    wrapper::{Effect, InstanceKey},
};

/// The most steps in one batch.
const MAX_BATCH_STEPS: usize = 4096;

impl Member {
    /// The next batch of steps, at most one for each instance.
    pub fn poll_steps(&mut self) -> Option<Vec<StepInput>> {
        self.take_steps(MAX_BATCH_STEPS)
    }

    pub(crate) fn take_steps(&mut self, max_steps: usize) -> Option<Vec<StepInput>> {
        if !self.may_step() {
            return None;
        }
        let suspicion_in = |key| self.suspicions.within(key);
        self.scheduler.begin_batch(max_steps, self.now, &mut self.instances, suspicion_in)
    }

    pub(super) fn may_step(&self) -> bool {
        self.halt.is_none()
            && self.scheduler.is_algorithm_available()
            && self.voting_state() == VotingState::Voting
            && self.pacer.may_step()
    }

    /// The instance of each step of the outstanding batch.
    pub fn stepping(&self) -> impl Iterator<Item = &Name> {
        self.scheduler.pending_steps().iter().map(|step| &step.name)
    }

    /// Takes the results of the outstanding batch, in order.
    pub fn handle_steps(&mut self, results: Vec<StepResult>) {
        let Some(results) = self.scheduler.end_batch(results, self.now) else { return };
        for (step, result) in results {
            let key = step.key;
            // A peer may have told us the decision meanwhile.
            if !self.instances.is_open(key) {
                continue;
            }
            if let Err(failure) = result.and_then(|output| self.take_output(&step, output)) {
                self.observe(key, Observation::Failure);
                self.scheduler.failed(key, self.now, &self.instances);
                self.transmitter.set_failing(key, true, &mut self.instances);
                self.failures.failed(key, failure.clone(), self.time_us);
                self.trace.record(|| (&step.name, TraceEvent::Failed(failure.clone())));
                self.notices.push_back(Notice::StepFailed { name: step.name, failure });
            }
        }
    }

    fn take_output(&mut self, step: &PendingStep, output: StepOutput) -> Result<(), StepFailure> {
        let instance = &self.instances[step.key];
        let output = instance.validate(output)?;
        self.trace.record(|| {
            let received_from = instance.next_sender().filter(|_| step.has_message);
            let sent_to = output.sends.iter().map(|send| instance.player_of(send.peer)).collect();
            let (round, suspects) = (output.round, step.suspects);
            (&step.name, TraceEvent::Stepped { round, received_from, sent_to, suspects })
        });
        match output {
            StepOutput { decision: Some(value), round, .. } => match step.name.version() {
                Some(_) => self.decide_version(step.key, &value, round)?,
                None => self.decide(step.key, &value, round),
            },
            output => self.apply_step(step, output),
        }
        Ok(())
    }

    fn apply_step(&mut self, step: &PendingStep, output: StepOutput) {
        let (key, round) = (step.key, output.round);
        self.transmitter.set_failing(key, false, &mut self.instances);
        let received = self.instances[key].apply(step.suspects, step.has_message, output);
        // A step that sent nothing and received nothing is not written. If a crash loses it, no
        // other member can tell.
        if self.instances[key].has_staged_effects() {
            self.writer.store(key, &self.instances);
        }
        self.observe(key, Observation::Round(round));
        self.plant_faults(key, received);
        self.scheduler.stepped(
            key,
            received.is_some(),
            self.suspicions.within(key),
            &self.instances,
        );
    }

    fn plant_faults(&mut self, key: InstanceKey, received: Option<(MemberId, u64)>) {
        let planted = self.config.planted();
        if let Some((sender, number)) = received.filter(|_| planted.has(Fault::LastMessageRule)) {
            self.instances[key].channel_mut(sender).remember_only(number);
        }
        let leaks_sends = planted.has(Fault::SendBeforeSync);
        if leaks_sends || planted.has(Fault::AcknowledgeBeforeSync) {
            let is_leaked = |effect: &Effect| matches!(effect, Effect::Send(..)) == leaks_sends;
            for effect in self.instances[key].leak(is_leaked) {
                self.transmitter.release(key, effect, &mut self.instances);
            }
        }
    }

    /// Says whether the algorithm answers. While it does not, the member is silent.
    pub fn set_algorithm_available(&mut self, available: bool) {
        self.scheduler.set_algorithm_available(available);
    }

    /// Gives an instance a step, if it needs one.
    pub(super) fn wake(&mut self, key: InstanceKey) {
        self.scheduler.wake(key, || self.suspicions.within(key), &self.instances);
    }

    /// Follows every call that changes the detector. New suspects give every instance a step.
    pub(super) fn pass_on_suspects(&mut self) {
        if self.suspicions.set_suspects(self.detector.suspects()) {
            for key in self.instances.keys() {
                self.observe(key, Observation::SuspectsChanged);
                self.wake(key);
            }
            // Some chains have a new home.
            self.wake_chains(|_| true);
        }
    }
}
