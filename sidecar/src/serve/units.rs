//! Sizes, counts and durations as people write them.

use std::time::Duration;

const UNITS: [(&str, u64); 10] = [
    ("", 1),
    ("B", 1),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("TiB", 1 << 40),
    ("kB", 1_000),
    ("MB", 1_000_000),
    ("GB", 1_000_000_000),
    ("TB", 1_000_000_000_000),
];

/// Parses `65536`, `64MiB`, `64Mi` (as Kubernetes writes it) or `8 GB`.
pub fn size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let unit = unit.trim_start();
    let matches = |name: &str| {
        name.eq_ignore_ascii_case(unit) || name.strip_suffix('B').is_some_and(|name| name == unit)
    };
    let (Ok(number), Some((_, factor))) =
        (number.parse::<u64>(), UNITS.iter().find(|(name, _)| matches(name)))
    else {
        return Err("expected a whole number of bytes, or one with a unit such as 64MiB".into());
    };
    match number.checked_mul(*factor) {
        Some(bytes @ 1..=0x0fff_ffff_ffff_ffff) => Ok(bytes),
        _ => Err("must be more than 0 and less than 1 EiB".into()),
    }
}

/// A [`size`] of memory.
pub fn memory(text: &str) -> Result<usize, String> {
    usize::try_from(size(text)?).map_err(|_| "more than this machine can address".into())
}

/// Parses a limit on a number of things.
pub fn count(text: &str) -> Result<usize, String> {
    match text.trim().parse() {
        Ok(count @ 1..=1_000_000_000) => Ok(count),
        _ => Err("expected a whole number from 1 to 1000000000".into()),
    }
}

/// Parses `10ms` or `5s`.
pub fn duration(text: &str) -> Result<Duration, String> {
    let range = Duration::from_millis(1)..=Duration::from_secs(3600);
    let duration = humantime::parse_duration(text.trim()).ok().filter(|d| range.contains(d));
    duration.ok_or_else(|| "expected a duration from 1ms to 1h, such as 10ms or 5s".into())
}

/// Parses a time to poll for, which may be none.
pub fn poll_duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        Ok(duration) if duration <= Duration::from_millis(100) => Ok(duration),
        _ => Err("expected 0, or a duration of at most 100ms, such as 500us".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_to_poll_may_be_none_but_not_long() {
        assert_eq!(poll_duration("0"), Ok(Duration::ZERO));
        assert_eq!(poll_duration("500us"), Ok(Duration::from_micros(500)));
        assert!(["", "2", "-1ms", "101ms"].iter().all(|bad| poll_duration(bad).is_err()));
    }

    #[test]
    fn sizes_take_units_and_refuse_the_rest() {
        for good in ["67108864", "64MiB", "64Mi", " 64 mib ", "65536KiB"] {
            assert_eq!(size(good), Ok(64 << 20), "{good}");
        }
        assert_eq!(size("8GB"), Ok(8_000_000_000));
        for bad in ["", "0", "MiB", "-1", "1.5GiB", "64m", "64 bits", "99999999999TiB"] {
            assert!(size(bad).is_err(), "{bad}");
        }
    }
}
