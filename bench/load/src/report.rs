//! The figures of a run.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

/// What a run measured after its warm-up.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// Names decided. A contended name counts once.
    pub decisions: u64,
    /// Calls answered.
    pub calls: u64,
    /// Attempts that failed or timed out and were repeated.
    pub retries: u64,
    /// Calls that a fixed rate asked for, but that were still waiting for a client at the end.
    /// They are in `latency_ms` with the time that they had waited by then.
    pub unsent_calls: u64,
    /// From the end of the warm-up to the end of the run or the last answer, whichever is later.
    pub seconds: f64,
    /// `decisions` over `seconds`.
    pub decisions_per_second: f64,
    /// From when a call was due until its answer, over all its attempts.
    pub latency_ms: Latency,
    /// The longest time for which a client waited and no client got an answer.
    pub longest_stall_ms: f64,
}

/// A distribution of times in milliseconds, to three significant digits.
#[derive(Clone, Debug, Serialize)]
pub struct Latency {
    /// The mean.
    pub mean: f64,
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th percentile.
    pub p999: f64,
    /// The longest.
    pub max: f64,
}

/// How far a run has come.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// Time since the end of the warm-up, or `None` during it.
    pub measured: Option<Duration>,
    /// Names decided since then.
    pub decisions: u64,
    /// The part of the run that is done, from 0 to 1.
    pub fraction: f64,
}

/// Collects the figures. Times count from the start of the run.
pub(crate) struct Recorder {
    latency_micros: Histogram<u64>,
    last_answer: Duration,
    longest_stall: Duration,
    calls: u64,
    unsent_calls: u64,
    pub(crate) decisions: u64,
    pub(crate) retries: u64,
}

impl Recorder {
    pub(crate) fn new() -> Self {
        Self {
            latency_micros: Histogram::new_with_max(1 << 46, 3).expect("the bounds are valid"),
            last_answer: Duration::ZERO,
            longest_stall: Duration::ZERO,
            calls: 0,
            unsent_calls: 0,
            decisions: 0,
            retries: 0,
        }
    }

    pub(crate) fn answered(&mut self, due: Duration, now: Duration, measured: bool) {
        if measured {
            self.calls += 1;
            self.latency_micros.saturating_record(now.saturating_sub(due).as_micros() as u64);
            let stall = now.saturating_sub(due.max(self.last_answer));
            self.longest_stall = self.longest_stall.max(stall);
        }
        self.last_answer = now;
    }

    pub(crate) fn unsent(&mut self, waited: Duration, calls: u64) {
        self.unsent_calls += calls;
        self.latency_micros.saturating_record_n(waited.as_micros() as u64, calls);
    }

    pub(crate) fn report(&self, warm_up: Duration, end: Option<Duration>) -> Report {
        let end = self.last_answer.max(end.unwrap_or_default());
        let seconds = end.saturating_sub(warm_up).as_secs_f64();
        let at = |quantile| self.latency_micros.value_at_quantile(quantile) as f64 / 1e3;
        Report {
            decisions: self.decisions,
            calls: self.calls,
            retries: self.retries,
            unsent_calls: self.unsent_calls,
            seconds,
            decisions_per_second: if seconds > 0.0 { self.decisions as f64 / seconds } else { 0.0 },
            latency_ms: Latency {
                mean: self.latency_micros.mean() / 1e3,
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            },
            longest_stall_ms: self.longest_stall.as_micros() as f64 / 1e3,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stall_is_a_wait_without_any_answer() {
        let ms = Duration::from_millis;
        let mut recorder = Recorder::new();
        recorder.answered(ms(0), ms(900), false);
        // Nobody waited before this call, so the gap before it is no stall.
        recorder.answered(ms(5000), ms(5030), true);
        recorder.answered(ms(5000), ms(5070), true);
        recorder.decisions = 2;
        let report = recorder.report(ms(4070), None);
        assert_eq!(report.longest_stall_ms, 40.0);
        assert_eq!(report.latency_ms.max.round(), 70.0);
        assert_eq!((report.calls, report.decisions_per_second), (2, 2.0));
    }
}
