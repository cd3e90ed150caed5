//! Keeps an event that strangers or a broken algorithm can repeat from flooding the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Allows so many lines in a period, which begins with the first of them.
pub struct LogThrottle {
    max_lines: u32,
    period: Duration,
    /// When the current period began, and its lines so far.
    current: Mutex<Option<(Instant, u32)>>,
}

impl LogThrottle {
    pub fn new(max_lines: u32, period: Duration) -> Self {
        Self { max_lines, period, current: Mutex::new(None) }
    }

    /// Whether to log the event this time.
    pub fn allows(&self) -> bool {
        self.allows_at(Instant::now())
    }

    fn allows_at(&self, now: Instant) -> bool {
        let mut current = self.current.lock();
        current.take_if(|(began, _)| now - *began >= self.period);
        let (_, lines) = current.get_or_insert((now, 0));
        *lines = lines.saturating_add(1);
        *lines <= self.max_lines
    }
}

impl Default for LogThrottle {
    fn default() -> Self {
        Self::new(1, Duration::from_secs(5))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_period_allows_its_first_lines() {
        let (throttle, began) = (LogThrottle::new(2, Duration::from_secs(10)), Instant::now());
        let allows = |second| throttle.allows_at(began + Duration::from_secs(second));
        assert_eq!([0, 1, 2, 9].map(allows), [true, true, false, false]);
        assert_eq!([10, 19, 19, 45].map(allows), [true, true, false, true]);
    }
}
