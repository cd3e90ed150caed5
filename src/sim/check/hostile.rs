//! A schedule that is aimed at deep rounds with split votes.
//!
//! Steps are pure, so the schedule can look ahead. It lets a group of processes run until one
//! decides, and lets other groups try to contradict that. Then it takes back the decision and some
//! of the votes for it, which leaves the value half chosen. It tries groups until one decides
//! another value, and begins again from there, with one more value in the way each time.
//!
//! It sees only what any caller does: who sends to whom, which payloads are equal, and what is
//! decided. The chances are tuned to find planted mistakes in few steps.

use bytes::Bytes;
use fastrand::Rng;

use super::{
    execution::Execution,
    failure::Ending,
    period::{Backlog, End, Order, Period, stabilise},
};
use crate::{ProcessId, ProcessSet, limits::MAX_MEMBERS, sim::violation::Checked};

/// How many more groups are tried when the first decides nothing new.
const MAX_RETRIES: usize = 4;

/// Each step with an input of more than this many bytes is slow, so such a run is short.
const MAX_SMALL_INPUT_BYTES: usize = 1 << 10;

struct Adversary<'a, 'o> {
    run: &'a mut Execution<'o>,
    random: Rng,
    /// The last period that was not taken back whole, and its leader.
    previous: Option<(Period, ProcessId)>,
}

/// Plays one run.
pub(super) async fn play(run: &mut Execution<'_>, random: Rng) -> Checked {
    let mut adversary = Adversary { run, random, previous: None };
    if adversary.run.largest_input_bytes() > MAX_SMALL_INPUT_BYTES {
        adversary.attempt().await?;
        return adversary.attempt().await.map(drop);
    }
    if adversary.percent(20) {
        adversary.wander().await?;
    } else {
        adversary.split_votes().await?;
        if adversary.percent(40) {
            return Ok(());
        }
    }
    for _ in 0..adversary.pick(&[0, 0, 1, 3]) {
        adversary.run.rewind(adversary.random.usize(..=adversary.run.len()));
    }
    let ending = adversary.ending();
    stabilise(adversary.run, ending).await
}

