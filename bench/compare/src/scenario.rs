//! The scenarios that can be asked for, as the rows that each adds to the report.

use std::collections::BTreeSet;

use serde::Serialize;

use crate::plan::{Figure, ServiceWork, System, Trial, Work};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Scenario {
    /// 256 clients, one proposal a call
    Single,
    /// 16 clients, 128 proposals a call
    Batch,
    /// 1 client
    Latency,
    /// The stall after SIGKILL of one member (etcd's leader)
    Kill,
    /// The stall after SIGSTOP of one member (etcd's leader)
    Stop,
    /// 64 KiB values
    Large,
    /// Every name proposed by 3 clients at once
    Contended,
    /// One member down for good
    OneDown,
    /// 5 members
    Five,
    /// The other built-in algorithm
    ChandraToueg,
    /// The paper's pacing
    Lockstep,
    /// The default algorithm behind gRPC
    Remote,
    /// Syncs in a row for one decision (needs strace)
    Syncs,
    /// CPU and disk writes while idle
    Idle,
    /// The cost of a tick with 100,000 open instances and no majority
    Backlog,
    /// Throughput, memory and restart time with 10 times more stored
    Growth,
    /// 256 clients put to 1,000 keys
    Put,
    /// 256 clients put to one key
    PutOne,
    /// 256 clients append to one log (etcd: put to one key)
    Append,
    /// 256 clients, linearizable gets
    Get,
    /// 16 clients hand one lock round
    HandOver,
    /// 10,000 locks renewed every 3 s, for --lock-seconds
    KeepLocks,
    /// Memory with --keys keys, and with 10 times as many
    KeyGrowth,
}

/// A bound on a row's ratio, or on its figure if it has no baseline.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
    Below(f64),
}

impl Goal {
    pub fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtLeast(bound) => value >= bound,
            Self::AtMost(bound) => value <= bound,
            Self::Below(bound) => value < bound,
        }
    }
}

/// A figure of one system, and what it is divided by.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Row {
    pub work: Work,
    pub system: System,
    pub figure: Figure,
    pub baseline: Option<(System, Figure)>,
    pub goal: Option<Goal>,
}

impl Row {
    fn of(work: Work, figure: Figure) -> Self {
        Self { work, system: System::Yolmt, figure, baseline: None, goal: None }
    }

    fn on(self, system: System) -> Self {
        Self { system, ..self }
    }

    fn over(self, system: System) -> Self {
        Self { baseline: Some((system, self.figure)), ..self }
    }

    fn over_own(self, figure: Figure) -> Self {
        Self { baseline: Some((self.system, figure)), ..self }
    }

    fn goal(self, goal: Goal) -> Self {
        Self { goal: Some(goal), ..self }
    }
}

