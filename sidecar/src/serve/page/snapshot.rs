//! What the page polls: the member at one moment, as JSON.
//!
//! The metrics port asks for no credentials. So a snapshot has no names, values or addresses.

use prometheus::{Histogram, core::Metric};
use serde::Serialize;
use yolmt_core::chain::Kind;
use yolmt_proto::v1::{GetStatusResponse, MemberState, MemberStatus};

use crate::metrics::Metrics;

/// Counts are totals since the member started. The page subtracts one snapshot from the next.
#[derive(Serialize)]
pub struct Snapshot {
    #[serde(flatten)]
    run: Run,
    cluster: String,
    member: u32,
    version: String,
    algorithm: String,
    pacing: String,
    not_ready_reason: Option<String>,
    members: Vec<Member>,
    decisions: u64,
    versions: u64,
    latency_seconds: Distribution,
    rounds: Distribution,
}

/// When a snapshot was taken.
#[derive(Serialize)]
pub struct Run {
    /// Differs after a restart, which sets the counts back to zero.
    pub run_id: u32,
    pub uptime_seconds: f64,
}

#[derive(Serialize)]
struct Member {
    id: u32,
    state: &'static str,
    suspects: Vec<u32>,
    open_instances: u64,
    lag: u64,
}

#[derive(Serialize)]
struct Distribution {
    count: u64,
    sum: f64,
    /// Each upper bound, with the number of samples up to it.
    buckets: Vec<(f64, u64)>,
}

impl Snapshot {
    pub fn new(
        run: Run,
        status: GetStatusResponse,
        readiness: Result<(), String>,
        metrics: &Metrics,
    ) -> Self {
        let versions = |kind: &Kind| metrics.versions.with_label_values(&[kind.as_str()]).get();
        let member = |member| Member::new(member, status.member_id);
        Self {
            run,
            members: status.members.into_iter().map(member).collect(),
            cluster: status.cluster,
            member: status.member_id,
            version: status.version,
            algorithm: status.algorithm,
            pacing: status.pacing,
            not_ready_reason: readiness.err(),
            decisions: metrics.decisions.get(),
            versions: Kind::ALL.iter().map(versions).sum(),
            latency_seconds: Distribution::of(&metrics.decision_latency),
            rounds: Distribution::of(&metrics.decision_rounds),
        }
    }
}

impl Member {
    fn new(member: MemberStatus, own_id: u32) -> Self {
        let state = match member.state() {
            MemberState::Voting => "voting",
            MemberState::Joining => "joining",
            MemberState::Starting => "starting",
            // A member has no state of its own until its algorithm has described itself.
            _ if member.id == own_id => "starting",
            MemberState::Silent | MemberState::Unspecified => "silent",
        };
        let MemberStatus { id, suspects, open_instances, lag, .. } = member;
        Self { id, state, suspects, open_instances, lag }
    }
}

impl Distribution {
    fn of(histogram: &Histogram) -> Self {
        let metric = histogram.metric();
        let histogram = metric.get_histogram();
        let buckets = histogram.get_bucket().iter();
        Self {
            count: histogram.get_sample_count(),
            sum: histogram.get_sample_sum(),
            buckets: buckets.map(|it| (it.upper_bound(), it.cumulative_count())).collect(),
        }
    }
}