impl Adversary<'_, '_> {
    fn percent(&mut self, percent: u8) -> bool {
        self.random.u8(..100) < percent
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    /// The processes that can still take steps, in random order.
    fn undecided(&mut self) -> Vec<ProcessId> {
        let mut ids: Vec<_> = self.run.ids().filter(|id| !self.run.decided.contains(*id)).collect();
        self.random.shuffle(&mut ids);
        ids
    }

    /// Ends early once no group decides anything new. It leaves no decision standing.
    async fn split_votes(&mut self) -> Checked {
        let (mut half_chosen, mut earlier_start) = (None, 0);
        for _ in 0..self.pick(&[3, 3, 4, 5, 10]) {
            let (mut retries, previous) = (0, self.previous);
            let (start, value) = loop {
                let start = self.run.len();
                match self.attempt().await? {
                    Some(value) if Some(&value) != half_chosen.as_ref() => break (start, value),
                    Some(value) if self.percent(20) => break (start, value),
                    _ => self.run.rewind(start),
                }
                if retries == MAX_RETRIES {
                    return Ok(());
                }
                (retries, self.previous) = (retries + 1, previous);
                // The votes for the half-chosen value may be too many to overturn.
                if self.percent(25) {
                    let last_vote = self.sending_steps(earlier_start).next_back();
                    self.run.rewind(last_vote.unwrap_or(start));
                }
            };
            self.contradict(start).await?;
            if self.percent(50) {
                self.cut(start).await?;
            } else if self.finish_with_others(start).await? == End::Decided {
                self.contradict(start).await?;
                self.cut(start).await?;
            }
            (half_chosen, earlier_start) = (Some(value), start);
        }
        Ok(())
    }

    /// Takes back a decision as far as the decider's last message to others, and lets it go on with
    /// other processes. So its phases have different quorums, or the last one has too few, unless
    /// it counts an old message.
    async fn finish_with_others(&mut self, start: usize) -> Checked<End> {
        let decider = self.run.process(self.run.len() - 1);
        let mut messages = self.run.messages.iter();
        let last = messages.rfind(|message| message.from == decider && message.to != decider);
        self.run.rewind(last.map_or(start, |message| start.max(message.step + 1)));
        let others = self.quorum().saturating_sub(self.pick(&[1, 2]));
        let others = self.undecided().into_iter().filter(|id| *id != decider).take(others);
        let (previous, _) = self.previous.expect("a period led to the decision");
        let period = Period {
            group: others.chain([decider]).collect(),
            hears: [self.run.ids().collect(); MAX_MEMBERS],
            backlog: Backlog::Held(Order::NewestFirst, 0),
            late_percent: 0,
            stale_percent: 0,
            ..previous
        };
        period.play(self.run, &mut self.random).await
    }

    fn quorum(&self) -> usize {
        self.run.process_count() - self.run.max_faulty
    }

    /// Lets the others go on after a decision, in several ways, and takes all that back. Mostly it
    /// first takes back the steps since `start` that the decision did not need.
    async fn contradict(&mut self, start: usize) -> Checked {
        if self.percent(80) {
            self.run.keep_only(start, &[self.run.len() - 1]).await?;
        }
        let (decided_at, previous) = (self.run.len(), self.previous);
        for _ in 0..2 {
            self.attempt().await?;
            if self.percent(20) {
                self.cut(decided_at).await?;
                self.attempt().await?;
            }
            self.run.rewind(decided_at);
            self.previous = previous;
        }
        Ok(())
    }

    /// Plays a period, and returns what it decided.
    async fn attempt(&mut self) -> Checked<Option<Bytes>> {
        let Some((period, leader)) = self.aimed_period() else { return Ok(None) };
        self.previous = Some((period, leader));
        let has_decided = period.play(self.run, &mut self.random).await? == End::Decided;
        Ok(has_decided.then(|| self.run.output(self.run.len() - 1).decision.clone()).flatten())
    }

    fn sending_steps(&self, start: usize) -> impl DoubleEndedIterator<Item = usize> {
        (start..self.run.len()).filter(|step| !self.run.output(*step).sends.is_empty())
    }

    /// Takes back the end of the period that began at `start`, and so its decision. Votes are
    /// messages, so it mostly keeps a few of the last steps that sent any, and what led to those.
    async fn cut(&mut self, start: usize) -> Checked {
        self.run.rewind(self.run.len().saturating_sub(1).max(start));
        if self.percent(15) {
            self.run.rewind(self.random.usize(start..=self.run.len()));
            return Ok(());
        }
        let quorum = self.quorum();
        let skipped = if self.percent(20) { self.random.usize(1..=2 * quorum) } else { 0 };
        let mut votes: Vec<_> =
            self.sending_steps(start).rev().skip(skipped).take(quorum).collect();
        self.random.shuffle(&mut votes);
        votes.truncate(self.random.usize(1..quorum.max(2)));
        self.run.keep_only(start, &votes).await
    }

    /// A group that is mostly just large enough, and mostly as far from the last ones as it can be.
    fn group(&mut self) -> Vec<ProcessId> {
        let count = self.run.process_count();
        let quorum = self.quorum();
        let size = match self.random.u8(..16) {
            0..10 => quorum,
            10 | 11 => count / 2,
            12 | 13 => quorum + 1,
            14 => count,
            _ => self.random.usize(1..=count),
        };
        let (mut ids, size) = (self.undecided(), size.max(1));
        if self.percent(60) {
            let messages = &self.run.messages;
            ids.sort_by_cached_key(|id| messages.iter().rposition(|message| message.from == *id));
            if ids.len() > size && self.percent(40) {
                let (inside, outside) = (self.random.usize(..size), size..ids.len());
                ids.swap(inside, self.random.usize(outside));
            }
        }
        ids.truncate(size);
        ids
    }

    /// `None` if all have decided.
    fn aimed_period(&mut self) -> Option<(Period, ProcessId)> {
        let members = self.group();
        let mut leader = self.random.choice(&members).copied()?;
        let (all, group): (ProcessSet, ProcessSet) =
            (self.run.ids().collect(), members.iter().copied().collect());
        let but = |set: ProcessSet| all.iter().filter(|id| !set.contains(*id)).collect();
        // A leader that stays may go on with what it began.
        let kept = self.previous.filter(|(_, leader)| group.contains(*leader) && self.percent(25));
        let suspects = match (kept, self.random.u8(..20)) {
            (Some((period, previous)), _) => {
                leader = previous;
                period.suspects
            }
            (None, 0..9) => self.suspecting(but(group)),
            (None, 9..18) => self.suspecting(but([leader].into_iter().collect())),
            (None, 18) => self.suspecting(ProcessSet::EMPTY),
            (None, _) => self.suspecting(all),
        };
        let hears = [if self.percent(20) { all } else { group }; MAX_MEMBERS];
        // A process never suspects itself, so a follower may well think that it leads.
        let has_rivals =
            group.iter().any(|id| group.iter().any(|other| suspects[id.index()].contains(other)));
        let muffled = if has_rivals && self.percent(80) {
            but([leader].into_iter().collect())
        } else {
            ProcessSet::EMPTY
        };
        let period = Period {
            group,
            hears,
            muffled,
            suspects,
            order: self.pick(&[
                Order::OldestFirst,
                Order::OldestFirst,
                Order::NewestFirst,
                Order::Random,
                Order::Random,
            ]),
            backlog: self.pick(&[
                Backlog::Held(Order::NewestFirst, 0),
                Backlog::Held(Order::NewestFirst, 0),
                Backlog::Held(Order::Random, 0),
                Backlog::Held(Order::Random, 25),
                Backlog::Mixed,
            ]),
            late_percent: if members.len() > self.quorum() {
                30
            } else {
                self.pick(&[0, 0, 0, 20])
            },
            stale_percent: self.pick(&[0, 0, 50, 50]),
            max_steps: 6 * members.len().pow(2) + 10,
        };
        Some((period, leader))
    }

    /// Every process suspects `suspects`, except for itself.
    fn suspecting(&self, suspects: ProcessSet) -> [ProcessSet; MAX_MEMBERS] {
        std::array::from_fn(|index| {
            let mut suspects = suspects;
            suspects.remove(ProcessId::from_index(index));
            suspects
        })
    }

    /// Short periods with no aim, for the mistakes that no aim foresees.
    async fn wander(&mut self) -> Checked {
        let (suspicion, deafness) = (self.pick(&[20, 50, 80]), self.pick(&[0, 30, 60]));
        let max_steps = self.pick(&[3, 6, 20]);
        for _ in 0..self.pick(&[1, 4, 8]) * self.run.process_count().pow(2).min(25) / max_steps {
            let mut period = Period {
                group: self.undecided().into_iter().collect(),
                hears: Default::default(),
                muffled: ProcessSet::EMPTY,
                suspects: Default::default(),
                order: Order::Random,
                backlog: Backlog::Mixed,
                late_percent: 0,
                stale_percent: 0,
                max_steps,
            };
            for id in self.run.ids() {
                period.hears[id.index()] =
                    self.run.ids().filter(|it| *it == id || !self.percent(deafness)).collect();
                period.suspects[id.index()] =
                    self.run.ids().filter(|it| *it != id && self.percent(suspicion)).collect();
            }
            period.play(self.run, &mut self.random).await?;
        }
        Ok(())
    }

    /// Those who have decided crash first, so that the others must go on without them.
    fn ending(&mut self) -> Ending {
        let (max_faulty, undecided) = (self.run.max_faulty, self.undecided());
        let count = self.random.usize(..=max_faulty + 1).max(self.run.decided.len());
        let crashed = self.run.decided.iter().chain(undecided).take(count.min(max_faulty));
        Ending { crashed: crashed.collect(), seed: self.percent(70).then(|| self.random.u64(..)) }
    }
}
