//! Remembers the inputs that harmed the algorithm's server, or may have.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};
use yolmt_core::algorithm::{Origin, StepFailure, StepInput};

/// When this many inputs are remembered, all are forgotten. A culprit is then found again.
const MAX_ENTRIES: usize = 16_384;

/// The longest cooldown, and so the longest wait of an instance after its algorithm is mended.
const MAX_COOLDOWN: Duration = Duration::from_secs(60);

/// Names an input across retries, whose suspects may differ. A collision only delays a step.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fingerprint(u64);

impl Fingerprint {
    pub fn of(input: &StepInput) -> Self {
        let (Origin::Proposal(from) | Origin::State(from)) = &input.from;
        let message = input.received.as_ref().map_or(0, |message| xxh3_64(&message.payload));
        Self(xxh3_64_with_seed(from, message ^ u64::from(input.process.0)))
    }
}

/// How an input is to be sent.
pub enum Treatment {
    Batched,
    Alone,
    /// Not at all for now: it fails as it did last time.
    CoolingDown(StepFailure),
}

#[derive(Default)]
struct Entry {
    convictions: u32,
    cooldown: Option<Cooldown>,
}

struct Cooldown {
    failure: StepFailure,
    length: Duration,
    /// Unset until the caller has been told. If the cooldown ran while the server was restarting,
    /// the culprit could bring it down again before any other input got through.
    since: Option<Instant>,
}

#[derive(Default)]
pub struct Quarantine(HashMap<Fingerprint, Entry>);

impl Quarantine {
    pub fn treatment(&self, input: &StepInput) -> Treatment {
        if self.0.is_empty() {
            return Treatment::Batched;
        }
        match self.0.get(&Fingerprint::of(input)) {
            None => Treatment::Batched,
            Some(Entry { cooldown: Some(cooldown), .. })
                if cooldown.since.is_none_or(|since| since.elapsed() < cooldown.length) =>
            {
                Treatment::CoolingDown(cooldown.failure.clone())
            }
            Some(_) => Treatment::Alone,
        }
    }

    /// From now on `input` travels alone.
    pub fn isolate(&mut self, input: &StepInput) {
        self.entry(input);
    }

    /// `input` hung or ended the server by itself. It waits twice as long each time.
    pub fn convict(&mut self, input: &StepInput, failure: StepFailure, first_cooldown: Duration) {
        let entry = self.entry(input);
        let length =
            first_cooldown.saturating_mul(1 << entry.convictions.min(16)).min(MAX_COOLDOWN);
        entry.cooldown = Some(Cooldown { failure, length, since: None });
        entry.convictions = entry.convictions.saturating_add(1);
    }

    /// The caller has been told that `input` failed.
    pub fn reported(&mut self, input: &StepInput) {
        if let Some(Entry { cooldown: Some(cooldown), .. }) =
            self.0.get_mut(&Fingerprint::of(input))
        {
            cooldown.since.get_or_insert_with(Instant::now);
        }
    }

    pub fn release(&mut self, input: Fingerprint) {
        self.0.remove(&input);
    }

    fn entry(&mut self, input: &StepInput) -> &mut Entry {
        if self.0.len() >= MAX_ENTRIES {
            self.0.clear();
        }
        self.0.entry(Fingerprint::of(input)).or_default()
    }
}
