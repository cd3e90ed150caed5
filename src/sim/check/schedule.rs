//! A failed run in words.

use bytes::Bytes;
use foldhash::fast::FixedState;
use indexmap::{IndexMap, IndexSet};

use super::{Subject, failure::Failure};
use crate::{
    ProcessId, ProcessSet,
    algorithm::{Blob, Origin, Shown, StepInput, StepOutput, plain_text},
    limits::MAX_MEMBERS,
    sim::{Property, configuration::Step},
};

/// A stable period of more than this many steps, times the square of the number of processes,
/// is taken to go on for ever. Only [`SHOWN_STABLE_STEPS`] of it are shown, times the same.
const ENDLESS_STABLE_STEPS: usize = 50;
const SHOWN_STABLE_STEPS: usize = 5;

/// The longest blob that is shown whole when the algorithm has no text for it.
const MAX_RAW_BYTES: usize = 1 << 10;

/// All that led to a violation. Its text is free of control characters.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Schedule {
    /// In order. People count them from 1.
    pub events: Vec<Event>,
    /// What follows the last event, if the run goes on for ever.
    pub sequel: Option<String>,
}

/// A step or a crash.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// Whose it is.
    pub process: ProcessId,
    /// What it starts from.
    pub cause: Cause,
    /// The process's suspects, if they differ from those of its step before.
    pub new_suspects: Option<ProcessSet>,
    /// Each message that it sends, with the recipients.
    pub sends: Vec<(String, ProcessSet)>,
    /// What comes of it.
    pub effect: Effect,
}

/// What an [`Event`] starts from.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Cause {
    Input(String),
    /// `sent_at` is the index of the event that sent it.
    Message {
        text: String,
        from: ProcessId,
        sent_at: Option<usize>,
    },
    /// New suspects, being runnable, or nothing at all.
    NoMessage,
}

/// What comes of an [`Event`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Effect {
    State {
        text: String,
        round: u64,
        runnable: bool,
    },
    Decision {
        value: String,
        round: u64,
    },
    /// The step got no valid output.
    Failure,
    Crash,
}

impl Event {
    /// What the process sees, in a sentence.
    pub fn headline(&self) -> String {
        let cause = match &self.cause {
            _ if self.effect == Effect::Crash => Some("CRASHES".to_owned()),
            Cause::Input(value) => Some(format!("starts with {value}")),
            Cause::Message { text, from, .. } => Some(format!("receives {text} from p{from}")),
            Cause::NoMessage => self.new_suspects.is_none().then(|| "steps".to_owned()),
        };
        let suspects = self.new_suspects.map(|suspects| match suspects {
            ProcessSet::EMPTY => "now suspects nobody".to_owned(),
            _ => format!("now suspects {}", names(suspects)),
        });
        let parts: Vec<_> = cause.into_iter().chain(suspects).collect();
        format!("p{} {}", self.process, parts.join(", and "))
    }

    /// What it does that others can see, in a phrase each.
    pub fn actions(&self) -> Vec<String> {
        match &self.effect {
            Effect::Decision { value, round } => vec![format!("DECIDES {value} in round {round}")],
            Effect::Failure => vec!["FAILS".to_owned()],
            _ => {
                self.sends.iter().map(|(it, to)| format!("sends {it} to {}", names(*to))).collect()
            }
        }
    }

    /// The state that it leaves.
    pub fn state(&self) -> Option<String> {
        let Effect::State { text, runnable, .. } = &self.effect else { return None };
        Some(format!("{text}{}", if *runnable { " (runnable)" } else { "" }))
    }

    /// All of the above.
    pub(super) fn lines(&self) -> Vec<String> {
        let state = self.state().map(|state| format!("state: {state}"));
        [self.headline()].into_iter().chain(self.actions()).chain(state).collect()
    }
}

fn names(processes: ProcessSet) -> String {
    processes.iter().map(|id| format!("p{id}")).collect::<Vec<_>>().join(", ")
}

/// What the algorithm says of the states and messages of some steps.
struct Texts(IndexMap<Blob, Option<String>, FixedState>);

impl Texts {
    /// A violation is worth reporting even if the algorithm has gone by now.
    fn ask<S: Subject>(subject: &mut S, process_count: u32, steps: &[Step]) -> Self {
        let mut blobs = IndexSet::<_, FixedState>::default();
        for Step { input, output } in steps {
            let messages = input.received.iter().chain(&output.sends);
            blobs.extend(messages.map(|message| Blob::Message(message.payload.clone())));
            blobs.extend(output.decision.is_none().then(|| Blob::State(output.state.clone())));
        }
        let blobs: Vec<_> = blobs.into_iter().collect();
        let texts = subject.to_text(process_count, &blobs).unwrap_or_default();
        Self(blobs.into_iter().zip(texts).collect())
    }

