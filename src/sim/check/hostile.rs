//! One run of a bare algorithm in the crash-stop model, under a hostile schedule.
//!
//! Every wrapped run is one of these (the superword lemma), but here a step costs nothing else,
//! and the schedule can hold back what the wrapper would hurry to deliver: a decision.

use bytes::Bytes;
use fastrand::Rng;

use super::Bounds;
use crate::{
    ProcessId, ProcessSet,
    algorithm::{Envelope, Origin, StepInput, StepOutput},
    sim::{
        configuration::Step,
        violation::{Checked, Shown, ensure},
    },
};

/// The steps that a stable period may take, times the square of the number of processes.
const STABLE_STEPS: usize = 100;

#[derive(Debug, Default)]
struct Process {
    state: Option<Bytes>,
    round: u64,
    runnable: bool,
    /// The detector's output in its last step, and now.
    stepped_with: ProcessSet,
    suspects: ProcessSet,
    /// The senders whose messages are held back for now.
    deaf_to: ProcessSet,
    inbox: Vec<Envelope>,
    /// How many messages it has sent to each process in its round.
    sent_in_round: Vec<u64>,
}

#[derive(Debug)]
pub(super) struct Hostile {
    random: Rng,
    max_faulty: usize,
    processes: Vec<Process>,
    pub steps: Vec<Step>,
    pub bounds: Bounds,
    decided: ProcessSet,
    decision: Option<Bytes>,
    crashed: ProcessSet,
    /// The number of steps after which the detector is perfect and nothing is held back.
    stable_at: usize,
    /// The highest round at that point, once it has come.
    stable_round: Option<u64>,
    /// The mean number of steps between changes of the schedule.
    steps_per_change: usize,
    suspicion: f32,
    deafness: f32,
    /// Whether the step under way should do nothing, by property B2.
    is_probe: bool,
}

fn input_of(process: ProcessId) -> Bytes {
    Bytes::from(format!("v{process}"))
}

impl Hostile {
    pub fn new(process_count: u32, max_faulty: u32, mut random: Rng) -> Self {
        let count = process_count as usize;
        let process = |_| Process { sent_in_round: vec![0; count], ..Process::default() };
        let mut run = Self {
            max_faulty: max_faulty as usize,
            processes: (0..count).map(process).collect(),
            steps: Vec::new(),
            bounds: Bounds::default(),
            decided: ProcessSet::EMPTY,
            decision: None,
            crashed: ProcessSet::EMPTY,
            stable_at: [0, 1, 4, 8, 8][random.usize(..5)] * count * count + random.usize(..count),
            stable_round: None,
            steps_per_change: [2, 6, 20][random.usize(..3)],
            suspicion: [0.2, 0.5, 0.8][random.usize(..3)],
            deafness: [0.0, 0.3, 0.6][random.usize(..3)],
            is_probe: false,
            random,
        };
        run.change_schedule();
        run
    }

    fn ids(&self) -> impl Iterator<Item = ProcessId> + Clone + use<> {
        ProcessId::all(self.processes.len() as u32)
    }

    fn change_schedule(&mut self) {
        for id in self.ids() {
            let (others, random) = (self.ids().filter(|other| *other != id), &mut self.random);
            let process = &mut self.processes[id.index()];
            process.deaf_to = others.clone().filter(|_| random.f32() < self.deafness).collect();
            process.suspects = others.filter(|_| random.f32() < self.suspicion).collect();
        }
    }

    /// Crashes some processes, with some of their messages, and makes the detector perfect.
    fn stabilise(&mut self) {
        self.stable_round = self.processes.iter().map(|process| process.round).max();
        let mut ids: Vec<_> = self.ids().collect();
        self.random.shuffle(&mut ids);
        let count = self.random.usize(..=self.max_faulty + 1).min(self.max_faulty);
        self.crashed = ids.into_iter().take(count).collect();
        for process in &mut self.processes {
            process.deaf_to = ProcessSet::EMPTY;
            process.inbox.retain(|sent| !self.crashed.contains(sent.peer) || self.random.bool());
        }
        self.suspect_the_silent();
    }

    /// Those who have decided count too, so that the others may go on and contradict them.
    fn suspect_the_silent(&mut self) {
        let silent = self.crashed.iter().chain(self.decided.iter()).collect();
        self.processes.iter_mut().for_each(|process| process.suspects = silent);
    }

    fn is_active(&self, id: ProcessId) -> bool {
        !self.crashed.contains(id) && !self.decided.contains(id)
    }

    /// Whether a correct process has decided. The wrapper tells the others.
    fn has_terminated(&self) -> bool {
        self.decided.iter().any(|id| !self.crashed.contains(id))
    }

