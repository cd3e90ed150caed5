//! Polling for a moment instead of sleeping.
//!
//! A lone decision is a chain of short waits. A core that sleeps through them wakes late and with
//! cold caches, above all in a virtual machine, and that costs more than the work itself.
//! Polling helps only if decisions follow each other closely, and only on a core that is free.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Polling begins once this many iterations of the driver have come within [`STREAK_PERIODS`].
const STREAK_ITERATIONS: usize = 8;
const STREAK_PERIODS: u32 = 8;

/// A poll offers its core to other threads. If one keeps it this long, cores are scarce, and a
/// sleeper would be woken sooner than a poller gets the core back.
const CONTENDED: Duration = Duration::from_millis(1);

/// The longest that polling stays off after that.
const MAX_PAUSE: Duration = Duration::from_secs(1);

/// Keeps an async thread awake after a short iteration of the driver, when the next is near.
pub(super) struct BusyPoller {
    period: Duration,
    /// The latest iterations, oldest first.
    iterations: Mutex<[Option<Instant>; STREAK_ITERATIONS]>,
    asked: Notify,
}

impl BusyPoller {
    /// Polls for `period` at a time. With zero it never does.
    pub fn new(period: Duration) -> Self {
        Self { period, iterations: Mutex::default(), asked: Notify::new() }
    }

    /// Notes such an iteration. In a streak of them it begins a period, or has another follow.
    pub fn note_iteration(&self, now: Instant) {
        let mut iterations = self.iterations.lock();
        iterations.rotate_left(1);
        iterations[STREAK_ITERATIONS - 1] = Some(now);
        if iterations[0].is_some_and(|first| now - first < STREAK_PERIODS * self.period) {
            self.asked.notify_one();
        }
    }

    pub async fn run(&self) {
        let mut contention = ContentionPause::default();
        loop {
            self.asked.notified().await;
            if let Some(pause) = contention.after(poll_for(self.period).await) {
                tokio::time::sleep(pause).await;
            }
        }
    }
}

/// Returns whether it had to give way.
async fn poll_for(period: Duration) -> bool {
    let began = Instant::now();
    while began.elapsed() < period {
        // The runtime looks at its sockets and runs all else that is ready.
        tokio::task::yield_now().await;
        let offered = Instant::now();
        std::thread::yield_now();
        if offered.elapsed() >= CONTENDED {
            return true;
        }
    }
    false
}

#[derive(Default)]
struct ContentionPause(Duration);

impl ContentionPause {
    /// For how long not to poll after a period.
    fn after(&mut self, gave_way: bool) -> Option<Duration> {
        self.0 = if gave_way { (self.0 * 4).clamp(CONTENDED, MAX_PAUSE) } else { self.0 * 3 / 4 };
        gave_way.then_some(self.0)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Whether 20 iterations that are so many microseconds apart lead to polling.
    fn polls(period_us: u64, gap_us: u64) -> bool {
        let (poller, began) = (BusyPoller::new(Duration::from_micros(period_us)), Instant::now());
        (0..20).for_each(|iteration| {
            poller.note_iteration(began + Duration::from_micros(iteration * gap_us))
        });
        poller.asked.notified().now_or_never().is_some()
    }

    #[test]
    fn only_a_streak_of_iterations_leads_to_polling() {
        assert!(polls(2000, 2000));
        assert!(!polls(2000, 3000));
        assert!(!polls(0, 0));
    }

    #[test]
    fn polling_all_but_stops_while_cores_are_scarce_and_then_resumes() {
        let mut contention = ContentionPause::default();
        let pauses = [true; 7].map(|gave_way| contention.after(gave_way).unwrap().as_millis());
        assert_eq!(pauses, [1, 4, 16, 64, 256, 1000, 1000]);
        assert!((0..30).all(|_| contention.after(false).is_none()));
        assert_eq!(contention.after(true), Some(CONTENDED));
    }
}