    fn of(&self, blob: Blob) -> String {
        match self.0.get(&blob) {
            Some(Some(text)) => plain_text(text),
            _ => raw(blob.bytes()),
        }
    }

    fn event(&self, input: &StepInput, output: Option<&StepOutput>) -> Event {
        let message = |payload: &Bytes| self.of(Blob::Message(payload.clone()));
        let cause = match (&input.from, &input.received) {
            (Origin::Proposal(value), _) => Cause::Input(Shown(value).to_string()),
            (_, Some(it)) => {
                Cause::Message { text: message(&it.payload), from: it.peer, sent_at: None }
            }
            (_, None) => Cause::NoMessage,
        };
        let effect = match output {
            None => Effect::Failure,
            Some(&StepOutput { decision: Some(ref value), round, .. }) => {
                Effect::Decision { value: Shown(value).to_string(), round }
            }
            Some(&StepOutput { ref state, round, runnable, .. }) => {
                Effect::State { text: self.of(Blob::State(state.clone())), round, runnable }
            }
        };
        let sends = output.filter(|it| it.decision.is_none()).map_or(&[][..], |it| &it.sends);
        let sends = sends
            .chunk_by(|a, b| a.payload == b.payload && a.peer < b.peer)
            .map(|same| (message(&same[0].payload), same.iter().map(|it| it.peer).collect()));
        let new_suspects = Some(input.suspects).filter(|suspects| !suspects.is_empty());
        Event { process: input.process, cause, new_suspects, sends: sends.collect(), effect }
    }
}

fn raw(bytes: &[u8]) -> String {
    if bytes.len() <= MAX_RAW_BYTES {
        format!("\"{}\"", bytes.escape_ascii())
    } else {
        Shown(bytes).to_string()
    }
}

impl Schedule {
    pub(super) fn of<S: Subject>(subject: &mut S, failure: &Failure) -> Self {
        let (count, steps) = (failure.inputs.len(), &failure.steps);
        let is_about_ending = failure.violation.property == Property::Termination;
        let ending = failure.ending.filter(|_| is_about_ending);
        let (stable_at, crashed) =
            ending.map_or((0, ProcessSet::EMPTY), |(start, ending)| (start, ending.crashed));
        let is_endless =
            is_about_ending && steps.len() - stable_at > ENDLESS_STABLE_STEPS * count * count;
        let shown = if is_endless {
            &steps[..stable_at + SHOWN_STABLE_STEPS * count * count]
        } else {
            steps
        };
        let texts = Texts::ask(subject, count as u32, shown);
        let with_outputs = shown.iter().map(|step| (&step.input, Some(&step.output)));
        let all = with_outputs.chain(failure.failed.iter().map(|input| (input, None)));
        let (mut events, mut suspects) = (Vec::new(), [ProcessSet::EMPTY; MAX_MEMBERS]);
        for ((input, output), sender) in all.zip(failure.senders(shown.len() + 1)) {
            let mut event = texts.event(input, output);
            let before = std::mem::replace(&mut suspects[input.process.index()], input.suspects);
            event.new_suspects = Some(input.suspects).filter(|now| *now != before);
            if let Cause::Message { sent_at, .. } = &mut event.cause {
                *sent_at = sender.map(|it| it + if it < stable_at { 0 } else { crashed.len() });
            }
            events.push(event);
        }
        let crash = |process| Event {
            process,
            cause: Cause::NoMessage,
            new_suspects: None,
            sends: Vec::new(),
            effect: Effect::Crash,
        };
        events.splice(stable_at..stable_at, crashed.iter().map(crash));
        let sequel = is_endless.then(|| {
            let round = steps.iter().map(|step| step.output.round).max().unwrap_or(1);
            let more = steps.len() - shown.len();
            format!("It goes on for {more} more steps, up to round {round}, with no decision.")
        });
        Self { events, sequel }
    }

    /// Two outputs of one input. If they read alike, their states are shown from where they differ.
    pub(super) fn contrasting<S: Subject>(subject: &mut S, steps: &[Step; 2]) -> Self {
        let texts = Texts::ask(subject, steps[0].input.process_count, steps);
        let mut events = steps.each_ref().map(|step| texts.event(&step.input, Some(&step.output)));
        if events[0].lines() == events[1].lines() {
            let bytes = steps[0].output.state.iter().zip(&steps[1].output.state);
            let start =
                bytes.take_while(|(first, second)| first == second).count().saturating_sub(8);
            for (event, step) in events.iter_mut().zip(steps) {
                if let Effect::State { text, round, .. } = &mut event.effect {
                    let rest = raw(&step.output.state[start..]);
                    *text = format!("in round {round}, from byte {start}: {rest}");
                }
            }
        }
        Self { events: events.into(), sequel: None }
    }
}
