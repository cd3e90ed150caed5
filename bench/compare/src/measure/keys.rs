//! Puts, gets and appends.

use std::{rc::Rc, time::Duration};

use anyhow::{Result, ensure};
use bytes::Bytes;
use yolmt_load::Length;

use super::{
    Figures,
    clients::{closed_loop, timed_calls},
    counters,
};
use crate::{
    cluster::Cluster,
    plan::Figure,
    services::{Services, YolmtServices},
};

const CLIENTS: usize = 256;
const VALUE_BYTES: usize = 256;
const LOG: &str = "bench/log";

/// Random bytes, of which each value is a random slice.
struct Values(Bytes);

impl Values {
    fn new() -> Self {
        Self(std::iter::repeat_with(|| fastrand::u8(..)).take(1 << 16).collect())
    }

    fn random(&self) -> Bytes {
        let start = fastrand::usize(..self.0.len() - VALUE_BYTES);
        self.0.slice(start..start + VALUE_BYTES)
    }
}

/// Scattered, so that keys are not written in their byte order. The factor is odd, so no two
/// numbers share a name.
fn key(number: u64) -> String {
    format!("bench/{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Writes each of `count` keys once, from number `first` on.
async fn fill(services: &Rc<impl Services>, first: u64, count: u64) -> Result<Figures> {
    let (services, values) = (services.clone(), Values::new());
    let put = async move |_, call| services.put(&key(first + call), values.random()).await;
    Ok(closed_loop(CLIENTS, Length::Count(count), put).await?.1)
}

/// Puts to random ones of `count` keys, whose revisions must then add up to the puts.
pub async fn put(
    cluster: &Cluster,
    services: Rc<impl Services>,
    count: u64,
    duration: Duration,
) -> Result<Figures> {
    fill(&services, 0, count).await?;
    let (writer, values) = (services.clone(), Values::new());
    let put = async move |_, _| writer.put(&key(fastrand::u64(..count)), values.random()).await;
    let (calls, figures) = timed_calls(cluster, services.members(), CLIENTS, duration, put).await?;
    let mut writes = 0;
    for number in 0..count {
        writes += services.get(&key(number)).await?.writes - 1;
    }
    // etcd has no request ids, so it may apply a retry too.
    let repeats = if cluster.system.is_etcd() { services.members().retries() } else { 0 };
    ensure!((calls..=calls + repeats).contains(&writes), "{calls} puts made {writes} changes");
    Ok(figures)
}

/// Gets of random ones of `count` keys, which nobody writes meanwhile.
pub async fn get(
    cluster: &Cluster,
    services: Rc<impl Services>,
    count: u64,
    duration: Duration,
) -> Result<Figures> {
    fill(&services, 0, count).await?;
    let reader = services.clone();
    let get = async move |_, _| {
        let length = reader.get(&key(fastrand::u64(..count))).await?.value.len();
        ensure!(length == VALUE_BYTES, "a get returned {length} bytes");
        Ok(())
    };
    Ok(timed_calls(cluster, services.members(), CLIENTS, duration, get).await?.1)
}

/// Appends of one entry each to one log, which must then hold as many.
pub async fn append(
    cluster: &Cluster,
    services: Rc<YolmtServices>,
    duration: Duration,
) -> Result<Figures> {
    let (writer, values) = (services.clone(), Values::new());
    let append = async move |_, _| writer.append(LOG, values.random()).await;
    let (calls, figures) =
        timed_calls(cluster, services.members(), CLIENTS, duration, append).await?;
    let length = services.log_length(LOG).await?;
    ensure!(length == calls, "{calls} appends made {length} entries");
    Ok(figures)
}

/// The peak memory on the way to `count` keys, and on the way to ten times as many.
pub async fn growth(cluster: &Cluster, services: Rc<impl Services>, count: u64) -> Result<Figures> {
    fill(&services, 0, count).await?;
    let before = counters::peak_memory_mib(cluster)?;
    let mut figures = fill(&services, count, 9 * count).await?;
    for number in [0, count, 10 * count - 1] {
        services.get(&key(number)).await?;
    }
    figures.extend([
        (Figure::PeakMemoryMib, before),
        (Figure::GrownPeakMemoryMib, counters::peak_memory_mib(cluster)?),
    ]);
    Ok(figures)
}
