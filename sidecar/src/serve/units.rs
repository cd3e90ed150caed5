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

/// Parses `65536`, `64MiB`, `64Mi` (as Kubernetes writes it), `8 GB` or `1.5g`.
fn bytes(text: &str) -> Result<u128, String> {
    let text = text.trim();
    let length = text.bytes().take_while(|it| it.is_ascii_digit() || *it == b'.').count();
    let (number, unit) = (&text[..length], text[length..].trim_start());
    let matches = |name: &str| {
        name.eq_ignore_ascii_case(unit) || name.trim_end_matches('B').eq_ignore_ascii_case(unit)
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{whole}{fraction}").parse::<u64>();
    match (digits, UNITS.iter().find(|(name, _)| matches(name))) {
        // "1.000" may mean a thousand, so a fraction needs a unit.
        (Ok(digits), Some(&(_, factor))) if factor > 1 || fraction.is_empty() => {
            let scaled = u128::from(digits) * u128::from(factor);
            Ok(fraction.bytes().fold(scaled, |scaled, _| scaled / 10))
        }
        _ => Err("expected a whole number of bytes, or a size such as 64MiB or 1.5G".into()),
    }
}

/// Parses a limit on a number of bytes.
pub fn size(text: &str) -> Result<u64, String> {
    match bytes(text)? {
        bytes @ 1..=0x0fff_ffff_ffff_ffff => Ok(bytes as u64),
        _ => Err("must be more than 0 and less than 1 EiB".into()),
    }
}

/// Parses a size that may be 0.
pub fn any_size(text: &str) -> Result<usize, String> {
    usize::try_from(bytes(text)?).map_err(|_| "more than this machine can address".into())
}

/// A [`size`] of memory.
pub fn memory(text: &str) -> Result<usize, String> {
    size(text).and_then(|_| any_size(text))
}

/// Parses a limit on a number of things.
pub fn count(text: &str) -> Result<usize, String> {
    match text.trim().parse() {
        Ok(count @ 1..=1_000_000_000) => Ok(count),
        _ => Err("expected a whole number from 1 to 1000000000".into()),
    }
}

/// Parses `10ms`, `1.5s` or `1h 30m`, in any letter case. So `M` is minutes, like `m`.
pub fn any_duration(text: &str) -> Result<Duration, String> {
    let text = text.trim().to_ascii_lowercase();
    let zero = if text.starts_with('.') { "0" } else { "" };
    humantime::parse_duration(&format!("{zero}{text}")).map_err(|error| error.to_string())
}

/// Parses an interval or a time-out of a member.
pub fn duration(text: &str) -> Result<Duration, String> {
    let range = Duration::from_millis(1)..=Duration::from_secs(3600);
    let duration = any_duration(text).ok().filter(|d| range.contains(d));
    duration.ok_or_else(|| "expected a duration from 1ms to 1h, such as 10ms or 5s".into())
}

/// Parses a time to poll for, which may be none.
pub fn poll_duration(text: &str) -> Result<Duration, String> {
    match any_duration(text) {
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
    fn durations_take_fractions_and_any_letter_case() {
        for good in ["30s", "30S", "0.5M", ".5 Min", "30000MS", "29s 1000Ms"] {
            assert_eq!(duration(good), Ok(Duration::from_secs(30)), "{good}");
        }
    }

    #[test]
    fn sizes_take_units_and_refuse_the_rest() {
        for good in ["67108864", "64MiB", "64Mi", " 64 mib ", "65536KiB"] {
            assert_eq!(size(good), Ok(64 << 20), "{good}");
        }
        for good in ["1500000000", "1.5G", "1.5g", "1.50 gb", "1500m", ".0015T"] {
            assert_eq!(size(good), Ok(1_500_000_000), "{good}");
        }
        assert_eq!(["1.5GiB", "1K", "1ki"].map(size), [Ok(3 << 29), Ok(1000), Ok(1024)]);
        for bad in
            ["", "0", "MiB", "-1", "1.000", "1,5G", "1.2.3G", ".G", "64 bits", "99999999999TiB"]
        {
            assert!(size(bad).is_err(), "{bad}");
        }
    }
}
