//! The member's state, for `GetStatus` and for the gauges.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use prometheus::IntCounter;
use yolmt_core::{Member, MemberSet, Standing, Status};
use yolmt_proto::v1::{GetStatusResponse, MemberState, MemberStatus};

use super::Shared;
use crate::metrics::Metrics;

/// How long a report waits for the driver before it makes do with the last one, and asks the
/// driver to leave a new one.
const DRIVER_TIMEOUT: Duration = Duration::from_millis(20);

const VERSION: &str = env!("CARGO_PKG_VERSION");

fn snapshot(shared: &Shared) -> Option<Status> {
    let fresh = shared
        .driver
        .try_lock_for(DRIVER_TIMEOUT)
        .and_then(|driver| Some(driver.as_ref()?.member.status()));
    shared.wants_status.store(fresh.is_none(), Relaxed);
    let mut last = shared.last_status.lock();
    *last = fresh.or(last.take());
    last.clone()
}

/// An overloaded driver is never free for long, and its reports would stay as they were before.
pub(super) fn leave_snapshot_if_wanted(shared: &Shared, member: &Member) {
    if shared.wants_status.swap(false, Relaxed) {
        let status = member.status();
        *shared.last_status.lock() = Some(status);
    }
}

pub(super) fn status(shared: &Shared) -> GetStatusResponse {
    let (config, status, readiness) =
        (&shared.config, snapshot(shared), shared.readiness.borrow().clone());
    let ids = |members: MemberSet| members.iter().map(|member| member.0).collect();
    let unheard = |(id, address): (u32, &String)| MemberStatus {
        id,
        peer_address: address.clone(),
        state: MemberState::Silent.into(),
        ..MemberStatus::default()
    };
    let mut members: Vec<_> = (1..).zip(&config.addresses).map(unheard).collect();
    if let Some(status) = &status {
        let own = &mut members[config.id.index()];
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
                refusal.or_else(|| shared.peers.get(peer.id).problem()).unwrap_or_default();
        }
    }
    let algorithm = shared.description.get();
    GetStatusResponse {
        cluster: config.cluster.clone(),
        member_id: config.id.0,
        version: VERSION.into(),
        algorithm: algorithm.map(|algorithm| algorithm.name.clone()).unwrap_or_default(),
        algorithm_version: algorithm.map_or(0, |algorithm| algorithm.version),
        pacing: config.pacing.as_str().into(),
        ready: readiness.is_ok(),
        not_ready_reason: readiness.err().unwrap_or_default(),
        log_length: *shared.log_head.borrow(),
        database_bytes: shared.metrics.database_size.get() as u64,
        quota_bytes: config.quota_bytes,
        members,
    }
}

fn state(standing: Option<Standing>) -> MemberState {
    match standing {
        None => MemberState::Silent,
        Some(Standing::Joining) => MemberState::Joining,
        Some(Standing::Starting) => MemberState::Starting,
        Some(Standing::Voting) => MemberState::Voting,
    }
}

/// Sets the metrics that never change, and has the others refreshed for each scrape.
pub(super) fn install(shared: &Arc<Shared>) {
    let metrics = &shared.metrics;
    metrics.members.set(shared.config.member_count().into());
    metrics.storage_quota.set(shared.config.quota_bytes.try_into().unwrap_or(i64::MAX));
    metrics.database_size.set(shared.store.size_bytes() as i64);
    for kind in ["failed", "malformed"] {
        metrics.algorithm_failures.with_label_values(&[kind]);
    }
    let shared = Arc::downgrade(shared);
    metrics.refresh_with(move |metrics| {
        if let Some(shared) = shared.upgrade() {
            refresh(&shared, metrics);
        }
    });
}

fn refresh(shared: &Shared, metrics: &Metrics) {
    let config = &shared.config;
    let algorithm = shared.description.get().map_or("", |algorithm| &algorithm.name);
    let status = snapshot(shared);
    // Scrapes take turns here, or two of them would both add what a counter lacks.
    let _turn = shared.last_status.lock();
    let info =
        [&config.cluster, &config.id.to_string(), VERSION, algorithm, config.pacing.as_str()];
    if metrics.member_info.with_label_values(&info).get() == 0 {
        metrics.member_info.reset();
        metrics.member_info.with_label_values(&info).set(1);
    }
    metrics.ready.set(shared.readiness.borrow().is_ok().into());
    metrics.joined.set(shared.joined.load(Relaxed).into());
    let Some(status) = status else { return };
    metrics.has_majority.set(status.has_majority.into());
    metrics.open_instances.set(status.open_instances as i64);
    metrics.open_bytes.set(status.open_bytes as i64);
    metrics.oldest_open.set(status.oldest_open_us as f64 / 1e6);
    metrics.waiters.set(status.waiters as i64);
    metrics.retired_prefixes.set(status.retired_prefixes as i64);
    for peer in &status.peers {
        let (label, link) = ([peer.id.to_string()], shared.peers.get(peer.id));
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
            .set(peer.window_ticks as f64 * config.tick_interval.as_secs_f64());
        metrics.peer_lag.with_label_values(&label).set(peer.lag as i64);
        metrics.buffered_messages.with_label_values(&label).set(peer.buffered_messages as i64);
        raise(&metrics.sent_messages.with_label_values(&label), peer.traffic.sent_messages);
        raise(&metrics.resent_messages.with_label_values(&label), peer.traffic.resent_messages);
    }
}

fn raise(counter: &IntCounter, total: u64) {
    counter.inc_by(total.saturating_sub(counter.get()));
}
