//! What can be measured: a trial is one kind of work on a fresh cluster of one system.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum System {
    Etcd,
    Yolmt,
    EtcdTuned,
    OneDown,
    FiveMembers,
    ChandraToueg,
    Lockstep,
    Remote,
    NoPolling,
}

impl System {
    pub fn is_etcd(self) -> bool {
        matches!(self, Self::Etcd | Self::EtcdTuned)
    }

    pub fn member_count(self) -> usize {
        if self == Self::FiveMembers { 5 } else { 3 }
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Etcd => "etcd",
            Self::Yolmt => "yolmt",
            Self::EtcdTuned => "etcd, tuned",
            Self::OneDown => "yolmt, one member down",
            Self::FiveMembers => "yolmt, 5 members",
            Self::ChandraToueg => "yolmt, chandra-toueg",
            Self::Lockstep => "yolmt, lockstep",
            Self::Remote => "yolmt, algorithm behind gRPC",
            Self::NoPolling => "yolmt, --busy-poll 0",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Work {
    Single,
    Batch,
    Latency,
    Kill,
    Stop,
    Large,
    Contended,
    SlowSyncs,
    Idle,
    Backlog,
    Growth,
}

impl Work {
    pub fn label(self) -> &'static str {
        match self {
            Self::Single => "256 clients, one proposal a call",
            Self::Batch => "16 clients, 128 proposals a call",
            Self::Latency => "1 client",
            Self::Kill => "SIGKILL of one member",
            Self::Stop => "SIGSTOP of one member",
            Self::Large => "16 clients, 64 KiB values",
            Self::Contended => "255 clients, 3 for each name",
            Self::SlowSyncs => "1 client, slowed syncs",
            Self::Idle => "idle",
            Self::Backlog => "100,000 open instances, no majority",
            Self::Growth => "growth",
        }
    }

    /// Work whose figures hardly vary runs once.
    pub fn default_repeats(self) -> u32 {
        if matches!(self, Self::SlowSyncs | Self::Idle | Self::Backlog) { 1 } else { 3 }
    }
}

/// Trials sort by work first, so those that are compared run next to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Trial {
    pub work: Work,
    pub system: System,
}

/// One number that a trial yields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Figure {
    DecisionsPerSecond,
    P50Ms,
    P99Ms,
    PeakMemoryMib,
    // For each decision, summed over the members.
    MemberCpuMicros,
    GeneratorCpuMicros,
    Syncs,
    Messages,
    Frames,
    PeerBytes,
    StoredBytes,
    DiskBytes,
    // Faults and rest.
    StallMs,
    SilenceMs,
    Retries,
    SyncsInARow,
    CpuPercent,
    TickMicros,
    DiskBytesPerSecond,
    // Growth, at ten times the size of the plain figures.
    GrownDecisionsPerSecond,
    GrownPeakMemoryMib,
    FillDecisionsPerSecond,
    RestartMs,
}

impl Figure {
    pub fn label(self) -> &'static str {
        match self {
            Self::DecisionsPerSecond => "decisions a second",
            Self::P50Ms => "median latency, ms",
            Self::P99Ms => "p99 latency, ms",
            Self::Retries => "retries",
            Self::PeakMemoryMib => "peak memory of a member, MiB",
            Self::MemberCpuMicros => "members' CPU, µs",
            Self::GeneratorCpuMicros => "generator's CPU, µs",
            Self::Syncs => "log syncs",
            Self::Messages => "algorithm messages",
            Self::Frames => "frames",
            Self::PeerBytes => "bytes between members",
            Self::StoredBytes => "bytes to RocksDB",
            Self::DiskBytes => "bytes to disk",
            Self::StallMs => "longest stall, ms",
            Self::SilenceMs => "longest time without any answer, ms",
            Self::SyncsInARow => "syncs in a row",
            Self::CpuPercent => "CPU of a member, % of a core",
            Self::TickMicros => "CPU for each tick, µs",
            Self::DiskBytesPerSecond => "bytes to disk a second",
            Self::GrownDecisionsPerSecond => "decisions a second, 10 times more stored",
            Self::GrownPeakMemoryMib => "peak memory of a member, MiB, 10 times more stored",
            Self::FillDecisionsPerSecond => "decisions a second on the way there",
            Self::RestartMs => "restart after SIGKILL until ready, ms, 10 times more stored",
        }
    }
}
