//! Tells the rest of the process, the log and the metrics what has changed in the member.

use std::{sync::Arc, time::Duration};

use prometheus::local::LocalHistogram;
use tokio_util::sync::CancellationToken;
use yolmt_core::{
    EntryPayload, LogEntry, Member, Name, NotReady, Notice, VotingState, algorithm::StepFailure,
    chain::Kind,
};

use super::algorithm_change::AlgorithmChange;
use crate::{
    clock::Clock,
    engine::{
        progress::{Condition, Progress},
        sweep_queue::SweepQueue,
    },
    local_member::LocalMember,
    log_throttle::LogThrottle,
    metrics::Metrics,
};

/// At most this many failed steps are logged in a second; the metric counts them all.
const FAILURE_LOGS_PER_SECOND: u32 = 20;

pub(in crate::engine) struct Publisher {
    local: Arc<LocalMember>,
    progress: Arc<Progress>,
    clock: Arc<Clock>,
    sweeps: Arc<SweepQueue>,
    metrics: Arc<Metrics>,
    stopping: CancellationToken,
    /// What was last published, and whether the member was catching up or behind then.
    readiness: Option<(Result<(), NotReady>, bool, bool)>,
    has_been_ready: bool,
    latencies: LocalHistogram,
    rounds: LocalHistogram,
    failures: LogThrottle,
}

impl Publisher {
    pub fn new(
        local: Arc<LocalMember>,
        progress: Arc<Progress>,
        clock: Arc<Clock>,
        sweeps: Arc<SweepQueue>,
        metrics: Arc<Metrics>,
        stopping: CancellationToken,
    ) -> Self {
        Self {
            readiness: None,
            has_been_ready: false,
            latencies: metrics.decision_latency.local(),
            rounds: metrics.decision_rounds.local(),
            failures: LogThrottle::new(FAILURE_LOGS_PER_SECOND, Duration::from_secs(1)),
            local,
            progress,
            clock,
            sweeps,
            metrics,
            stopping,
        }
    }

    pub(super) fn publish_loaded(&self, member: &Member) {
        for kind in Kind::ALL {
            self.metrics.versions.with_label_values(&[kind.as_str()]);
        }
        self.publish_chains(member);
        self.progress.set_behind(member.voting_state() == VotingState::Starting);
    }

    /// Counts the decisions of a synced write, and returns the prefixes that it retires.
    pub(super) fn count_entries(&self, entries: &[LogEntry]) -> Vec<Name> {
        let (mut decisions, mut retired) = (0, Vec::new());
        for entry in entries {
            match &entry.fact {
                EntryPayload::Decision { name, .. } => match name.version() {
                    Some((chain, _)) => {
                        self.metrics.versions.with_label_values(&[chain.kind().as_str()]).inc()
                    }
                    None => decisions += 1,
                },
                EntryPayload::Retirement(prefix) => retired.push(prefix.clone()),
            }
        }
        self.metrics.decisions.inc_by(decisions);
        retired
    }

    /// Call it once `member` has been told of the write that stored `retired` and
    /// `sweep_position`: only then does it know that its log may have holes.
    pub(super) fn publish_synced(&self, member: &Member, retired: Vec<Name>, sweep_position: u64) {
        self.local.set_cluster_id(member.cluster_id());
        self.local.set_joined(member.voting_state() != VotingState::Joining);
        self.progress.set_durable_position(member.durable_position());
        self.sweeps.push(retired);
        self.sweeps.set_position(sweep_position);
    }

    /// `is_linking` says whether the member is still making its first connections.
    pub(super) fn publish(
        &mut self,
        member: &mut Member,
        algorithm_change: Option<&AlgorithmChange>,
        is_linking: impl FnOnce() -> bool,
    ) {
        while let Some(notice) = member.poll_notice() {
            self.publish_notice(notice);
        }
        self.latencies.flush();
        self.rounds.flush();
        self.publish_chains(member);
        self.clock.set_multiplier(member.tick_multiplier());
        let (readiness, is_catching_up) = (member.readiness(), member.is_catching_up());
        self.has_been_ready |= readiness.is_ok();
        let is_behind = match readiness {
            Err(NotReady::Starting) => true,
            Err(NotReady::NoMajority) => !self.has_been_ready && is_linking(),
            _ => false,
        };
        let state = Some((readiness, is_catching_up, is_behind));
        if std::mem::replace(&mut self.readiness, state) == state || self.stopping.is_cancelled() {
            return;
        }
        let reason = readiness.map_err(|reason| match (reason, algorithm_change) {
            (NotReady::Starting, Some(change)) => change.to_string(),
            (NotReady::Starting, None) if is_catching_up => {
                "catching up: copying what the other members decided while this one was away".into()
            }
            _ => reason.to_string(),
        });
        let text = reason.as_ref().err().map_or("", String::as_str);
        match readiness {
            Ok(()) => tracing::info!("ready"),
            // Only its own write is left to wait for.
            Err(NotReady::Joining(awaited)) if awaited.is_empty() => {}
            Err(NotReady::TooManyLost(_)) => tracing::error!("not ready: {text}"),
            Err(NotReady::Joining(_) | NotReady::Starting) => tracing::info!("not ready: {text}"),
            Err(_) => tracing::warn!("not ready: {text}"),
        }
        // A listing may be woken by either change, and must then find the other one made.
        if is_behind {
            self.progress.set_behind(true);
        }
        let since = Some(tokio::time::Instant::now());
        self.progress.set_condition(Condition { not_ready: readiness.err(), since });
        self.progress.set_behind(is_behind);
        self.progress.set_readiness(reason);
    }

    fn publish_chains(&self, member: &Member) {
        let (status, metrics) = (member.chain_status(), &self.metrics);
        metrics.timers.set(status.timers as i64);
        metrics.queued_commands.set(status.queued_commands as i64);
        metrics.cached_receipts.set(status.cached_receipts as i64);
        self.progress.set_chain_support(member.chain_support());
    }

    fn publish_notice(&mut self, notice: Notice) {
        match notice {
            Notice::Decided { rounds, latency_us } => {
                self.rounds.observe(rounds as f64);
                self.latencies.observe(latency_us as f64 / 1e6);
            }
            Notice::StepFailed { name, failure } => {
                let kind = if matches!(failure, StepFailure::Malformed(_)) {
                    "malformed"
                } else {
                    "failed"
                };
                self.metrics.algorithm_failures.with_label_values(&[kind]).inc();
                if self.failures.allows() {
                    tracing::error!(instance = ?name, "{failure}; nothing was stored, and the step will be tried again");
                }
            }
            Notice::Joined => tracing::info!(identity = %self.local.identity, "joined the cluster"),
            Notice::PeerReplaced { peer } => {
                tracing::warn!(
                    "member {peer} is back with an empty data directory; its old one is refused from now on"
                );
            }
            Notice::Refused { peer, refusal } => {
                tracing::error!("refusing member {peer}: {refusal}")
            }
        }
    }
}
