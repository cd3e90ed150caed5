//! Many clients on one thread, and how long their calls take.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tokio::{
    task::{JoinSet, LocalSet},
    time::sleep,
};
use yolmt_load::Length;

use super::{Figures, counters};
use crate::{cluster::Cluster, plan::Figure, services::Members};

/// A trial fails if no call is answered for this long.
const SILENCE: Duration = Duration::from_secs(60);

/// The times of the calls that have been answered.
#[derive(Default)]
pub struct Latencies(RefCell<Vec<Duration>>);

impl Latencies {
    pub async fn time<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let started = Instant::now();
        let answer = call.await?;
        self.0.borrow_mut().push(started.elapsed());
        Ok(answer)
    }

    pub fn count(&self) -> u64 {
        self.0.borrow().len() as u64
    }

    /// The rate and the latency of the calls, which took `elapsed` together.
    pub fn figures(&self, elapsed: Duration) -> Figures {
        let mut all = self.0.borrow_mut();
        all.sort_unstable();
        let rate = (Figure::CallsPerSecond, all.len() as f64 / elapsed.as_secs_f64());
        let percentiles = [(Figure::P50Ms, 50), (Figure::P99Ms, 99)].into_iter();
        let percentile = |(figure, rank): (_, usize)| {
            Some((figure, all.get(all.len() * rank / 100)?.as_secs_f64() * 1e3))
        };
        percentiles.filter_map(percentile).chain([rate]).collect()
    }
}

/// Runs `client` once for each number below `count`, all at once. The first error ends them all.
pub async fn run(
    count: usize,
    client: impl AsyncFn(usize, &Latencies) -> Result<()> + 'static,
) -> Result<Rc<Latencies>> {
    let (client, latencies) = (Rc::new(client), Rc::new(Latencies::default()));
    let (local, mut clients) = (LocalSet::new(), JoinSet::new());
    for number in 0..count {
        let (client, latencies) = (client.clone(), latencies.clone());
        clients.spawn_local_on(async move { client(number, &latencies).await }, &local);
    }
    let supervise = async {
        loop {
            let answered = latencies.count();
            tokio::select! {
                ended = clients.join_next() => match ended {
                    Some(result) => result??,
                    None => return Ok(()),
                },
                () = sleep(SILENCE) => {
                    ensure!(latencies.count() > answered, "no call was answered for {SILENCE:?}");
                }
            }
        }
    };
    local.run_until(supervise).await?;
    Ok(latencies)
}

/// Each client calls again as soon as it has its answer. `call` gets the client's number, and the
/// call's among all. Returns how many calls were made, and their figures.
pub async fn closed_loop(
    count: usize,
    length: Length,
    call: impl AsyncFn(usize, u64) -> Result<()> + 'static,
) -> Result<(u64, Figures)> {
    let (started, begun) = (Instant::now(), Cell::new(0));
    let latencies = run(count, async move |client, latencies| {
        while match length {
            Length::Time(duration) => started.elapsed() < duration,
            Length::Count(calls) => begun.get() < calls,
        } {
            latencies.time(call(client, begun.replace(begun.get() + 1))).await?;
        }
        Ok(())
    })
    .await?;
    Ok((latencies.count(), latencies.figures(started.elapsed())))
}

/// Warms up and measures. Returns the number of calls in both, and the figures of the second.
pub async fn timed_calls(
    cluster: &Cluster,
    members: &Members,
    clients: usize,
    duration: Duration,
    call: impl AsyncFn(usize, u64) -> Result<()> + 'static,
) -> Result<(u64, Figures)> {
    let call = Rc::new(call);
    let run = |duration| {
        let call = call.clone();
        let call = async move |client, number| call(client, number).await;
        closed_loop(clients, Length::Time(duration), call)
    };
    let (warm_up_calls, _) = run(duration / 4).await?;
    let (before, retries) = (counters::totals(cluster).await?, members.retries());
    let (calls, mut figures) = run(duration).await?;
    figures.extend(counters::growth(cluster, &before, calls as f64).await?);
    figures.extend([
        (Figure::Retries, (members.retries() - retries) as f64),
        (Figure::PeakMemoryMib, counters::peak_memory_mib(cluster)?),
    ]);
    Ok((warm_up_calls + calls, figures))
}
