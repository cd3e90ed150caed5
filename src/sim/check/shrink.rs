//! Makes a failed run short: it leaves out steps, suspicions, crashes and odd inputs, and keeps
//! each change after which a replay still breaks the same property.

use bytes::Bytes;

use super::{
    Subject,
    execution::{Execution, Message},
    failure::{Ending, Failure},
    inputs,
    oracle::{Digest, Oracle, Task},
    period::stabilise,
};
use crate::{
    ProcessId, ProcessSet,
    limits::MAX_MEMBERS,
    sim::{Property, violation::Checked},
};

/// How many changes are replayed side by side.
const WIDTH: usize = 24;

/// Shrinking ends after this many replayed steps, most of which come from the cache.
const MAX_REPLAYED_STEPS: u64 = 300_000;

/// Or after this many tries in which the algorithm failed, since each may cost a time-out.
const MAX_FAILING_TRIES: usize = 8;

#[derive(Clone, Copy)]
struct Action {
    /// Its place in the run that it was taken from.
    place: usize,
    process: ProcessId,
    suspects: ProcessSet,
    round: u64,
    message: Option<Wanted>,
}

/// A message is known by its payload, or if a change has altered that, by the step that sent it.
#[derive(Clone, Copy)]
struct Wanted {
    from: ProcessId,
    payload: Digest,
    sent_at: Option<usize>,
}

#[derive(Clone)]
struct Script {
    inputs: Vec<Bytes>,
    actions: Vec<Action>,
    ending: Option<Ending>,
}

#[derive(Clone, Copy)]
enum Change {
    DropProcess(ProcessId),
    DropRound(u64),
    DropActions {
        start: usize,
        count: usize,
    },
    /// Everyone trusts this process throughout.
    Trust(ProcessId),
    /// The first process trusts the second throughout.
    TrustAt(ProcessId, ProcessId),
    /// The action keeps the suspects of its process's action before, and so do those that follow
    /// with the same.
    KeepSuspects(usize),
    /// An action trusts a process, and so do those that follow with the same suspects.
    TrustFrom(usize, ProcessId),
    PlainInputs,
    PlainInput(ProcessId),
    Spare(ProcessId),
    OrderlyEnding,
}

impl Script {
    fn of(failure: &Failure) -> Self {
        let places = failure.causes();
        let senders = failure.senders(places.last().map_or(0, |last| last + 1));
        let inputs: Vec<_> = failure.step_inputs().collect();
        let action = |place: usize| Action {
            place,
            process: inputs[place].process,
            suspects: inputs[place].suspects,
            round: failure.steps.get(place).map_or(0, |step| step.output.round),
            message: inputs[place].received.as_ref().map(|message| Wanted {
                from: message.peer,
                payload: Digest::of(&message.payload),
                sent_at: senders[place],
            }),
        };
        let ending = failure.ending.filter(|_| failure.violation.property == Property::Termination);
        Self {
            inputs: failure.inputs.clone(),
            actions: places.into_iter().map(action).collect(),
            ending: ending.map(|(_, ending)| ending),
        }
    }

    fn ids(&self) -> impl Iterator<Item = ProcessId> + Clone + use<> {
        ProcessId::all(self.inputs.len() as u32)
    }

    /// The largest come first.
    fn changes(&self) -> Vec<Change> {
        let length = self.actions.len();
        let mut changes = vec![Change::PlainInputs, Change::OrderlyEnding];
        changes.extend(self.ids().map(Change::DropProcess));
        let mut rounds: Vec<_> = self.actions.iter().map(|action| action.round).collect();
        rounds.sort_unstable();
        rounds.dedup();
        changes.extend(rounds.into_iter().map(Change::DropRound));
        for count in std::iter::successors(Some(length), |count| (*count > 1).then(|| count / 2)) {
            let starts = (0..length).step_by((count / 2).max(1));
            changes.extend(starts.map(|start| Change::DropActions { start, count }));
        }
        changes.extend(self.ids().flat_map(|id| {
            let by_one = self.ids().map(move |process| Change::TrustAt(process, id));
            [Change::PlainInput(id), Change::Spare(id), Change::Trust(id)].into_iter().chain(by_one)
        }));
        let mut last = [ProcessSet::EMPTY; MAX_MEMBERS];
        for (index, Action { process, suspects, .. }) in self.actions.iter().enumerate() {
            if std::mem::replace(&mut last[process.index()], *suspects) != *suspects {
                changes.push(Change::KeepSuspects(index));
                changes.extend(suspects.iter().map(|id| Change::TrustFrom(index, id)));
            }
        }
        changes
    }

    fn with(&self, change: Change) -> Self {
        let mut script = self.clone();
        let Self { inputs, actions, ending } = &mut script;
        match change {
            Change::DropProcess(id) => actions.retain(|action| action.process != id),
            Change::DropRound(round) => actions.retain(|action| action.round != round),
            Change::DropActions { start, count } => {
                actions.drain(start..(start + count).min(actions.len()));
            }
            Change::Trust(id) => actions.iter_mut().for_each(|action| action.suspects.remove(id)),
            Change::TrustAt(process, id) => {
                let own = actions.iter_mut().filter(|action| action.process == process);
                own.for_each(|action| action.suspects.remove(id));
            }
            Change::KeepSuspects(index) => {
                let process = actions[index].process;
                let before = actions[..index].iter().rfind(|action| action.process == process);
                let kept = before.map_or(ProcessSet::EMPTY, |action| action.suspects);
                with_same_suspects(&mut actions[index..]).for_each(|it| it.suspects = kept);
            }
            Change::TrustFrom(index, id) => {
                with_same_suspects(&mut actions[index..]).for_each(|it| it.suspects.remove(id));
            }
            Change::PlainInputs => *inputs = self.ids().map(inputs::plain).collect(),
            Change::PlainInput(id) => inputs[id.index()] = inputs::plain(id),
            Change::Spare(id) => ending.iter_mut().for_each(|ending| ending.crashed.remove(id)),
            Change::OrderlyEnding => ending.iter_mut().for_each(|ending| ending.seed = None),
        }
        script
    }

