//! Fresh names and values, without an allocation for either.

use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use fastrand::Rng;

/// The length of a name after its prefix.
pub(crate) const DIGITS: usize = 32;

/// How many different values a run draws from.
const OFFSETS: usize = 1 << 16;

/// A prefix that no earlier run has used, such as `bench/5f3a9c0e71d2/`.
pub fn fresh_prefix() -> String {
    format!("bench/{:012x}/", seeded().u64(..1 << 48))
}

// The default seed comes from the time since boot, which two machines may well share.
fn seeded() -> Rng {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Rng::with_seed(fastrand::u64(..) ^ now.as_nanos() as u64)
}

pub(crate) struct Generator {
    rng: Rng,
    /// Values are overlapping slices of these random bytes.
    pool: Bytes,
    value_bytes: usize,
}

impl Generator {
    pub(crate) fn new(value_bytes: usize) -> Self {
        let mut rng = seeded();
        let mut pool = vec![0; value_bytes + OFFSETS];
        rng.fill(&mut pool);
        Self { rng, pool: pool.into(), value_bytes }
    }

    pub(crate) fn write_name(&mut self, prefix: &str, name: &mut String) {
        name.clear();
        name.push_str(prefix);
        let mut bits = self.rng.u128(..);
        for _ in 0..DIGITS {
            name.push(char::from(b"0123456789abcdef"[bits as usize & 15]));
            bits >>= 4;
        }
    }

    pub(crate) fn value(&mut self) -> Bytes {
        let offset = self.rng.usize(..OFFSETS);
        self.pool.slice(offset..offset + self.value_bytes)
    }
}