impl Scenario {
    pub fn rows(self) -> Vec<Row> {
        use Figure::*;
        use Goal::*;
        let against_etcd = |work, figure| Row::of(work, figure).over(System::Etcd);
        let variant = |system, work, figure| Row::of(work, figure).on(system).over(System::Yolmt);
        let stall = |work| {
            let row = Row::of(work, StallMs);
            vec![row.over(System::Etcd).goal(AtMost(0.1)), row.over(System::EtcdTuned)]
        };
        let under_both_loads = |system, goal| {
            let row = |work| variant(system, work, DecisionsPerSecond).goal(goal);
            vec![row(Work::Single), row(Work::Batch)]
        };
        let with_latency = |system| {
            let throughput = variant(system, Work::Single, DecisionsPerSecond);
            vec![throughput, variant(system, Work::Latency, P50Ms)]
        };
        let calls = |work, goal| {
            let row = |figure| against_etcd(Work::Service(work), figure);
            vec![row(CallsPerSecond).goal(AtLeast(goal)), row(P99Ms)]
        };
        match self {
            Self::Single => vec![
                against_etcd(Work::Single, DecisionsPerSecond).goal(AtLeast(2.0)),
                against_etcd(Work::Single, P99Ms).goal(Below(1.0)),
                against_etcd(Work::Single, PeakMemoryMib).goal(AtMost(1.0)),
            ],
            Self::Batch => vec![
                against_etcd(Work::Batch, DecisionsPerSecond).goal(AtLeast(2.0)),
                against_etcd(Work::Batch, PeakMemoryMib).goal(AtMost(1.0)),
            ],
            Self::Latency => {
                let row = against_etcd(Work::Latency, P50Ms);
                vec![row.goal(AtMost(0.8)), row.on(System::NoPolling)]
            }
            Self::Kill => stall(Work::Kill),
            Self::Stop => stall(Work::Stop),
            Self::Large => vec![against_etcd(Work::Large, DecisionsPerSecond)],
            Self::Contended => vec![against_etcd(Work::Contended, DecisionsPerSecond)],
            Self::OneDown => under_both_loads(System::OneDown, AtLeast(0.7)),
            Self::Five => vec![variant(System::FiveMembers, Work::Single, DecisionsPerSecond)],
            Self::ChandraToueg => with_latency(System::ChandraToueg),
            Self::Lockstep => with_latency(System::Lockstep),
            Self::Remote => under_both_loads(System::Remote, AtLeast(0.5)),
            Self::Syncs => vec![against_etcd(Work::SlowSyncs, SyncsInARow)],
            Self::Idle => vec![
                Row::of(Work::Idle, CpuPercent).goal(Below(2.0)),
                Row::of(Work::Idle, DiskBytesPerSecond).goal(AtMost(0.0)),
            ],
            Self::Backlog => [TickMicros, DiskBytesPerSecond, PeakMemoryMib]
                .map(|figure| Row::of(Work::Backlog, figure))
                .into(),
            Self::Growth => {
                let growth = |figure| Row::of(Work::Growth, figure);
                vec![
                    growth(GrownDecisionsPerSecond).over_own(DecisionsPerSecond).goal(AtLeast(0.8)),
                    growth(FillDecisionsPerSecond).over_own(DecisionsPerSecond),
                    growth(GrownPeakMemoryMib).over_own(PeakMemoryMib),
                    growth(RestartMs),
                ]
            }
            Self::Put => calls(ServiceWork::Put, 1.5),
            Self::PutOne => calls(ServiceWork::PutOne, 2.0),
            Self::Append => calls(ServiceWork::Append, 2.0),
            Self::Get => calls(ServiceWork::Get, 1.5),
            Self::HandOver => {
                let work = Work::Service(ServiceWork::HandOver);
                vec![against_etcd(work, HandOversPerSecond).goal(AtLeast(2.0))]
            }
            Self::KeepLocks => {
                let kept = |figure| Row::of(Work::Service(ServiceWork::KeepLocks), figure);
                // Growth at a steady rate would give 1.5, less what is used from the start.
                let level = AtMost(1.1);
                vec![
                    kept(LostLocks).goal(AtMost(0.0)),
                    kept(P99Ms),
                    kept(MiddleMemoryMib).over_own(EarlyMemoryMib),
                    kept(LateMemoryMib).over_own(MiddleMemoryMib).goal(level),
                    kept(MiddleDiskMib).over_own(EarlyDiskMib),
                    kept(LateDiskMib).over_own(MiddleDiskMib).goal(level),
                ]
            }
            Self::KeyGrowth => {
                let work = Work::Service(ServiceWork::KeyGrowth);
                let row = Row::of(work, GrownPeakMemoryMib);
                vec![
                    row.over_own(PeakMemoryMib).goal(AtMost(1.3)),
                    row.on(System::Etcd).over_own(PeakMemoryMib),
                ]
            }
        }
    }
}

/// The trials that the rows need, each once a repeat, in the order in which to run them.
///
/// Every other repeat runs backwards, so that a machine that drifts favours neither system.
pub fn schedule(rows: &[Row], repeats: Option<u32>) -> Vec<(u32, Trial)> {
    let mut trials = BTreeSet::new();
    for &Row { work, system, baseline, .. } in rows {
        trials.insert(Trial { work, system });
        trials.extend(baseline.map(|(system, _)| Trial { work, system }));
    }
    let mut schedule = Vec::new();
    for repeat in 1.. {
        let due = |trial: &&Trial| repeat <= repeats.unwrap_or(trial.work.default_repeats());
        let mut round: Vec<_> = trials.iter().filter(due).map(|&trial| (repeat, trial)).collect();
        if round.is_empty() {
            break;
        }
        if repeat % 2 == 0 {
            round.reverse();
        }
        schedule.append(&mut round);
    }
    schedule
}

#[test]
fn systems_alternate_and_scenarios_share_their_baseline() {
    use System::*;
    let rows = [Scenario::Single.rows(), Scenario::Five.rows()].concat();
    let order: Vec<_> = schedule(&rows, Some(2)).iter().map(|(n, t)| (*n, t.system)).collect();
    let expected =
        [(1, Etcd), (1, Yolmt), (1, FiveMembers), (2, FiveMembers), (2, Yolmt), (2, Etcd)];
    assert_eq!(order, expected);
    assert_eq!(schedule(&Scenario::Idle.rows(), None).len(), 1);
}