    /// Skips the actions that have become impossible.
    async fn play(&self, run: &mut Execution<'_>) -> Checked {
        let mut steps = vec![None; self.actions.last().map_or(0, |last| last.place + 1)];
        for &Action { place, process, suspects, message: wanted, .. } in &self.actions {
            let mut message = None;
            if let Some(Wanted { from, payload, sent_at }) = wanted {
                let step = sent_at.and_then(|place| *steps.get(place)?);
                let waiting = |is_it: &dyn Fn(&Message) -> bool| {
                    let is_open =
                        |it: &Message| (it.from, it.to) == (from, process) && !it.is_received;
                    run.messages.iter().position(|it| is_open(it) && is_it(it))
                };
                message = waiting(&|it| it.payload == payload)
                    .or_else(|| waiting(&|it| Some(it.step) == step));
                if message.is_none() {
                    continue;
                }
                if !run.has_started(process) {
                    run.take(process, None, suspects).await?;
                }
            }
            if !run.decided.contains(process) {
                steps[place] = Some(run.len());
                run.take(process, message, suspects).await?;
            }
        }
        match self.ending {
            Some(ending) => stabilise(run, ending).await,
            None => Ok(()),
        }
    }

    async fn replay(&self, oracle: &Oracle, max_faulty: u32) -> Option<Failure> {
        let mut run = Execution::new(oracle, max_faulty, &self.inputs);
        let violation = self.play(&mut run).await.err()?;
        Some(run.into_failure(violation))
    }

    /// Replays it, and then only the steps that led to its violation.
    async fn essence(self, oracle: &Oracle, max_faulty: u32) -> Option<Failure> {
        let failure = self.replay(oracle, max_faulty).await?;
        if failure.violation.property == Property::Termination {
            return Some(failure);
        }
        Some(Self::of(&failure).replay(oracle, max_faulty).await.unwrap_or(failure))
    }
}

/// The first action, and the later ones of its process until that changes its suspects.
fn with_same_suspects(actions: &mut [Action]) -> impl Iterator<Item = &mut Action> {
    let Action { process, suspects, .. } = actions[0];
    let own = actions.iter_mut().filter(move |action| action.process == process);
    own.take_while(move |action| action.suspects == suspects)
}

/// How much there is for a reader to take in.
fn cost(failure: &Failure) -> [usize; 5] {
    let mut last = [ProcessSet::EMPTY; MAX_MEMBERS];
    let news = failure.step_inputs().map(|input| {
        let before = std::mem::replace(&mut last[input.process.index()], input.suspects);
        if before == input.suspects { 0 } else { 1 + input.suspects.len() }
    });
    let ids = ProcessId::all(failure.inputs.len() as u32);
    let odd = ids.zip(&failure.inputs).filter(|(id, input)| inputs::plain(*id) != input);
    let ending = failure.ending.map(|(_, ending)| ending);
    [
        failure.steps.len(),
        odd.count(),
        news.sum(),
        ending.map_or(0, |ending| ending.crashed.len()),
        ending.and_then(|ending| ending.seed).iter().count(),
    ]
}

/// Improves `best` in place, so that an error leaves what was reached.
pub(super) fn shrink<S: Subject>(
    subject: &mut S,
    oracle: &Oracle,
    max_faulty: u32,
    best: &mut Failure,
) -> Result<(), S::Error> {
    let (property, last_step) = (best.violation.property, oracle.steps.get() + MAX_REPLAYED_STEPS);
    let mut script = Script::of(best);
    let mut changes = script.changes();
    let (mut next, mut tried_in_vain, mut failing_tries) = (0, 0, 0);
    while tried_in_vain < changes.len()
        && failing_tries < MAX_FAILING_TRIES
        && oracle.steps.get() < last_step
    {
        let task = |index: usize| {
            let script = script.with(changes[index % changes.len()]);
            Task::new(0, async move { Some((index, script.essence(oracle, max_faulty).await?)) })
        };
        let mut tasks: Vec<_> = (next..next + WIDTH.min(changes.len())).map(task).collect();
        let mut found = Vec::new();
        while !tasks.is_empty() {
            found.extend(oracle.poll(&mut tasks).into_iter().flatten());
            oracle.ask(subject)?;
        }
        let fails_anew =
            |(_, it): &(usize, Failure)| it.failed.is_some() && it.failed != best.failed;
        failing_tries += usize::from(found.iter().any(fails_anew));
        found.retain(|(_, failure)| failure.violation.property == property);
        let cheapest = found.into_iter().min_by_key(|(index, failure)| (cost(failure), *index));
        match cheapest.filter(|(_, failure)| cost(failure) < cost(best)) {
            Some((_, failure)) => {
                (script, *best, tried_in_vain) = (Script::of(&failure), failure, 0);
                changes = script.changes();
            }
            None => (next, tried_in_vain) = (next + WIDTH, tried_in_vain + WIDTH),
        }
    }
    Ok(())
}
