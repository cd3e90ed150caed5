//! The description of a run, and its limits.

use std::time::Duration;

const MAX_CLIENTS: u64 = 65_536;
const MAX_BATCH: u64 = 1024;
const MAX_VALUE_BYTES: u64 = 1 << 20;
const MAX_BYTES_IN_FLIGHT: u64 = 1 << 30;
const MAX_RATE: u64 = 100_000_000;
const MAX_SECONDS: u64 = 366 * 24 * 3600;

/// When a run ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// No call starts later than this after the warm-up. Calls under way are waited for.
    Time(Duration),
    /// This many names are decided after the warm-up.
    Count(u64),
}

/// What to send, how fast and for how long.
#[derive(Clone, Debug)]
pub struct Workload {
    /// Every name is this prefix and 32 random hexadecimal digits.
    pub prefix: String,
    /// How many calls can be under way at once.
    pub clients: usize,
    /// Proposals in one call.
    pub batch: usize,
    /// The size of each value.
    pub value_bytes: usize,
    /// How many clients propose each name at once, each with a value of its own.
    pub rivals: usize,
    /// Names a second. With `None`, each client calls again as soon as it has its answer.
    pub rate: Option<u64>,
    /// Calls that are due in this first stretch are checked but not measured.
    pub warm_up: Duration,
    /// When the run ends.
    pub length: Length,
    /// An attempt that takes this long is dropped and repeated on the next member.
    pub attempt_timeout: Duration,
    /// A call that has no answer after this long, over all its attempts, fails the run.
    pub timeout: Duration,
}

/// A [`Workload`] that cannot be run.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidWorkload(String);

impl Workload {
    /// One client that proposes 256-byte values, one after another, with no warm-up.
    pub fn new(prefix: String, length: Length) -> Self {
        Self {
            prefix,
            clients: 1,
            batch: 1,
            value_bytes: 256,
            rivals: 1,
            rate: None,
            warm_up: Duration::ZERO,
            length,
            attempt_timeout: Duration::from_secs(10),
            timeout: Duration::from_secs(30),
        }
    }

    /// Checks every field against its limit. [`run`](crate::run) does this too.
    pub fn validate(&self) -> Result<(), InvalidWorkload> {
        within("the number of clients", self.clients as u64, 1, MAX_CLIENTS)?;
        within("the batch size", self.batch as u64, 1, MAX_BATCH)?;
        within("the value size in bytes", self.value_bytes as u64, 0, MAX_VALUE_BYTES)?;
        within("the number of rivals", self.rivals as u64, 1, self.clients as u64)?;
        if !self.clients.is_multiple_of(self.rivals) {
            return Err(InvalidWorkload(format!(
                "{} clients do not split into groups of {} rivals",
                self.clients, self.rivals
            )));
        }
        let proposal_bytes =
            (self.prefix.len() + crate::generate::DIGITS + self.value_bytes) as u64;
        let in_flight = proposal_bytes * self.batch as u64 * self.clients as u64;
        within("clients times batch size times proposal bytes", in_flight, 0, MAX_BYTES_IN_FLIGHT)?;
        if let Some(rate) = self.rate {
            within("the rate", rate, 1, MAX_RATE)?;
        }
        within("the warm-up in seconds", self.warm_up.as_secs(), 0, MAX_SECONDS)?;
        positive("the time-out", self.timeout)?;
        positive("the time-out of an attempt", self.attempt_timeout)?;
        match self.length {
            Length::Time(duration) => positive("the duration", duration),
            Length::Count(count) => within("the count", count, 1, u64::MAX >> 1),
        }
    }
}

fn within(what: &str, value: u64, min: u64, max: u64) -> Result<(), InvalidWorkload> {
    if (min..=max).contains(&value) {
        return Ok(());
    }
    Err(InvalidWorkload(format!("{what} is {value}, but must be from {min} to {max}")))
}

fn positive(what: &str, duration: Duration) -> Result<(), InvalidWorkload> {
    if duration.is_zero() || duration.as_secs() > MAX_SECONDS {
        return Err(InvalidWorkload(format!("{what} must be above zero and at most a year")));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_limit_is_named() {
        let good = || Workload::new("p/".into(), Length::Count(1));
        assert_eq!(good().validate(), Ok(()));
        for (workload, cause) in [
            (Workload { clients: 0, ..good() }, "number of clients is 0"),
            (Workload { batch: 1025, ..good() }, "batch size is 1025"),
            (Workload { value_bytes: usize::MAX, ..good() }, "value size"),
            (Workload { rivals: 0, ..good() }, "number of rivals is 0"),
            (Workload { clients: 4, rivals: 3, ..good() }, "groups of 3"),
            (Workload { clients: 60_000, batch: 1000, ..good() }, "clients times batch"),
            (Workload { rate: Some(0), ..good() }, "rate is 0"),
            (Workload { warm_up: Duration::MAX, ..good() }, "warm-up"),
            (Workload { timeout: Duration::ZERO, ..good() }, "time-out"),
            (Workload { length: Length::Time(Duration::MAX), ..good() }, "duration"),
            (Workload { length: Length::Count(0), ..good() }, "count is 0"),
        ] {
            let error = workload.validate().unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
