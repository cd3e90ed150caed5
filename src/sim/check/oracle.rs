//! The algorithm behind a cache, which asks some questions twice to test determinism.

use foldhash::fast::FixedState;
use indexmap::IndexMap;

use super::Subject;
use crate::{
    algorithm::{MalformedOutput, StepInput, StepResult},
    sim::configuration::Step,
};

/// The cache starts afresh once its inputs and states hold this many bytes.
const MAX_CACHE_BYTES: usize = 64 << 20;

/// What an entry takes beyond its input and state.
const ENTRY_BYTES: usize = 400;

/// Each of the first so many inputs is asked twice.
const ALWAYS_REPEATED: u64 = 2000;

/// Later on, one in so many is.
const REPEAT_ONE_IN: u64 = 8;

#[derive(Default)]
pub(super) struct Oracle {
    cache: IndexMap<StepInput, StepResult, FixedState>,
    cache_bytes: usize,
    /// The inputs to ask again with the next call, their first results, and the seeds of their runs.
    repeats: Vec<(u64, StepInput, StepResult)>,
    asked: u64,
    /// An input that has had two results.
    pub wavering: Option<Wavering>,
}

pub(super) struct Wavering {
    pub seed: u64,
    pub steps: [Step; 2],
}

impl Oracle {
    /// The results of `inputs`, each with the seed of its run, from at most one call.
    pub fn ask<S: Subject>(
        &mut self,
        subject: &mut S,
        inputs: &[(u64, &StepInput)],
    ) -> Result<Vec<StepResult>, S::Error> {
        if self.cache_bytes > MAX_CACHE_BYTES {
            self.cache.clear();
            self.cache_bytes = 0;
        }
        let mut unknown = IndexMap::<&StepInput, u64, FixedState>::default();
        for (seed, input) in inputs.iter().filter(|(_, input)| !self.cache.contains_key(*input)) {
            unknown.entry(input).or_insert(*seed);
        }
        let repeats = std::mem::take(&mut self.repeats);
        let repeated = repeats.iter().map(|(_, input, _)| input);
        let call: Vec<StepInput> = unknown.keys().copied().chain(repeated).cloned().collect();
        let mut results = if call.is_empty() { Vec::new() } else { subject.step(&call)? };
        if results.len() != call.len() {
            let wrong = MalformedOutput::WrongCount { inputs: call.len(), outputs: results.len() };
            results = vec![Err(wrong.into()); call.len()];
        }
        let again = results.split_off(unknown.len());
        for ((seed, input, first), second) in repeats.into_iter().zip(again) {
            // A step that fails is reported as that, by its run.
            if let (true, Ok(first), Ok(second)) = (first != second, first, second) {
                let steps = [first, second].map(|output| Step { input: input.clone(), output });
                self.wavering.get_or_insert(Wavering { seed, steps });
            }
        }
        for ((input, seed), result) in unknown.into_iter().zip(results) {
            self.asked += 1;
            if self.asked <= ALWAYS_REPEATED || self.asked.is_multiple_of(REPEAT_ONE_IN) {
                self.repeats.push((seed, input.clone(), result.clone()));
            }
            let state_bytes = result.as_ref().map_or(0, |output| output.state.len());
            self.cache_bytes += ENTRY_BYTES + input.size_bytes() + state_bytes;
            self.cache.insert(input.clone(), result);
        }
        Ok(inputs.iter().map(|(_, input)| self.cache[*input].clone()).collect())
    }
}
