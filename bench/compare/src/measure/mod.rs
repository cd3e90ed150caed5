//! Runs one trial and returns its figures.

mod clients;
mod counters;
mod idle;
mod keys;
mod locks;
mod service;

use std::{collections::BTreeMap, fs::File, ops::ControlFlow, time::Duration};

use anyhow::{Context, Result};
pub use locks::KEPT_TTL;
use nix::{sys::signal::Signal, unistd::syncfs};
use yolmt_load::{Length, Progress, Workload};

use crate::{
    cluster::{Cluster, Rig},
    plan::{Figure, Trial, Work},
};

pub type Figures = BTreeMap<Figure, f64>;

/// How much longer each sync takes while syncs in a row are counted. It dwarfs the rest of a
/// decision, and stays well under either system's failure detection.
pub const SYNC_DELAY: Duration = Duration::from_millis(20);

/// etcd drops a proposal that was forwarded to a dead leader and lets the call wait for 7 s.
/// Clients that try again this soon see its election and not that time-out.
pub const STALL_ATTEMPT_TIMEOUT: Duration = Duration::from_millis(50);

pub const STALL_CLIENTS: usize = 8;

/// How long and how large the trials are.
#[derive(Clone, Copy)]
pub struct Scale {
    pub duration: Duration,
    /// The smaller of the two sizes at which growth is measured.
    pub stored: u64,
    /// The smaller of the two numbers of keys at which memory is measured.
    pub keys: u64,
    /// How long locks are kept.
    pub lock_duration: Duration,
}

pub async fn measure(rig: &Rig, trial: Trial, scale: Scale) -> Result<Figures> {
    // The previous trial's unwritten pages and deleted files must not slow this one's syncs.
    syncfs(File::open(&rig.data_dir)?)?;
    let sync_delay = (trial.work == Work::SlowSyncs).then_some(SYNC_DELAY);
    let cluster = &mut Cluster::start(rig, trial.system, sync_delay).await?;
    let timed = Length::Time(scale.duration);
    let clients = |clients| Workload { clients, ..workload(timed) };
    let workload = match trial.work {
        Work::Single => clients(256),
        Work::Batch => batched(timed),
        Work::Latency => clients(1),
        Work::Large => Workload { value_bytes: 64 << 10, ..clients(16) },
        Work::Contended => Workload { rivals: 3, ..clients(255) },
        Work::Kill => return stall(cluster, Signal::SIGKILL, scale.duration).await,
        Work::Stop => return stall(cluster, Signal::SIGSTOP, scale.duration).await,
        Work::SlowSyncs => return syncs_in_a_row(cluster, scale.duration).await,
        Work::Idle => return idle::idle(cluster, scale.duration).await,
        Work::Backlog => return idle::backlog(cluster, scale.duration).await,
        Work::Growth => return growth(cluster, scale.stored).await,
        Work::Service(work) => return service::measure(cluster, work, scale).await,
    };
    // A run of its own, so that the counters cover exactly the measured decisions.
    let warm_up = Length::Time(scale.duration / 4);
    cluster.load(&Workload { length: warm_up, ..workload.clone() }).await?;
    throughput(cluster, &workload).await
}

fn workload(length: Length) -> Workload {
    Workload::new("bench/".into(), length)
}

fn batched(length: Length) -> Workload {
    Workload { clients: 16, batch: 128, ..workload(length) }
}

async fn throughput(cluster: &mut Cluster, workload: &Workload) -> Result<Figures> {
    let before = counters::totals(cluster).await?;
    let report = cluster.load(workload).await?;
    let mut figures = counters::growth(cluster, &before, report.decisions as f64).await?;
    figures.extend([
        (Figure::DecisionsPerSecond, report.decisions_per_second),
        (Figure::P50Ms, report.latency_ms.p50),
        (Figure::P99Ms, report.latency_ms.p99),
        (Figure::Retries, report.retries as f64),
        (Figure::PeakMemoryMib, counters::peak_memory_mib(cluster)?),
    ]);
    Ok(figures)
}

/// The longest that any client of the survivors waits for one answer, retries included.
async fn stall(cluster: &mut Cluster, signal: Signal, duration: Duration) -> Result<Figures> {
    let warm_up = Length::Time(duration / 4);
    cluster.load(&Workload { clients: STALL_CLIENTS, ..workload(warm_up) }).await?;
    let victim = cluster.take_out(cluster.most_important().await?);
    // Calls under way at the end are waited for, so a stall may outlast the run.
    let workload = Workload {
        clients: STALL_CLIENTS,
        attempt_timeout: STALL_ATTEMPT_TIMEOUT,
        ..workload(Length::Time((duration / 2).max(Duration::from_secs(1))))
    };
    let mut signalled = None;
    let observe = |progress: Progress| {
        if signalled.is_none() && progress.decisions > 0 {
            signalled = Some(victim.process.signal(signal));
        }
        ControlFlow::Continue(())
    };
    let report = cluster.load_observed(&workload, true, observe).await?;
    signalled.context("nothing was decided before the fault was due")??;
    Ok(Figures::from([
        (Figure::StallMs, report.latency_ms.max),
        (Figure::SilenceMs, report.longest_stall_ms),
        (Figure::Retries, report.retries as f64),
    ]))
}

/// With slow syncs, latency is the delay times the syncs that a decision waits for in turn.
async fn syncs_in_a_row(cluster: &mut Cluster, duration: Duration) -> Result<Figures> {
    // So far apart that no call queues behind the previous one's last syncs.
    let sparse =
        Workload { rate: Some(5), warm_up: duration / 4, ..workload(Length::Time(duration)) };
    let median_ms = cluster.load(&sparse).await?.latency_ms.p50;
    let syncs = median_ms / SYNC_DELAY.as_millis() as f64;
    Ok(Figures::from([(Figure::P50Ms, median_ms), (Figure::SyncsInARow, syncs)]))
}

/// Times `stored` more decisions on top of `stored`, and again on top of ten times as many.
async fn growth(cluster: &mut Cluster, stored: u64) -> Result<Figures> {
    let more = |times| batched(Length::Count(times * stored));
    cluster.load(&more(1)).await?;
    let mut figures = throughput(cluster, &more(1)).await?;
    let fill = cluster.load(&more(8)).await?;
    let grown = cluster.load(&more(1)).await?;
    figures.extend([
        (Figure::FillDecisionsPerSecond, fill.decisions_per_second),
        (Figure::GrownDecisionsPerSecond, grown.decisions_per_second),
        (Figure::GrownPeakMemoryMib, counters::peak_memory_mib(cluster)?),
    ]);
    figures.insert(Figure::RestartMs, cluster.restart(0).await?.as_secs_f64() * 1e3);
    cluster.load(&workload(Length::Count(30))).await?;
    Ok(figures)
}
