//! The clients of keys, locks and logs.

use bytes::Bytes;
use fastrand::Rng;

use super::{TICK, US_PER_UNIT, plan::pick};
use crate::{
    Name,
    chain::{
        Acquire, Answer, Append, Chain, ChainConfig, ChainRequest, Command, Delete, Kind,
        Operation, Put, RestoreKey,
    },
    limits::MIN_LOCK_TTL_MS,
};

const TICK_US: u64 = TICK * US_PER_UNIT;

/// Shrinks the windows and the caches, so that a short run meets their ends.
pub(super) fn vary_chains(random: &mut Rng) -> ChainConfig {
    let usual = ChainConfig::default();
    ChainConfig {
        retry_window_us: pick(random, &[2, 8, 30, 1000]) * TICK_US,
        max_receipts: pick(random, &[2, usual.max_receipts, usual.max_receipts]),
        cached_receipts: pick(random, &[0, usual.cached_receipts]),
        cached_head_bytes: pick(random, &[0, usual.cached_head_bytes]),
        max_timers: pick(random, &[1, 100, 100]),
        home_delay_us: pick(random, &[0, 3]) * TICK_US,
        outage_us: 8 * TICK_US,
        grace_us: pick(random, &[0, 5]) * TICK_US,
    }
}

#[derive(Debug)]
pub(super) struct ChainClients {
    chains: Vec<Chain>,
    /// For how long after its first attempt a write is sent again.
    retry_for_us: u64,
    /// The writes with a request id, each with the time of its first attempt.
    sent: Vec<(u64, ChainRequest)>,
    padding_bytes: usize,
    write_count: u64,
}

impl ChainClients {
    /// Their chains have the names of decisions, and of each other.
    pub fn new(config: &ChainConfig, clock_error: u64, random: &mut Rng) -> Self {
        let any_chain = |random: &mut Rng| {
            let name = Name::new(pick(random, &["a/0", "b/1", "c/2"])).expect("the name is short");
            Chain::new(pick(random, &Kind::ALL), name)
        };
        // With so few receipts there is no window to rely on.
        let has_window = config.max_receipts == ChainConfig::default().max_receipts;
        let window_us = config.retry_window_us * 1000 / (1001 + clock_error);
        Self {
            chains: (0..pick(random, &[1, 1, 2, 5])).map(|_| any_chain(random)).collect(),
            retry_for_us: if has_window { window_us } else { 0 },
            sent: Vec::new(),
            padding_bytes: pick(random, &[0, 0, 400]),
            write_count: 0,
        }
    }

    /// A read, a write, or a repeat of a write. `current` tells what a client could know of a chain.
    pub fn next_request(
        &mut self,
        now_us: u64,
        current: impl Fn(&Chain) -> Answer,
        random: &mut Rng,
    ) -> ChainRequest {
        self.sent.retain(|(at_us, _)| now_us < at_us + self.retry_for_us);
        let chain = self.chains[random.usize(..self.chains.len())].clone();
        match random.u8(..10) {
            0..=1 => return ChainRequest::Read(chain),
            2..=3 if !self.sent.is_empty() => {
                return self.sent[random.usize(..self.sent.len())].1.clone();
            }
            _ => self.write_count += 1,
        }
        let operation = self.any_operation(current(&chain), random);
        let is_fenced = chain.kind() != Kind::Lock && random.u8(..4) == 0;
        let token = if is_fenced { self.write_count / 8 + random.u64(1..3) } else { 0 };
        let has_id = random.u8(..4) > 0;
        let id = if has_id { self.write_count.to_string().into() } else { Bytes::new() };
        let request = ChainRequest::Write(chain.name().clone(), Command::new(operation, id, token));
        if has_id {
            self.sent.push((now_us, request.clone()));
        }
        request
    }

    fn any_operation(&self, current: Answer, random: &mut Rng) -> Operation {
        let mut value = format!("w{}", self.write_count).into_bytes();
        value.resize(value.len() + random.usize(..=self.padding_bytes), b'.');
        let (value, choice) = (Bytes::from(value), random.u8(..20));
        let ttl_ms = MIN_LOCK_TTL_MS * pick(random, &[1, 1, 2]);
        // Mostly the right number, and sometimes one that is out of date or yet to come.
        let mut near = |number: u64| number.saturating_add_signed(pick(random, &[0, 0, 0, -1, 1]));
        match current {
            Answer::Key { entry, .. } => {
                let revision = near(entry.map_or(0, |entry| entry.revision));
                let expected_revision = (choice % 2 == 0).then_some(revision);
                match choice {
                    0..=11 => Operation::Put(Put { value, expected_revision, ttl_ms: 0 }),
                    12..=14 => Operation::Put(Put { value, expected_revision, ttl_ms }),
                    15..=18 => Operation::Delete(Delete { expected_revision }),
                    _ => Operation::RestoreKey(RestoreKey {
                        revision: 7,
                        value: Some(value),
                        ttl_ms,
                    }),
                }
            }
            Answer::Lock { grant, .. } => {
                let token = near(grant.map_or(0, |grant| grant.token));
                // A contender asks for the same each time.
                let (holder, ttl_ms) =
                    (choice % 5, MIN_LOCK_TTL_MS * u32::from(1 + choice % 5 / 3));
                let (holder, value) = (format!("h{holder}"), vec![holder].into());
                match choice {
                    0..=10 => {
                        Operation::Acquire(Acquire { holder, ttl_ms, value, wait: choice < 4 })
                    }
                    11..=15 => Operation::Renew(token),
                    16..=18 => Operation::Release(token),
                    _ => Operation::RaiseToken(token + 3),
                }
            }
            Answer::Log { offset: next, .. } | Answer::Offsets { next, .. } => {
                let offset = near(next);
                let entries = vec![value; 1 + usize::from(choice % 3 == 0)];
                match choice {
                    0..=10 => Operation::Append(Append { entries, expected_offset: None }),
                    11..=15 => Operation::Append(Append { entries, expected_offset: Some(offset) }),
                    16..=18 => Operation::Trim(offset.saturating_sub(u64::from(choice - 16))),
                    _ => Operation::StartLog(5),
                }
            }
        }
    }
}
