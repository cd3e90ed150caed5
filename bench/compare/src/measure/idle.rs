//! What members cost while they decide nothing.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::time::{sleep, timeout};
use yolmt_load::Length;
use yolmt_proto::v1::{ProposeBatchRequest, ProposeBatchResponse, ProposeRequest};

use super::{Figures, batched, counters};
use crate::{
    cluster::{Cluster, metrics},
    plan::Figure,
    yolmt::PROPOSE_BATCH,
};

/// At the default tick interval, for a member that has instances open and so does not rest.
const TICKS_PER_SECOND: f64 = 100.0;

/// Time for the last acknowledgements and their writes.
const SETTLE: Duration = Duration::from_secs(2);

const OPEN_INSTANCES: usize = 100_000;
const OPEN_BATCH: usize = 1000;

/// A cluster that has done some work and now has none.
pub async fn idle(cluster: &mut Cluster, duration: Duration) -> Result<Figures> {
    cluster.load(&batched(Length::Count(10_000))).await?;
    watch(cluster, duration).await
}

/// A lone member that holds as many open instances as it allows by default.
pub async fn backlog(cluster: &mut Cluster, duration: Duration) -> Result<Figures> {
    while cluster.members.len() > 1 {
        drop(cluster.take_out(0));
    }
    for first in (0..OPEN_INSTANCES).step_by(OPEN_BATCH) {
        let proposal = |number| ProposeRequest {
            instance: format!("open/{number}"),
            // Small, so that the count is reached before the default limit on open bytes.
            value: "0123456789abcdef".into(),
            detach: true,
        };
        let proposals = (first..first + OPEN_BATCH).map(proposal).collect();
        let call = cluster.connections[0].unary(PROPOSE_BATCH, ProposeBatchRequest { proposals });
        let _: ProposeBatchResponse = timeout(Duration::from_secs(30), call)
            .await
            .context("a member without a majority does not take detached proposals")??;
    }
    let mut figures = watch(cluster, duration).await?;
    figures.insert(Figure::TickMicros, figures[&Figure::CpuPercent] * 1e4 / TICKS_PER_SECOND);
    let page = metrics::get(cluster.members[0].addresses.metrics, "/metrics").await?;
    let open = metrics::sum(&page, "yolmt_open_instances", "").unwrap_or_default();
    ensure!(open == OPEN_INSTANCES as f64, "the member has {open} open instances");
    Ok(figures)
}

/// The mean over the members.
async fn watch(cluster: &Cluster, duration: Duration) -> Result<Figures> {
    sleep(SETTLE).await;
    let before = counters::totals(cluster).await?;
    let started = Instant::now();
    // CPU time comes in steps of 10 ms, so a little of it takes longer to measure.
    sleep(2 * duration).await;
    let member_seconds = started.elapsed().as_secs_f64() * cluster.members.len() as f64;
    let each_second = counters::growth(cluster, &before, member_seconds).await?;
    Ok(Figures::from([
        (Figure::CpuPercent, each_second[&Figure::MemberCpuMicros] / 1e4),
        (Figure::DiskBytesPerSecond, each_second[&Figure::DiskBytes]),
        (Figure::PeakMemoryMib, counters::peak_memory_mib(cluster)?),
    ]))
}
