//! The member's state, for `GetStatus` and for the gauges.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};
use yolmt_core::{MemberSet, Pacing, VotingState};
use yolmt_proto::v1::{GetStatusResponse, MemberState, MemberStatus};

use super::{EngineConfig, driver::Driver, progress::Progress};
use crate::{inbox::CallError, local_member::LocalMember, metrics::Metrics, peer::Peers};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Reads the other parts, and changes none of them.
pub(super) struct Reporter {
    local: Arc<LocalMember>,
    driver: Arc<Driver>,
    progress: Arc<Progress>,
    peers: Arc<Peers>,
    pacing: Pacing,
    tick_interval: Duration,
    quota_bytes: u64,
    database_size: IntGauge,
    /// A status waits for the driver and walks the open instances, so one is made at a time.
    status_lock: Arc<tokio::sync::Mutex<()>>,
    /// Without it, two scrapes would both add what a counter lacks.
    scrape_lock: Mutex<()>,
}

impl Reporter {
    /// Sets the metrics that never change, and has the others refreshed for each scrape.
    pub fn install(
        config: &EngineConfig,
        local: Arc<LocalMember>,
        driver: Arc<Driver>,
        progress: Arc<Progress>,
        peers: Arc<Peers>,
        metrics: &Metrics,
    ) -> Arc<Self> {
        metrics.members.set(config.member_count().into());
        metrics.storage_quota.set(config.quota_bytes.try_into().unwrap_or(i64::MAX));
        for kind in ["failed", "malformed"] {
            metrics.algorithm_failures.with_label_values(&[kind]);
        }
        let reporter = Arc::new(Self {
            local,
            driver,
            progress,
            peers,
            pacing: config.pacing,
            tick_interval: config.tick_interval,
            quota_bytes: config.quota_bytes,
            database_size: metrics.database_size.clone(),
            status_lock: Arc::default(),
            scrape_lock: Mutex::default(),
        });
        let weak = Arc::downgrade(&reporter);
        metrics.refresh_with(move |metrics| {
            if let Some(reporter) = weak.upgrade() {
                reporter.refresh(metrics);
            }
        });
        reporter
    }

    /// Makes the report off the async threads.
    pub async fn status(self: Arc<Self>) -> Result<GetStatusResponse, CallError> {
        let guard = Arc::clone(&self.status_lock).lock_owned().await;
        let reported = tokio::task::spawn_blocking(move || (self.blocking_status(), guard).0);
        reported.await.map_err(|_| CallError::STOPPING)
    }

    /// What the readiness probe says.
    fn readiness(&self) -> Result<(), String> {
        self.progress.readiness().borrow().clone().and(self.peers.probes.borrow().clone())
    }

    fn blocking_status(&self) -> GetStatusResponse {
        let (local, status) = (&self.local, self.driver.status());
        let readiness = self.readiness();
        let ids = |members: MemberSet| members.iter().map(|member| member.0).collect();
        let unheard = |(id, address): (u32, &String)| MemberStatus {
            id,
            peer_address: address.clone(),
            state: MemberState::Silent.into(),
            ..MemberStatus::default()
        };
        let mut members: Vec<_> = (1..).zip(&local.addresses).map(unheard).collect();
        if let Some(status) = &status {
            let own = &mut members[local.id.index()];
            own.set_state(state(Some(status.standing)));
            own.suspects = ids(status.suspects);
            own.open_instances = status.open_instances as u64;
            for peer in &status.peers {
                let member = &mut members[peer.id.index()];
                member.set_state(state(peer.standing));
                member.suspects = ids(peer.suspects);
                member.open_instances = peer.open_instances;
                member.lag = peer.lag;
                let refusal = peer.refusal.map(|refusal| refusal.to_string());
                member.problem =
                    refusal.or_else(|| self.peers.get(peer.id).problem()).unwrap_or_default();
            }
        }
        let algorithm = local.algorithm();
        GetStatusResponse {
            cluster: local.cluster.clone(),
            cluster_id: local.cluster_id().map(|id| id.to_string()).unwrap_or_default(),
            member_id: local.id.0,
            version: VERSION.into(),
            algorithm: algorithm.map(|algorithm| algorithm.name.clone()).unwrap_or_default(),
            algorithm_version: algorithm.map_or(0, |algorithm| algorithm.version),
            pacing: self.pacing.as_str().into(),
            ready: readiness.is_ok(),
            not_ready_reason: readiness.err().unwrap_or_default(),
            log_length: *self.progress.durable_position().borrow(),
            database_bytes: self.database_size.get() as u64,
            quota_bytes: self.quota_bytes,
            members,
        }
    }

    fn refresh(&self, metrics: &Metrics) {
        let (local, status) = (&self.local, self.driver.status());
        let algorithm = local.algorithm().map_or("", |algorithm| &algorithm.name);
        let _alone = self.scrape_lock.lock();
        let info =
            [&local.cluster, &local.id.to_string(), VERSION, algorithm, self.pacing.as_str()];
        if metrics.member_info.with_label_values(&info).get() == 0 {
            metrics.member_info.reset();
            metrics.member_info.with_label_values(&info).set(1);
        }
        metrics.ready.set(self.readiness().is_ok().into());
        metrics.joined.set(local.has_joined().into());
        let Some(status) = status else { return };
        metrics.has_majority.set(status.has_majority.into());
        metrics.open_instances.set(status.open_instances as i64);
        metrics.open_bytes.set(status.open_bytes as i64);
        metrics.oldest_open.set(status.oldest_open_us as f64 / 1e6);
        metrics.waiters.set(status.waiters as i64);
        metrics.retired_prefixes.set(status.retired_prefixes as i64);
        for peer in &status.peers {
            let (label, link) = ([peer.id.to_string()], self.peers.get(peer.id));
            metrics
                .peer_suspected
                .with_label_values(&label)
                .set(status.suspects.contains(peer.id).into());
            metrics.peer_outdated.with_label_values(&label).set(link.is_outdated().into());
            metrics.peer_connected.with_label_values(&label).set(link.is_connected().into());
            metrics
                .peer_refused
                .with_label_values(&label)
                .set((peer.refusal.is_some() || link.is_refused()).into());
            metrics
                .peer_window
                .with_label_values(&label)
                .set(peer.window_ticks as f64 * self.tick_interval.as_secs_f64());
            metrics.peer_lag.with_label_values(&label).set(peer.lag as i64);
            metrics.buffered_messages.with_label_values(&label).set(peer.buffered_messages as i64);
            raise(&metrics.sent_messages.with_label_values(&label), peer.traffic.sent_messages);
            raise(&metrics.resent_messages.with_label_values(&label), peer.traffic.resent_messages);
        }
    }
}

fn state(voting_state: Option<VotingState>) -> MemberState {
    match voting_state {
        None => MemberState::Silent,
        Some(VotingState::Joining) => MemberState::Joining,
        Some(VotingState::Starting) => MemberState::Starting,
        Some(VotingState::Voting) => MemberState::Voting,
    }
}

fn raise(counter: &IntCounter, total: u64) {
    counter.inc_by(total.saturating_sub(counter.get()));
}
