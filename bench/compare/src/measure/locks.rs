//! One lock that many want, and many locks that are kept.

use std::{cell::Cell, rc::Rc, time::Duration};

use anyhow::{Result, ensure};
use tokio::time::{Instant, sleep_until};

use super::{
    Figures,
    clients::{self, timed_calls},
};
use crate::{
    cluster::Cluster,
    plan::Figure,
    services::{Services, YolmtServices},
};

const CONTENDERS: usize = 16;
const LOCK: &str = "bench/lock";

const KEPT_LOCKS: u32 = 10_000;
const RENEWAL_INTERVAL: Duration = Duration::from_secs(3);
pub const KEPT_TTL: Duration = Duration::from_secs(10);

/// How often memory and disk are looked at in each third of a run.
const SAMPLES: u32 = 200;

/// Clients wait for one lock and release it at once. A client that gets it twice in a row has not
/// had it handed over, and that turn does not count.
pub async fn hand_over(
    cluster: &Cluster,
    services: Rc<impl Services>,
    duration: Duration,
) -> Result<Figures> {
    let mut sessions = Vec::new();
    for _ in 0..CONTENDERS {
        // It outlasts the trial, so neither system renews anything.
        sessions.push(services.open_session(2 * duration + Duration::from_secs(60)).await?);
    }
    let hand_overs = Rc::new(Cell::new(0));
    let (locks, counted, latest) = (services.clone(), hand_overs.clone(), Cell::new((0, 0)));
    let turn = async move |client: usize, _| {
        let grant = locks.lock(LOCK, &sessions[client]).await?;
        let (previous, order) = latest.replace((client, grant.order));
        ensure!(grant.order > order, "grant {} followed grant {order}", grant.order);
        counted.set(counted.get() + u64::from(previous != client));
        locks.unlock(LOCK, grant.handle).await
    };
    let (turns, mut figures) =
        timed_calls(cluster, services.members(), CONTENDERS, duration, turn).await?;
    let share = hand_overs.get() as f64 / turns as f64;
    figures.insert(Figure::HandOversPerSecond, share * figures[&Figure::CallsPerSecond]);
    Ok(figures)
}

/// Keeps many locks by renewing them. One is lost if a member says so, or if its TTL runs out by
/// its holder's clock before the next renewal is answered.
pub async fn keep(
    cluster: &Cluster,
    services: Rc<YolmtServices>,
    duration: Duration,
) -> Result<Figures> {
    let (started, lost) = (Instant::now(), Rc::new(Cell::new(0)));
    let (locks, counted) = (services.clone(), lost.clone());
    let holders = clients::run(KEPT_LOCKS as usize, async move |number, latencies| {
        let name = format!("bench/lock/{number}");
        let mut due = started + RENEWAL_INTERVAL * number as u32 / KEPT_LOCKS;
        let end = due + duration;
        sleep_until(due).await;
        let mut sent = Instant::now();
        let token = locks.lock(&name, &KEPT_TTL).await?.handle;
        while due < end {
            due += RENEWAL_INTERVAL;
            sleep_until(due).await;
            let previous = std::mem::replace(&mut sent, Instant::now());
            if !latencies.time(locks.renew(&name, token)).await? || previous.elapsed() >= KEPT_TTL {
                counted.set(counted.get() + 1);
                break;
            }
        }
        Ok(())
    });
    // Both the first renewal and the first look come one interval after the start.
    let first = started + RENEWAL_INTERVAL;
    let (latencies, mut figures) = tokio::try_join!(holders, peaks(cluster, first, duration))?;
    figures.extend(latencies.figures(first.elapsed()));
    figures.extend([
        (Figure::LostLocks, f64::from(lost.get())),
        (Figure::Retries, services.members().retries() as f64),
    ]);
    Ok(figures)
}

/// The most memory and disk that any member uses in each third of `duration`.
async fn peaks(cluster: &Cluster, mut due: Instant, duration: Duration) -> Result<Figures> {
    use Figure::*;
    let mut peaks = Figures::new();
    for (memory, disk) in [
        (EarlyMemoryMib, EarlyDiskMib),
        (MiddleMemoryMib, MiddleDiskMib),
        (LateMemoryMib, LateDiskMib),
    ] {
        for _ in 0..SAMPLES {
            due += duration / (3 * SAMPLES);
            sleep_until(due).await;
            for member in &cluster.members {
                let used =
                    [(memory, member.process.usage()?.memory_mib), (disk, member.disk_mib()?)];
                for (figure, mib) in used {
                    let peak = peaks.entry(figure).or_default();
                    *peak = peak.max(mib);
                }
            }
        }
    }
    Ok(peaks)
}
