//! Running totals of a cluster, from `/proc` and `/metrics`.

use anyhow::Result;

use super::Figures;
use crate::{
    cluster::{Cluster, metrics, process::Usage},
    plan::Figure,
};

const SENT: &str = "direction=\"sent\"";

const YOLMT_SERIES: &[(Figure, &str, &str)] = &[
    (Figure::Syncs, "yolmt_storage_sync_seconds_count", ""),
    (Figure::Messages, "yolmt_sent_messages_total", ""),
    (Figure::Frames, "yolmt_peer_frames_total", SENT),
    (Figure::PeerBytes, "yolmt_peer_bytes_total", SENT),
    (Figure::StoredBytes, "yolmt_storage_written_bytes_total", ""),
];

const ETCD_SERIES: &[(Figure, &str, &str)] = &[
    (Figure::Syncs, "etcd_disk_wal_fsync_duration_seconds_count", ""),
    (Figure::PeerBytes, "etcd_network_peer_sent_bytes_total", ""),
];

/// The totals so far over all members and their algorithm servers, and the generator's CPU time.
pub async fn totals(cluster: &Cluster) -> Result<Figures> {
    let mut totals = Figures::new();
    let mut add = |figure, amount| *totals.entry(figure).or_default() += amount;
    add(Figure::GeneratorCpuMicros, Usage::of(std::process::id())?.cpu_seconds * 1e6);
    for member in &cluster.members {
        for process in [&member.process].into_iter().chain(&member.algorithm) {
            let usage = process.usage()?;
            add(Figure::MemberCpuMicros, usage.cpu_seconds * 1e6);
            add(Figure::DiskBytes, usage.disk_bytes);
        }
        let page = metrics::get(member.addresses.metrics, "/metrics").await?;
        let series = if cluster.system.is_etcd() { ETCD_SERIES } else { YOLMT_SERIES };
        for &(figure, name, label) in series {
            if let Some(amount) = metrics::sum(&page, name, label) {
                add(figure, amount);
            }
        }
    }
    Ok(totals)
}

/// How much each total has grown since `before`, divided by `divisor`.
pub async fn growth(cluster: &Cluster, before: &Figures, divisor: f64) -> Result<Figures> {
    let mut totals = totals(cluster).await?;
    for (figure, total) in &mut totals {
        *total = (*total - before.get(figure).unwrap_or(&0.0)) / divisor;
    }
    Ok(totals)
}

/// The most memory that any one member has ever had resident.
pub fn peak_memory_mib(cluster: &Cluster) -> Result<f64> {
    let mut members = cluster.members.iter();
    members.try_fold(0.0, |peak, member| Ok(member.process.usage()?.peak_memory_mib.max(peak)))
}
