//! The paper's crash-recovery step over real members, for one instance.
//!
//! In a step, every member that is up sends every other a frame, takes those that arrive, unfolds
//! and writes. A run pauses wherever it needs the algorithm, so that many can share one call.

use bytes::Bytes;

use super::{
    Measure,
    cluster::Cluster,
    failure_pattern::{FailurePattern, Label},
    violation::{Checked, ensure},
};
use crate::{
    MemberId, MemberSet, Name, Pacing, ProcessId, Request, Rotation,
    algorithm::{Algorithm, StepInput, StepOutput},
};

/// How many steps without a fault the lossy model allows for every process to decide.
const MAX_CALM_STEPS: u64 = 1000;

pub(super) struct Lockstep<'a> {
    pub cluster: Cluster<'a>,
    pub name: Name,
    /// Whether a member that is down loses its memory. In the paper it only pauses.
    restarts: bool,
    /// The members that have had their input.
    started: MemberSet,
    up: MemberSet,
    /// The batches that await the algorithm.
    batches: Vec<(MemberId, Vec<StepInput>)>,
}

impl<'a> Lockstep<'a> {
    pub fn new(mut cluster: Cluster<'a>, restarts: bool) -> Self {
        cluster.config.pacing = Pacing::Lockstep;
        cluster.config.startup_grace_ticks = 0;
        cluster.skip_handshake();
        // Traces are easier to read if member 1 is process 1. The eager model covers rotation.
        let count = cluster.config.member_count;
        let name = (0..)
            .filter_map(|number| Name::new(&format!("i{number}")).ok())
            .find(|name| Rotation::of(name, count).member(ProcessId(1)) == MemberId(1))
            .expect("some name is not rotated");
        let [started, up] = [MemberSet::EMPTY; 2];
        Self { cluster, name, restarts, started, up, batches: Vec::new() }
    }

    /// The members whose decision is on disk.
    pub fn decided(&self) -> MemberSet {
        self.cluster
            .auditor
            .instances
            .get(&self.name)
            .map_or(MemberSet::EMPTY, |history| history.decided)
    }

    /// Exchanges the frames of a step, and starts the unfolding.
    fn begin(&mut self, label: Label) -> Checked {
        self.cluster.now += 1;
        self.cluster.note(format_args!("members {:?} are up", label.up));
        self.up = label.up;
        for id in self.cluster.ids() {
            match (label.up.contains(id), self.cluster.member(id).is_some()) {
                (true, false) => {
                    self.cluster.start(id)?;
                    // The paper's links need no connecting.
                    for peer in self.cluster.ids().filter(|peer| *peer != id) {
                        self.cluster.connect(id, peer);
                        self.cluster.connect(peer, id);
                    }
                }
                (false, true) if self.restarts => self.cluster.crash(id),
                _ => {}
            }
        }
        let mut frames = Vec::new();
        for from in label.up.iter() {
            for to in self.cluster.ids().filter(|to| *to != from) {
                let arrives = label.up.contains(to) && label.hears[to.index()].contains(from);
                let frame = self.cluster.poll_frame(from, to)?;
                frames.extend(frame.filter(|_| arrives).map(|frame| (from, to, frame)));
            }
        }
        for id in label.up.iter() {
            if !self.started.contains(id) {
                self.started.insert(id);
                let value = Bytes::from(format!("v{id}"));
                let name = self.name.clone();
                self.cluster.request(id, Request::Propose { name, value, detach: false });
            }
        }
        for (from, to, frame) in frames {
            self.cluster.deliver(from, to, frame);
        }
        for id in label.up.iter() {
            self.cluster.member_mut(id).expect("it is up").handle_tick();
        }
        Ok(())
    }

    /// The algorithm's next steps. If there are none, the crash-recovery step has ended.
    fn unfold(&mut self) -> Checked<Option<Vec<StepInput>>> {
        for id in self.up.iter() {
            self.batches.extend(self.cluster.poll_steps(id)?.map(|inputs| (id, inputs)));
        }
        if !self.batches.is_empty() {
            return Ok(Some(self.batches.iter().flat_map(|(_, inputs)| inputs).cloned().collect()));
        }
        for id in std::mem::take(&mut self.up).iter() {
            if let Some(write) = self.cluster.poll_write(id)? {
                let synced = self.cluster.store(id, write)?;
                self.cluster.member_mut(id).expect("it is up").handle_synced(synced);
            }
            self.cluster.drain(id)?;
        }
        Ok(None)
    }

    /// Takes the outputs for the steps that the run has paused at.
    pub fn resume(&mut self, outputs: Vec<StepOutput>) -> Checked {
        let mut outputs = outputs.into_iter().map(Ok);
        for (id, inputs) in std::mem::take(&mut self.batches) {
            let results = outputs.by_ref().take(inputs.len()).collect();
            self.cluster.handle_steps(id, inputs, results)?;
        }
        Ok(())
    }

    /// Runs until it needs the algorithm. `None` means that all have decided, or `max_steps` passed.
    pub fn advance(
        &mut self,
        pattern: &mut FailurePattern,
        max_steps: u64,
    ) -> Checked<Option<Vec<StepInput>>> {
        loop {
            if let Some(inputs) = self.unfold()? {
                return Ok(Some(inputs));
            }
            let (step, undecided) = (self.cluster.now, self.undecided(pattern));
            match pattern.stable_at() {
                _ if undecided.is_empty() => return Ok(None),
                None if step >= max_steps => return Ok(None),
                None => {}
                Some(stable_at) => ensure!(
                    step < stable_at + MAX_CALM_STEPS,
                    Termination,
                    "members {undecided:?} have not decided after {MAX_CALM_STEPS} steps without a fault"
                ),
            }
            let label = pattern.label(step + 1, &mut self.cluster.random);
            self.begin(label)?;
        }
    }

    fn undecided(&self, pattern: &FailurePattern) -> MemberSet {
        let decided = self.decided();
        pattern.correct().iter().filter(|id| !decided.contains(*id)).collect()
    }

    fn answer(&mut self, algorithm: &dyn Algorithm, inputs: &[StepInput]) -> Checked {
        let output = |input| super::valid_output(input, algorithm.step(input));
        self.resume(inputs.iter().map(output).collect::<Checked<_>>()?)
    }

    pub fn run(
        &mut self,
        algorithm: &dyn Algorithm,
        mut pattern: FailurePattern,
        max_steps: u64,
    ) -> Checked<Measure> {
        while let Some(inputs) = self.advance(&mut pattern, max_steps)? {
            self.answer(algorithm, &inputs)?;
        }
        let steps = self.undecided(&pattern).is_empty().then_some(self.cluster.now);
        Ok(Measure { steps, rounds: self.cluster.max_round })
    }

    /// Takes one whole crash-recovery step.
    #[cfg(test)]
    pub fn step(&mut self, algorithm: &dyn Algorithm, label: Label) -> Checked {
        self.begin(label)?;
        while let Some(inputs) = self.unfold()? {
            self.answer(algorithm, &inputs)?;
        }
        Ok(())
    }
}
