//! The algorithm behind a cache, which asks some questions twice to test determinism.
//!
//! Runs are futures. One that needs an unknown step waits, and [`Oracle::ask`] then gets the steps
//! of all that wait from one call. Most steps recur in many runs, and cost the algorithm nothing.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use foldhash::fast::FixedState;
use indexmap::IndexMap;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::Subject;
use crate::{
    ProcessId, ProcessSet,
    algorithm::{MalformedOutput, Origin, StepInput, StepOutput},
    sim::{configuration::Step, valid_output, violation::Checked},
};

/// The cache starts afresh once it holds about this many bytes.
const MAX_CACHE_BYTES: usize = 256 << 20;

/// What an entry takes beyond its state and messages.
const ENTRY_BYTES: usize = 600;

/// Moving this many bytes to and from an algorithm is as much work as one small step.
const BYTES_PER_WORK: usize = 16 << 10;

/// Each of the first so many inputs is asked twice.
const ALWAYS_REPEATED: u64 = 2000;

/// Later on, one in so many is.
const REPEAT_ONE_IN: u64 = 32;

/// Stands for a value, a state or a payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Digest(u64);

impl Digest {
    pub fn of(bytes: &Bytes) -> Self {
        Self(xxh3_64(bytes))
    }
}

/// A [`StepInput`] that is cheap to look up.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub process_count: u32,
    pub process: ProcessId,
    pub is_first: bool,
    pub from: Digest,
    pub received: Option<(ProcessId, Digest)>,
    pub suspects: ProcessSet,
}

impl Key {
    pub fn of(input: &StepInput) -> Self {
        let (Origin::Proposal(from) | Origin::State(from)) = &input.from;
        Self {
            process_count: input.process_count,
            process: input.process,
            is_first: matches!(input.from, Origin::Proposal(_)),
            from: Digest::of(from),
            received: input.received.as_ref().map(|sent| (sent.peer, Digest::of(&sent.payload))),
            suspects: input.suspects,
        }
    }
}

/// A step that kept the contract.
pub(super) struct Answer {
    pub step: Step,
    pub state: Digest,
    /// One for each message that it sends.
    pub payloads: SmallVec<[Digest; 2]>,
}

impl Answer {
    fn new(input: StepInput, output: StepOutput) -> Self {
        let payloads = output.sends.iter().map(|sent| Digest::of(&sent.payload)).collect();
        Self { state: Digest::of(&output.state), payloads, step: Step { input, output } }
    }

    /// A broadcast is held once.
    fn output_bytes(&self) -> usize {
        let StepOutput { state, sends, .. } = &self.step.output;
        let distinct = sends.chunk_by(|a, b| a.payload.as_ptr() == b.payload.as_ptr());
        state.len() + distinct.map(|sends| sends[0].payload.len()).sum::<usize>()
    }
}

/// An input that has had two outputs.
pub(super) struct Wavering {
    pub seed: u64,
    pub steps: [Step; 2],
}

#[derive(Default)]
pub(super) struct Oracle {
    cache: RefCell<IndexMap<Key, Checked<Rc<Answer>>, FixedState>>,
    cache_bytes: Cell<usize>,
    /// The inputs that runs wait for, with the seeds of those runs.
    unknown: RefCell<IndexMap<Key, (u64, StepInput), FixedState>>,
    /// The steps to ask for again with the next call, likewise.
    repeats: RefCell<Vec<(u64, Rc<Answer>)>>,
    /// The seed of the run that is being polled.
    seed: Cell<u64>,
    asked: Cell<u64>,
    /// The steps that the algorithm has taken, where a large one counts as several.
    pub work: Cell<u64>,
    /// The steps that runs have taken, from the cache or not.
    pub steps: Cell<u64>,
    pub wavering: RefCell<Option<Wavering>>,
}

/// A run, or a replay of one.
pub(super) struct Task<'a, T> {
    seed: u64,
    future: Pin<Box<dyn Future<Output = T> + 'a>>,
}

impl<'a, T> Task<'a, T> {
    pub fn new(seed: u64, future: impl Future<Output = T> + 'a) -> Self {
        Self { seed, future: Box::pin(future) }
    }
}

impl Oracle {
    /// The step of `key`, whose input is made only if the algorithm has to be asked.
    pub async fn step(&self, key: Key, input: impl Fn() -> StepInput) -> Checked<Rc<Answer>> {
        self.steps.update(|steps| steps + 1);
        poll_fn(|_| {
            if let Some(answer) = self.cache.borrow().get(&key) {
                return Poll::Ready(answer.clone());
            }
            self.unknown.borrow_mut().entry(key).or_insert_with(|| (self.seed.get(), input()));
            Poll::Pending
        })
        .await
    }

    /// Advances every task as far as the cache allows, and takes out those that end.
    pub fn poll<T>(&self, tasks: &mut Vec<Task<'_, T>>) -> Vec<T> {
        let (mut ended, mut context) = (Vec::new(), Context::from_waker(Waker::noop()));
        tasks.retain_mut(|task| {
            self.seed.set(task.seed);
            task.future.as_mut().poll(&mut context).map(|output| ended.push(output)).is_pending()
        });
        ended
    }

    /// Gets all that tasks wait for, in at most one call.
    pub fn ask<S: Subject>(&self, subject: &mut S) -> Result<(), S::Error> {
        let mut cache = self.cache.borrow_mut();
        if self.cache_bytes.get() > MAX_CACHE_BYTES {
            cache.clear();
            self.cache_bytes.set(0);
        }
        let (unknown, repeats) = (self.unknown.take(), self.repeats.take());
        let repeated = repeats.iter().map(|(_, answer)| &answer.step.input);
        let call: Vec<_> =
            unknown.values().map(|(_, input)| input).chain(repeated).cloned().collect();
        let mut results = if call.is_empty() { Vec::new() } else { subject.step(&call)? };
        if results.len() != call.len() {
            let wrong = MalformedOutput::WrongCount { inputs: call.len(), outputs: results.len() };
            results = vec![Err(wrong.into()); call.len()];
        }
        for ((seed, first), second) in repeats.iter().zip(results.split_off(unknown.len())) {
            self.count_work(first);
            // A step that fails only at times is as likely to fail in a run, which reports that.
            if let Some(output) = second.ok().filter(|output| *output != first.step.output) {
                let steps = [first.step.clone(), Step { input: first.step.input.clone(), output }];
                self.wavering.borrow_mut().get_or_insert(Wavering { seed: *seed, steps });
            }
        }
        for ((key, (seed, input)), result) in unknown.into_iter().zip(results) {
            let answer = valid_output(&input, result).map(|it| Rc::new(Answer::new(input, it)));
            if let Ok(answer) = &answer {
                self.count_work(answer);
                self.cache_bytes.update(|bytes| bytes + ENTRY_BYTES + answer.output_bytes());
                self.asked.update(|asked| asked + 1);
                let asked = self.asked.get();
                if asked <= ALWAYS_REPEATED || asked.is_multiple_of(REPEAT_ONE_IN) {
                    self.repeats.borrow_mut().push((seed, answer.clone()));
                }
            }
            cache.insert(key, answer);
        }
        Ok(())
    }

    fn count_work(&self, answer: &Answer) {
        let Step { input, output } = &answer.step;
        let sent: usize = output.sends.iter().map(|sent| sent.payload.len()).sum();
        let bytes = input.size_bytes() + output.state.len() + sent;
        self.work.update(|work| work + 1 + (bytes / BYTES_PER_WORK) as u64);
    }
}
