//! The pauses between attempts.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

const FIRST_BOUND: Duration = Duration::from_millis(20);

/// Pauses whose bound doubles. Each is drawn from the upper half of its bound, so that callers
/// drift apart.
#[derive(Debug)]
pub struct Backoff(ExponentialBackoff);

impl Backoff {
    /// Pauses that begin at about 20 ms, and never pass `longest`.
    pub fn up_to(longest: Duration) -> Self {
        // The jitter adds up to as much again.
        let halves =
            ExponentialBuilder::new().with_min_delay(FIRST_BOUND / 2).with_max_delay(longest / 2);
        Self(halves.with_jitter().without_max_times().build())
    }

    /// The length of the next pause.
    pub fn next_pause(&mut self) -> Duration {
        self.0.next().expect("the pauses have no end")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_are_jittered_and_grow_to_a_bound() {
        let longest = Duration::from_secs(1);
        let firsts: Vec<_> = (0..20).map(|_| Backoff::up_to(longest).next_pause()).collect();
        assert!(firsts.iter().all(|pause| (FIRST_BOUND / 2..=FIRST_BOUND).contains(pause)));
        assert!(firsts.iter().any(|pause| *pause != firsts[0]));
        let mut backoff = Backoff::up_to(longest);
        let late = (0..100).map(|_| backoff.next_pause()).last().unwrap();
        assert!((longest / 2..=longest).contains(&late));
    }
}
