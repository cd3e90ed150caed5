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
    #[serde(untagged)]
    Service(ServiceWork),
}

/// Work on keys, locks or logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ServiceWork {
    Put,
    PutOne,
    Append,
    Get,
    HandOver,
    KeepLocks,
    KeyGrowth,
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
            Self::Service(ServiceWork::Put) => "256 clients put to 1,000 keys",
            Self::Service(ServiceWork::PutOne) => "256 clients put to one key",
            Self::Service(ServiceWork::Append) => "256 clients append to one log",
            Self::Service(ServiceWork::Get) => "256 clients, linearizable gets",
            Self::Service(ServiceWork::HandOver) => "16 clients hand one lock round",
            Self::Service(ServiceWork::KeepLocks) => "10,000 locks renewed every 3 s",
            Self::Service(ServiceWork::KeyGrowth) => "growth in keys",
        }
    }

    /// Work whose figures hardly vary, or that takes minutes, runs once.
    pub fn default_repeats(self) -> u32 {
        match self {
            Self::SlowSyncs | Self::Idle | Self::Backlog => 1,
            Self::Service(ServiceWork::KeepLocks | ServiceWork::KeyGrowth) => 1,
            _ => 3,
        }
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
    HandOversPerSecond,
    CallsPerSecond,
    LostLocks,
    P50Ms,
    P99Ms,
    PeakMemoryMib,
    // For each decision or call, summed over the members.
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
    // The most that a member uses in each third of a long run.
    EarlyMemoryMib,
    MiddleMemoryMib,
    LateMemoryMib,
    EarlyDiskMib,
    MiddleDiskMib,
    LateDiskMib,
}

impl Figure {
    pub fn label(self) -> &'static str {
        match self {
            Self::DecisionsPerSecond => "decisions a second",
            Self::HandOversPerSecond => "hand-overs a second",
            Self::CallsPerSecond => "calls a second",
            Self::LostLocks => "locks lost",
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
            Self::EarlyMemoryMib => "peak memory of a member, MiB, first third",
            Self::MiddleMemoryMib => "peak memory of a member, MiB, second third",
            Self::LateMemoryMib => "peak memory of a member, MiB, last third",
            Self::EarlyDiskMib => "peak disk use of a member, MiB, first third",
            Self::MiddleDiskMib => "peak disk use of a member, MiB, second third",
            Self::LateDiskMib => "peak disk use of a member, MiB, last third",
        }
    }

    pub fn is_better_when_higher(self) -> bool {
        matches!(self, Self::DecisionsPerSecond | Self::HandOversPerSecond | Self::CallsPerSecond)
    }
}
