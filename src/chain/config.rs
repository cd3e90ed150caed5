//! The settings and the gauges of a member's chains.

/// Times are in microseconds of [`Member::set_time`](crate::Member::set_time). Agreement depends
/// on none of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChainConfig {
    /// A repeat of a write within this time gets the first result. It must be the same on every
    /// member. Receipts are kept for a quarter longer, which is how long a command may be under way.
    pub retry_window_us: u64,
    /// The most receipts of one chain. More writes than this shorten its retry window.
    pub max_receipts: usize,
    /// The most receipts in memory, over all chains. The others are read again when needed.
    pub cached_receipts: usize,
    /// How much memory the heads of recently used chains may take.
    pub cached_head_bytes: usize,
    /// The most held locks and keys with a TTL at which a member still takes new ones.
    pub max_timers: usize,
    /// How long the other members leave an expiry to the chain's home.
    pub home_delay_us: u64,
    /// A time without a quorum that is longer than this is an outage.
    pub outage_us: u64,
    /// How long holders get to renew after an outage, unless their TTL is shorter.
    pub grace_us: u64,
}

impl Default for ChainConfig {
    fn default() -> Self {
        Self {
            retry_window_us: 60_000_000,
            max_receipts: 1 << 18,
            cached_receipts: 1 << 20,
            cached_head_bytes: 8 << 20,
            max_timers: 200_000,
            home_delay_us: 60_000,
            outage_us: 400_000,
            grace_us: 1_000_000,
        }
    }
}

impl ChainConfig {
    /// For how long a receipt is kept.
    pub(crate) fn retention_us(&self) -> u64 {
        self.retry_window_us + self.retry_window_us / 4
    }
}

/// What a member holds for its chains.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChainStatus {
    /// Held locks, and keys with a TTL.
    pub timers: usize,
    /// Commands that wait to be applied, those of peers and the waiters for locks included.
    pub queued_commands: usize,
    /// The receipts in memory.
    pub cached_receipts: usize,
}
