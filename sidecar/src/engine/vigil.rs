//! Polling for a moment instead of sleeping.
//!
//! A lone decision is a chain of short waits. A core that sleeps through them wakes late and with
//! cold caches, above all in a virtual machine, and that costs more than the work itself.
//! Polling helps only if decisions follow each other closely, and only on a core that is to spare.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Polling begins once this many turns have come within [`STREAK_SPELLS`] spells.
const STREAK_TURNS: usize = 8;
const STREAK_SPELLS: u32 = 8;

/// A poll offers its core to other threads. If one keeps it this long, cores are scarce, and a
/// sleeper would be woken sooner than a poller gets its turn.
const CONTENDED: Duration = Duration::from_millis(1);

/// The longest that polling stays off after that.
const MAX_PAUSE: Duration = Duration::from_secs(1);

/// Keeps an async thread awake after a short turn whose sequel is near.
pub(super) struct Vigil {
    spell: Duration,
    /// The latest turns, oldest first.
    turns: Mutex<[Option<Instant>; STREAK_TURNS]>,
    asked: Notify,
}

impl Vigil {
    /// Polls for `spell` at a time. With zero it never does.
    pub fn new(spell: Duration) -> Self {
        Self { spell, turns: Mutex::default(), asked: Notify::new() }
    }

    /// Notes such a turn. In a streak of them it begins a spell, or has another follow this one.
    pub fn note_turn(&self, now: Instant) {
        let mut turns = self.turns.lock();
        turns.rotate_left(1);
        turns[STREAK_TURNS - 1] = Some(now);
        if turns[0].is_some_and(|first| now - first < STREAK_SPELLS * self.spell) {
            self.asked.notify_one();
        }
    }

    pub async fn run(&self) {
        let mut backoff = Backoff::default();
        loop {
            self.asked.notified().await;
            if let Some(pause) = backoff.after(poll_for(self.spell).await) {
                tokio::time::sleep(pause).await;
            }
        }
    }
}

/// Returns whether it had to give way.
async fn poll_for(spell: Duration) -> bool {
    let began = Instant::now();
    while began.elapsed() < spell {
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
struct Backoff(Duration);

impl Backoff {
    /// For how long not to poll after a spell.
    fn after(&mut self, gave_way: bool) -> Option<Duration> {
        self.0 = if gave_way { (self.0 * 4).clamp(CONTENDED, MAX_PAUSE) } else { self.0 * 3 / 4 };
        gave_way.then_some(self.0)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Whether 20 turns that are so many microseconds apart lead to polling.
    fn polls(spell_us: u64, gap_us: u64) -> bool {
        let (vigil, began) = (Vigil::new(Duration::from_micros(spell_us)), Instant::now());
        (0..20).for_each(|turn| vigil.note_turn(began + Duration::from_micros(turn * gap_us)));
        vigil.asked.notified().now_or_never().is_some()
    }

    #[test]
    fn only_a_streak_of_turns_leads_to_polling() {
        assert!(polls(2000, 2000));
        assert!(!polls(2000, 3000));
        assert!(!polls(0, 0));
    }

    #[test]
    fn polling_all_but_stops_while_cores_are_scarce_and_then_resumes() {
        let mut backoff = Backoff::default();
        let pauses = [true; 7].map(|gave_way| backoff.after(gave_way).unwrap().as_millis());
        assert_eq!(pauses, [1, 4, 16, 64, 256, 1000, 1000]);
        assert!((0..30).all(|_| backoff.after(false).is_none()));
        assert_eq!(backoff.after(true), Some(CONTENDED));
    }
}
