//! When the held locks and the keys with a TTL may expire.
//!
//! A TTL runs from when this member learned of the newest renewal, which is after it was sent. No
//! deadline is stored. A member that restarts begins with whole TTLs, and its peers tell it how
//! much is left.

use std::collections::BTreeSet;

use super::{ChainMap, chain_map};
use crate::{
    Config, Extension, Fault, MemberId, PerMember, Planted,
    chain::{Chain, ChainConfig, ChainRejection, Expiring, TimeLeft},
};

/// The most expiries that one tick asks for.
const MAX_DUE_PER_TICK: usize = 4096;

/// A TTL is stretched by this fraction, up to a limit, for a clock that runs a little fast.
const DRIFT_DIVISOR: u64 = 1000;
const MAX_DRIFT_US: u64 = 50_000;

#[derive(Debug)]
struct Timer {
    renewed_in: u64,
    ttl_us: u64,
    deadline_us: u64,
    /// Whether an outage has moved the deadline.
    is_extended: bool,
    /// When a peer's word last brought the deadline forward.
    told_at_us: Option<u64>,
}

#[derive(Debug, Default)]
struct Peer {
    /// Its incarnation, and whether it is behind and hears this member. A change may mean that it
    /// has timers which began late.
    condition: Option<(u64, bool, bool)>,
    /// It has yet to be told of the timers before this place.
    untold: usize,
}

#[derive(Debug)]
pub(crate) struct Timers {
    config: ChainConfig,
    planted: Planted,
    frame_bytes: usize,
    timers: ChainMap<Timer>,
    deadlines: BTreeSet<(u64, Chain)>,
    peers: PerMember<Peer>,
    /// When the member last had a quorum.
    well_at_us: u64,
}

impl Timers {
    pub fn new(member: &Config, config: ChainConfig) -> Self {
        Self {
            config,
            planted: member.planted(),
            frame_bytes: member.frame_bytes,
            timers: chain_map(member.seed),
            deadlines: BTreeSet::new(),
            peers: member.membership().per_member(|_| Peer::default()),
            well_at_us: 0,
        }
    }

    /// Takes on what can expire in a new head of `chain`.
    pub fn set(&mut self, chain: &Chain, expiring: Option<Expiring>, time_us: u64) {
        let known = self.timers.get(chain);
        if known.map(|timer| timer.renewed_in) == expiring.as_ref().map(|it| it.renewed_in) {
            return;
        }
        if let Some(timer) = known {
            self.deadlines.remove(&(timer.deadline_us, chain.clone()));
        }
        let Some(Expiring { chain, renewed_in, ttl_ms }) = expiring else {
            self.timers.swap_remove(chain);
            return;
        };
        let ttl_us = u64::from(ttl_ms) * 1000;
        let deadline_us = time_us + ttl_us + (ttl_us / DRIFT_DIVISOR).min(MAX_DRIFT_US);
        self.deadlines.insert((deadline_us, chain.clone()));
        let timer = Timer { renewed_in, ttl_us, deadline_us, is_extended: false, told_at_us: None };
        self.timers.insert(chain, timer);
    }

    pub fn retire(&mut self, prefix: &str) {
        self.timers.retain(|chain, _| !chain.name().starts_with(prefix));
        self.deadlines.retain(|(_, chain)| !chain.name().starts_with(prefix));
    }

    /// Checks a command that would start a timer in `chain`.
    pub fn check_room(&self, chain: &Chain) -> Result<(), ChainRejection> {
        match self.timers.len() < self.config.max_timers || self.timers.contains_key(chain) {
            true => Ok(()),
            false => Err(ChainRejection::TooManyTimers(self.config.max_timers)),
        }
    }

    /// Returns the chains whose time is up.
    pub fn tick(&mut self, time_us: u64, has_quorum: bool) -> impl Iterator<Item = &Chain> {
        if has_quorum {
            if self.is_in_outage(time_us) {
                self.extend_after_outage(time_us);
            }
            self.well_at_us = time_us;
        }
        let is_due = move |(deadline_us, _): &&(u64, Chain)| has_quorum && *deadline_us <= time_us;
        self.deadlines.iter().take_while(is_due).take(MAX_DUE_PER_TICK).map(|(_, chain)| chain)
    }

