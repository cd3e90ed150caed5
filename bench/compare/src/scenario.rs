//! The scenarios that can be asked for, as the rows that each adds to the report.

use std::collections::BTreeSet;

use serde::Serialize;

use crate::plan::{Figure, System, Trial, Work};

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
