//! When each call is due. Times count from the start of the run.
//!
//! At a fixed rate the timetable is set in advance and latency counts from it, not from
//! when a client got round to the call. A pause of the system therefore shows in every
//! call that it held up: there is no coordinated omission.

use std::time::Duration;

use crate::{Length, Workload};

/// Calls that were never sent are accounted for in at most this many groups.
const BACKLOG_GROUPS: u64 = 1000;

/// One call of a client, or of each of a group of rivals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot {
    pub(crate) due: Duration,
    pub(crate) names: usize,
    pub(crate) measured: bool,
}

pub(crate) struct Schedule {
    batch: u64,
    rate: Option<u64>,
    warm_up: Duration,
    end: Duration,
    calls_taken: u64,
    names_left: u64,
}

impl Schedule {
    pub(crate) fn new(workload: &Workload) -> Self {
        let (end, names_left) = match workload.length {
            Length::Time(duration) => (workload.warm_up + duration, u64::MAX),
            Length::Count(count) => (Duration::MAX, count),
        };
        let Workload { batch, rate, warm_up, .. } = *workload;
        Self { batch: batch as u64, rate, warm_up, end, calls_taken: 0, names_left }
    }

    /// The next call for a client that is free at `now`.
    pub(crate) fn take(&mut self, now: Duration) -> Option<Slot> {
        let due = self.rate.map_or(now, |rate| self.due(self.calls_taken, rate));
        if now.max(due) >= self.end || self.names_left == 0 {
            return None;
        }
        self.calls_taken += 1;
        let measured = due >= self.warm_up;
        let mut names = self.batch;
        if measured {
            names = names.min(self.names_left);
            self.names_left -= names;
        }
        Some(Slot { due, names: names as usize, measured })
    }

    pub(crate) fn end_early(&mut self, now: Duration) {
        self.end = self.end.min(now);
    }

    /// When the last call may start, unless only a count ends the run.
    pub(crate) fn end(&self) -> Option<Duration> {
        (self.end != Duration::MAX).then_some(self.end)
    }

    /// The measured calls that were due but found no free client before the end, as
    /// pairs of how long they had waited by then and how many they are.
    pub(crate) fn backlog(&self) -> Vec<(Duration, u64)> {
        let (Some(rate), Some(end)) = (self.rate, self.end()) else { return Vec::new() };
        let first = self.calls_taken.max(self.calls_due_before(self.warm_up, rate));
        let last = first.saturating_add(self.names_left.div_ceil(self.batch));
        let last = last.min(self.calls_due_before(end, rate));
        let step = last.saturating_sub(first).div_ceil(BACKLOG_GROUPS).max(1);
        (first..last)
            .step_by(step as usize)
            .map(|call| (end.saturating_sub(self.due(call, rate)), step.min(last - call)))
            .collect()
    }

    fn due(&self, call: u64, rate: u64) -> Duration {
        let names = call * self.batch;
        Duration::new(names / rate, (names % rate * 1_000_000_000 / rate) as u32)
    }

    fn calls_due_before(&self, time: Duration, rate: u64) -> u64 {
        (time.as_nanos() * u128::from(rate)).div_ceil(u128::from(self.batch) * 1_000_000_000) as u64
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use super::*;

    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    #[test]
    fn a_count_is_met_exactly_and_leaves_out_the_warm_up() {
        let base = Workload::new(String::new(), Length::Count(5));
        let mut schedule = Schedule::new(&Workload { batch: 3, warm_up: ms(10), ..base });
        assert_eq!(schedule.take(ms(9)), Some(Slot { due: ms(9), names: 3, measured: false }));
        assert_eq!(schedule.take(ms(10)), Some(Slot { due: ms(10), names: 3, measured: true }));
        assert_eq!(schedule.take(ms(11)), Some(Slot { due: ms(11), names: 2, measured: true }));
        assert_eq!(schedule.take(ms(12)), None);
    }

    #[test]
    fn the_timetable_does_not_move_when_clients_are_late() {
        let base = Workload::new(String::new(), Length::Time(ms(40)));
        let mut schedule = Schedule::new(&Workload { batch: 10, rate: Some(1000), ..base });
        let due: Vec<_> = iter::from_fn(|| schedule.take(ms(35))).map(|slot| slot.due).collect();
        assert_eq!(due, [ms(0), ms(10), ms(20), ms(30)]);
        assert_eq!(schedule.backlog(), []);
    }

    #[test]
    fn calls_that_were_never_sent_are_accounted_for() {
        let base = Workload::new(String::new(), Length::Time(ms(30)));
        let mut slow = Schedule::new(&Workload { rate: Some(100), ..base.clone() });
        assert!(slow.take(ms(0)).is_some());
        assert_eq!(slow.take(ms(30)), None);
        assert_eq!(slow.backlog(), [(ms(20), 1), (ms(10), 1)]);

        let flood = Schedule::new(&Workload { rate: Some(99_999_900), warm_up: ms(10), ..base });
        assert_eq!(flood.backlog().iter().map(|(_, calls)| calls).sum::<u64>(), 2_999_997);
        assert!(flood.backlog().len() as u64 <= BACKLOG_GROUPS);
    }
}
