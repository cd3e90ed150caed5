//! Unfolding: the crash-stop steps that make up one crash-recovery step.

use super::{Member, Notice, Phase};
use crate::{
    Fault, MemberId, MemberSet, Name, Pacing, Standing,
    algorithm::{MalformedOutput, StepFailure, StepInput, StepOutput, StepResult},
    detector::Detector,
    wrapper::{InstanceKey, Numbers, Schedule, Staged, Suspicion},
};

/// The most steps in one batch.
const MAX_BATCH_STEPS: usize = 4096;

/// After this many steps on its own an instance waits for the next tick, so that an algorithm
/// that is runnable for ever starves no other instance and no write.
const MAX_LONE_STEPS: u32 = 64;

/// A failed step is tried again after this long, twice as long each time, up to 64 times as long.
const RETRY_AFTER_TICKS: u64 = 25;

/// A peer repeats that its steps fail with every resend. It is believed for this many of those.
const FAILURE_REVIEW_RESENDS: u64 = 4;

/// The batch of steps that the algorithm is working on.
#[derive(Debug)]
pub(super) struct InFlight {
    pub since: u64,
    /// Each instance, the suspects of its step, and whether that receives a message.
    steps: Vec<(InstanceKey, Name, MemberSet, bool)>,
}

impl Member {
    /// The next batch of steps, at most one for each instance.
    pub fn poll_steps(&mut self) -> Option<Vec<StepInput>> {
        self.poll_steps_up_to(MAX_BATCH_STEPS)
    }

    /// Like [`poll_steps`](Self::poll_steps), for an algorithm that gains nothing by long batches.
    pub fn poll_steps_up_to(&mut self, max_steps: usize) -> Option<Vec<StepInput>> {
        if self.stepping.is_some() || !self.may_step() || self.ready.len() == 0 {
            return None;
        }
        let expected = self.ready.len().min(max_steps);
        let (mut inputs, mut steps) = (Vec::with_capacity(expected), Vec::with_capacity(expected));
        let mut size_bytes = 0;
        while inputs.len() < max_steps && size_bytes < self.config.frame_bytes {
            let Some(key) = self.ready.pop(&self.instances) else { break };
            let suspicion = self.suspicion(key);
            let instance = &mut self.instances[key];
            instance.schedule = Schedule::Idle;
            if instance.needs_step(suspicion) {
                instance.schedule = Schedule::Stepping;
                let input = instance.next_step(self.config.id, suspicion);
                size_bytes += input.size_bytes();
                let name = instance.name.clone();
                steps.push((key, name, suspicion.suspects, input.received.is_some()));
                inputs.push(input);
            }
        }
        if inputs.is_empty() {
            return None;
        }
        self.stepping = Some(InFlight { since: self.now, steps });
        Some(inputs)
    }

    /// The instance of each step of the outstanding batch.
    pub fn stepping(&self) -> impl Iterator<Item = &Name> {
        self.stepping.iter().flat_map(|batch| &batch.steps).map(|(_, name, ..)| name)
    }

    /// Takes the results of the outstanding batch, in order.
    pub fn handle_steps(&mut self, mut results: Vec<StepResult>) {
        let Some(InFlight { since, steps }) = self.stepping.take() else { return };
        self.last_step_ticks = self.now - since;
        if results.len() != steps.len() {
            let wrong = MalformedOutput::WrongCount { inputs: steps.len(), outputs: results.len() };
            results = vec![Err(wrong.into()); steps.len()];
        }
        for ((key, name, suspects, had_message), result) in steps.into_iter().zip(results) {
            // A peer may have told us the decision meanwhile.
            if self.instances.get_mut(key).is_none() {
                continue;
            }
            match result.and_then(|output| self.validated(key, output)) {
                Ok(StepOutput { decision: Some(value), round, .. }) => {
                    self.instances[key].round = round;
                    self.decide(key, &value, None);
                }
                Ok(output) => self.take_step(key, suspects, had_message, output),
                Err(failure) => {
                    self.park(key);
                    self.notices.push_back(Notice::StepFailed { name, failure });
                }
            }
        }
    }

    /// Says whether the algorithm answers. While it does not, the member is silent.
    pub fn set_algorithm_available(&mut self, available: bool) {
        self.algorithm_available = available;
    }

    fn validated(&self, key: InstanceKey, output: StepOutput) -> StepResult {
        output.validate(self.config.member_count)?;
        if self.instances[key].floods_itself(self.config.id, &output) {
            return Err(StepFailure::Malformed(MalformedOutput::FloodsItself));
        }
        Ok(output)
    }

    fn take_step(
        &mut self,
        key: InstanceKey,
        suspects: MemberSet,
        had_message: bool,
        output: StepOutput,
    ) {
        if self.instances[key].failures > 0 {
            self.tell_peers(key);
        }
        let instance = &mut self.instances[key];
        let received = instance.apply(self.config.id, suspects, had_message, output);
        instance.schedule = Schedule::Idle;
        // A step that shows nothing needs no write of its own: after a crash it never happened.
        if !instance.staged.is_empty() {
            self.mark_dirty(key);
        }
        if self.instances[key].round > 1 {
            self.involve_spare(key);
        }
        self.plant_faults(key, received);
        if self.instances[key].lone_steps >= MAX_LONE_STEPS {
            self.defer(key);
        } else if self.instances[key].needs_step(self.suspicion(key)) {
            self.make_ready(key);
        }
    }