    /// The next step, unless the run is over.
    pub fn advance(&mut self) -> Checked<Option<StepInput>> {
        // A schedule under which nothing can move is drawn again, but not for ever.
        for _ in 0..20 {
            if self.stable_round.is_some() || self.steps.len() >= self.stable_at {
                break;
            }
            if self.random.usize(..self.steps_per_change) == 0 {
                self.change_schedule();
            }
            match self.choose() {
                Some(input) => return Ok(Some(input)),
                None => self.change_schedule(),
            }
        }
        if self.stable_round.is_none() {
            self.stable_at = self.steps.len();
            self.stabilise();
        }
        let (taken, area) = (self.steps.len() - self.stable_at, self.processes.len().pow(2));
        let input = self.choose();
        if self.has_terminated() {
            return Ok(input.filter(|_| taken < 4 * area));
        }
        let crashed = match self.crashed {
            ProcessSet::EMPTY => "no process has crashed".to_owned(),
            crashed => format!("processes {crashed:?} have crashed"),
        };
        ensure!(
            input.is_some(),
            Termination,
            "{crashed}, the detector is perfect and every message has arrived, but all wait and none decides"
        );
        ensure!(
            taken < STABLE_STEPS * area,
            Termination,
            "{crashed} and the detector has been perfect for {taken} steps, but none decides"
        );
        Ok(input)
    }

    /// Picks among the steps that the wrapper could take, and now and then one that it would skip.
    fn choose(&mut self) -> Option<StepInput> {
        let mut choices = Vec::new();
        for id in self.ids().filter(|id| self.is_active(*id)) {
            let process = &self.processes[id.index()];
            if process.state.is_none()
                || process.runnable
                || process.suspects != process.stepped_with
            {
                choices.push((id, None));
            }
            let audible = (0..).zip(&process.inbox).filter(|(_, sent)| {
                process.state.is_some() && !process.deaf_to.contains(sent.peer)
            });
            choices.extend(audible.map(|(place, _)| (id, Some(place))));
        }
        let (id, place) = self.random.choice(choices)?;
        let process = &mut self.processes[id.index()];
        self.is_probe = process.state.is_some() && !process.runnable && self.random.u8(..24) == 0;
        let place = place.filter(|_| !self.is_probe);
        Some(StepInput {
            process_count: process.sent_in_round.len() as u32,
            process: id,
            from: process
                .state
                .clone()
                .map_or_else(|| Origin::Proposal(input_of(id)), Origin::State),
            received: place.map(|place| process.inbox.swap_remove(place)),
            suspects: if self.is_probe { process.stepped_with } else { process.suspects },
        })
    }

    /// Takes the output of the step from [`Self::advance`].
    pub fn resume(&mut self, input: StepInput, output: StepOutput) -> Checked {
        let (id, suspects) = (input.process, input.suspects);
        self.steps.push(Step { input, output: output.clone() });
        let StepOutput { state, sends, decision, round, runnable } = output;
        let process = &mut self.processes[id.index()];
        ensure!(
            !self.is_probe || (sends.is_empty() && decision.is_none() && round == process.round),
            Boundedness,
            "B2: p{id} moves on with no message and no change of suspects, but had not said that it is runnable"
        );
        if let Some(value) = decision {
            return self.decide(id, value, round);
        }
        ensure!(
            round >= process.round.max(1),
            Boundedness,
            "B1: p{id} enters round {round}, but rounds start at 1 and never go back"
        );
        // A step that crosses rounds does not say which round each message belongs to.
        let stays = round == process.round.max(1);
        if !stays {
            process.sent_in_round.fill(0);
        }
        for sent in sends.iter().filter(|_| stays) {
            process.sent_in_round[sent.peer.index()] += 1;
        }
        let most_sent = process.sent_in_round.iter().copied().max().unwrap_or(0);
        (process.state, process.stepped_with) = (Some(state), suspects);
        (process.round, process.runnable) = (round, runnable);
        for Envelope { peer, payload } in sends {
            self.processes[peer.index()].inbox.push(Envelope { peer: id, payload });
        }
        let mut rounds: Vec<_> =
            self.processes.iter().map(|process| process.round.max(1)).collect();
        rounds.sort_unstable();
        let round_gap = rounds[rounds.len() - 1] - rounds[self.max_faulty];
        self.bounds.widen(Bounds { round_messages: most_sent, round_gap, rounds_to_decide: 0 });
        Ok(())
    }

    fn decide(&mut self, id: ProcessId, value: Bytes, round: u64) -> Checked {
        let shown = Shown(&value);
        let has_started =
            |other: ProcessId| other == id || self.processes[other.index()].state.is_some();
        ensure!(
            self.ids().any(|other| has_started(other) && input_of(other) == value),
            Validity,
            "p{id} decides {shown}, which no process has proposed"
        );
        if let (Some(first), Some(other)) = (&self.decision, self.decided.iter().next()) {
            ensure!(
                *first == value,
                Agreement,
                "p{other} decides {}, but p{id} decides {shown}",
                Shown(first)
            );
        }
        if let Some(stable_round) = self.stable_round.filter(|_| !self.has_terminated()) {
            self.bounds.rounds_to_decide = round.saturating_sub(stable_round.max(1));
        }
        self.decided.insert(id);
        self.decision = Some(value);
        if self.stable_round.is_some() {
            self.suspect_the_silent();
        }
        Ok(())
    }
}
