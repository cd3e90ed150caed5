//! A TTL as the contracts carry it.

use std::time::Duration;

use crate::Error;

/// Rounds up, so that nothing expires early and a short TTL does not become 0, which means none.
pub(crate) fn ttl_ms(ttl: Duration) -> Result<u32, Error> {
    let milliseconds = u32::try_from(ttl.as_nanos().div_ceil(1_000_000));
    milliseconds.ok().filter(|milliseconds| *milliseconds > 0).ok_or_else(|| {
        let limit = u32::MAX;
        Error::InvalidArgument(format!(
            "the TTL is {ttl:?}, but must be above zero and at most {limit} ms (49 days)"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ttl_is_never_shortened_and_never_becomes_none() {
        assert_eq!(ttl_ms(Duration::from_nanos(1)), Ok(1));
        assert_eq!(ttl_ms(Duration::from_micros(1500)), Ok(2));
        assert_eq!(ttl_ms(Duration::from_millis(u32::MAX.into())), Ok(u32::MAX));
        for bad in [Duration::ZERO, Duration::from_millis(1 << 32), Duration::MAX] {
            assert!(matches!(ttl_ms(bad), Err(Error::InvalidArgument(_))), "{bad:?}");
        }
    }
}