    fn plant_faults(&mut self, key: InstanceKey, received: Option<(MemberId, u64)>) {
        if let (true, Some((sender, number))) = (self.config.has(Fault::LastMessageRule), received)
        {
            self.instances[key].channel_mut(sender).received = Numbers::only(number);
        }
        if self.config.has(Fault::SendBeforeSync) || self.config.has(Fault::AcknowledgeBeforeSync) {
            for staged in std::mem::take(&mut self.instances[key].staged) {
                if matches!(staged, Staged::Send(..)) == self.config.has(Fault::SendBeforeSync) {
                    self.reveal(key, staged);
                } else {
                    self.instances[key].staged.push(staged);
                }
            }
        }
    }

    fn park(&mut self, key: InstanceKey) {
        self.involve_spare(key);
        let instance = &mut self.instances[key];
        let until = self.now + (RETRY_AFTER_TICKS << instance.failures.min(6));
        instance.failures = instance.failures.saturating_add(1);
        instance.schedule = Schedule::Parked(until);
        self.parked.insert((until, key));
        self.tell_peers(key);
    }

    /// Sends every peer a parcel, which shows whether the instance's steps fail here.
    fn tell_peers(&mut self, key: InstanceKey) {
        self.config.peers().for_each(|peer| self.announce(key, peer));
    }

    /// Notes whether the steps of an instance fail at `peer`, which then counts as crashed in it.
    pub(super) fn set_failing(&mut self, key: InstanceKey, peer: MemberId, is_failing: bool) {
        let instance = &mut self.instances[key];
        if is_failing {
            instance.failing.insert(peer);
            instance.failing_lately.insert(peer);
            self.has_failing_peers = true;
            self.involve_spare(key);
        } else {
            instance.failing.remove(peer);
            instance.failing_lately.remove(peer);
        }
    }

    /// Forgets the failures that a peer has not repeated: the word that they ended may be lost.
    fn review_failing_peers(&mut self) {
        for key in self.instances.keys() {
            let instance = &mut self.instances[key];
            instance.failing = std::mem::take(&mut instance.failing_lately);
            self.has_failing_peers |= !instance.failing.is_empty();
            self.schedule(key);
        }
    }

    /// Who counts as crashed in an instance. Only an old one is confined to a clique, since most
    /// are decided sooner over whatever links there are.
    fn suspicion(&self, key: InstanceKey) -> Suspicion {
        let instance = &self.instances[key];
        let ignored = match instance.is_old && !self.config.has(Fault::NoCliques) {
            true => self.cliques.outsiders(instance.failing),
            false => MemberSet::EMPTY,
        };
        Suspicion {
            suspects: self.detector.suspects().union(instance.failing).union(ignored),
            ignored,
        }
    }

    pub(super) fn may_step(&self) -> bool {
        self.halt.is_none()
            && self.algorithm_available
            && self.standing() == Standing::Voting
            && self.phase == Phase::Unfolding
    }

    /// Gives an idle instance a step, if it needs one: now, or in lockstep on the next tick.
    pub(super) fn schedule(&mut self, key: InstanceKey) {
        let instance = &self.instances[key];
        if instance.schedule == Schedule::Idle && instance.needs_step(self.suspicion(key)) {
            match self.config.pacing {
                Pacing::Eager => self.make_ready(key),
                Pacing::Lockstep => self.defer(key),
            }
        }
    }

    fn make_ready(&mut self, key: InstanceKey) {
        self.instances[key].schedule = Schedule::Ready;
        self.ready.push(key, self.now, &self.instances);
    }

    fn defer(&mut self, key: InstanceKey) {
        self.instances[key].schedule = Schedule::Deferred;
        self.deferred.push(key, self.now, &self.instances);
    }

    /// Runs `update`, and steps every instance if that changed the suspects.
    pub(super) fn update_detector(&mut self, update: impl FnOnce(&mut Detector)) {
        let before = self.detector.suspects();
        update(&mut self.detector);
        if self.detector.suspects() != before {
            self.cliques.report(self.config.id, self.detector.suspects());
            for key in self.instances.keys() {
                self.involve_spare(key);
                self.schedule(key);
            }
        }
    }

    pub(super) fn tick_unfolding(&mut self) {
        if self.cliques.tick() {
            self.instances.keys().into_iter().for_each(|key| self.schedule(key));
        }
        if self.now.is_multiple_of(FAILURE_REVIEW_RESENDS * self.config.resend_after_ticks)
            && std::mem::take(&mut self.has_failing_peers)
        {
            self.review_failing_peers();
        }
        while let Some(key) = self.deferred.pop(&self.instances) {
            self.instances[key].lone_steps = 0;
            self.make_ready(key);
        }
        while let Some(&(_, key)) = self.parked.first().filter(|(until, _)| *until <= self.now) {
            self.parked.pop_first();
            self.make_ready(key);
        }
    }
}