    /// A pause of this member counts too, since it may have been one of all members.
    fn is_in_outage(&self, time_us: u64) -> bool {
        time_us.saturating_sub(self.well_at_us) > self.config.outage_us
    }

    /// Gives the holders, who could not renew, a moment to do so. Each renewal gets that once.
    fn extend_after_outage(&mut self, time_us: u64) {
        for (chain, timer) in &mut self.timers {
            let deadline_us = time_us + self.config.grace_us.min(timer.ttl_us);
            // Then the outage was this member's alone.
            let is_told = timer.told_at_us.is_some_and(|at| time_us <= at + self.config.outage_us);
            let is_owed = !timer.is_extended || self.planted.has(Fault::RepeatsGrace);
            if is_owed && !is_told && timer.deadline_us < deadline_us {
                timer.is_extended = true;
                move_deadline(&mut self.deadlines, chain, timer, deadline_us);
            }
        }
    }

    /// The renewal of `chain` that has run out, if this member should propose its expiry.
    pub fn expired(&self, chain: &Chain, is_home: bool, time_us: u64) -> Option<u64> {
        let timer = self.timers.get(chain)?;
        let delay_us = if is_home { 0 } else { self.config.home_delay_us };
        (timer.deadline_us + delay_us <= time_us && !self.is_in_outage(time_us))
            .then_some(timer.renewed_in)
    }

    pub fn heard(&mut self, peer: MemberId, extension: &Extension) {
        let condition = (extension.incarnation, extension.is_behind, extension.echo.is_some());
        let has_changed = self.peers[peer].condition.replace(condition) != Some(condition);
        if has_changed && !self.planted.has(Fault::KeepsTimersToItself) {
            self.peers[peer].untold = self.timers.len();
        }
    }

    /// Takes the word of a peer that has a quorum, and so has allowed for any outage.
    pub fn handle_time_left(&mut self, chain: &Chain, told: &TimeLeft, time_us: u64) {
        let deadline_us = time_us.saturating_add(told.left_us);
        if let Some(timer) = self.timers.get_mut(chain)
            && timer.renewed_in == told.renewed_in
            && deadline_us < timer.deadline_us
        {
            timer.told_at_us = Some(time_us);
            move_deadline(&mut self.deadlines, chain, timer, deadline_us);
        }
    }

    /// The next of the timers that `peer` should hear of. They go from the last to the first,
    /// since the removal of one moves the last into its place.
    pub fn take_time_left(
        &mut self,
        peer: MemberId,
        time_us: u64,
        is_on_a_disk: impl Fn(&Chain, u64) -> bool,
    ) -> Vec<TimeLeft> {
        let (mut told, mut size_bytes) = (Vec::new(), 0);
        let mut untold = self.peers[peer].untold.min(self.timers.len());
        while untold > 0 && size_bytes <= self.frame_bytes / 4 && !self.is_in_outage(time_us) {
            untold -= 1;
            let (chain, timer) = self.timers.get_index(untold).expect("the index is in range");
            if !is_on_a_disk(chain, timer.renewed_in) {
                continue;
            }
            size_bytes += 32 + chain.name().len();
            told.push(TimeLeft {
                chain: chain.encode().into(),
                renewed_in: timer.renewed_in,
                left_us: timer.deadline_us.saturating_sub(time_us),
            });
        }
        self.peers[peer].untold = untold;
        told
    }

    pub fn len(&self) -> usize {
        self.timers.len()
    }

    /// Whether a deadline is near enough that a long tick would be late for it.
    pub fn is_any_near(&self, time_us: u64) -> bool {
        self.deadlines
            .first()
            .is_some_and(|(at_us, _)| *at_us <= time_us + self.config.home_delay_us)
    }
}

fn move_deadline(all: &mut BTreeSet<(u64, Chain)>, chain: &Chain, timer: &mut Timer, to_us: u64) {
    assert!(all.remove(&(timer.deadline_us, chain.clone())), "every timer has a deadline");
    all.insert((to_us, chain.clone()));
    timer.deadline_us = to_us;
}
