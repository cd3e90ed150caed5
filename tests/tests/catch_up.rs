//! A member that was away catches up by itself, quickly and in bounded memory.
//! Run with `--nocapture` to see the figures.

use std::ops::Range;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tokio::sync::Mutex;
use yolmt_tests::{Cluster, Member, Workload, eventually_within, proposal, soak};

const MIB: u64 = 1 << 20;

/// These tests measure, so they must not compete with each other.
static ALONE: Mutex<()> = Mutex::const_new(());

/// Waits until the member has stored `count` decisions. Asking for its status fetches none.
async fn wait_stored(member: &Member, count: u64) {
    eventually_within(Duration::from_secs(900), "the member to catch up", async || {
        let stored = member.status().await.log_length;
        if stored >= count { Ok(()) } else { Err(stored) }
    })
    .await;
}

fn peaks_mib(members: &[Member]) -> Vec<u64> {
    members.iter().map(|member| member.peak_rss_bytes().div_ceil(MIB)).collect()
}

/// 300 in a soak, which also holds the catch-up to 15 s. Otherwise 40, which is several windows.
#[tokio::test]
async fn values_of_one_mebibyte() {
    let count = if soak() { 300 } else { 40 };
    let _alone = ALONE.lock().await;
    let cluster = Cluster::start(3).await;
    let absent = cluster.member(3);
    absent.kill();
    let value = |index: u64| index.to_le_bytes().repeat(MIB as usize / 8);
    let propose = async |index| {
        let member = cluster.member(1 + index as u32 % 2);
        assert!(member.propose(&format!("big/{index}"), value(index)).await == value(index));
    };
    stream::iter(0..count).for_each_concurrent(4, propose).await;

    let start = Instant::now();
    absent.start();
    wait_stored(absent, count).await;
    let (took, peaks) = (start.elapsed(), peaks_mib(cluster.members()));
    let received =
        absent.metric("yolmt_peer_bytes_total{direction=\"received\"}").await as u64 / MIB;
    println!(
        "caught up on {count} values of 1 MiB in {took:.1?}, receiving {received} MiB; \
         peak memory {peaks:?} MiB"
    );
    assert!(!soak() || took < Duration::from_secs(15), "catching up took {took:?}");
    assert!(peaks.iter().all(|&peak| peak <= 512), "peak memory was {peaks:?} MiB");

    cluster.member(1).kill();
    cluster.member(2).kill();
    for index in 0..count {
        assert!(absent.await_decision(&format!("big/{index}")).await == value(index));
    }
}

const BATCH: u64 = 1000;

async fn decide_batches(cluster: &Cluster, batches: Range<u64>) {
    let propose = async |batch: u64| {
        let small = |index| proposal(&format!("small/{batch}/{index}"), batch.to_string());
        let member = cluster.member(1 + batch as u32 % 2);
        let decided = member.propose_batch((0..BATCH).map(small).collect()).await;
        assert_eq!(decided, vec![batch.to_string(); BATCH as usize]);
    };
    stream::iter(batches).for_each_concurrent(4, propose).await;
}

/// A million in a soak, and 20,000 otherwise.
#[tokio::test]
async fn many_small_decisions() {
    let batches = if soak() { 1000 } else { 20 };
    let missed = batches * BATCH;
    let _alone = ALONE.lock().await;
    let cluster = Cluster::start(3).await;
    let (present, absent) = (&cluster.members()[..2], cluster.member(3));

    // The same load with nobody absent fills the caches, and shows what it costs by itself.
    decide_batches(&cluster, 0..batches).await;
    wait_stored(absent, missed).await;
    let before = peaks_mib(present);
    absent.kill();
    decide_batches(&cluster, batches..2 * batches).await;
    let after = peaks_mib(present);
    println!("peak memory before and after {missed} missed decisions: {before:?}, {after:?} MiB");
    for ((member, before), after) in present.iter().zip(before).zip(after) {
        // Only a run of full size has filled the caches beforehand.
        assert!(!soak() || after <= before + 32, "memory grew from {before} MiB to {after} MiB");
        member.wait_metric("yolmt_buffered_messages{peer=\"3\"}", |count| count == 0.0).await;
        member.wait_metric("yolmt_peer_lag_entries{peer=\"3\"}", |lag| lag >= missed as f64).await;
    }

    let workload = Workload::start(&cluster);
    let start = Instant::now();
    absent.start();
    let (mut slowest, mut calls) = (Duration::ZERO, 0);
    let serve = async {
        loop {
            let asked = Instant::now();
            cluster.member(1).propose(&format!("meanwhile/{calls}"), "value").await;
            (slowest, calls) = (slowest.max(asked.elapsed()), calls + 1);
        }
    };
    let catch_up = async {
        wait_stored(absent, 2 * missed).await;
        let lag = "yolmt_peer_lag_entries{peer=\"3\"}";
        cluster.member(1).wait_metric(lag, |lag| lag < BATCH as f64).await;
    };
    tokio::select! { () = serve => {}, () = catch_up => {} }
    let (took, peaks) = (start.elapsed(), peaks_mib(cluster.members()));
    println!(
        "caught up in {took:.1?}; peak memory {peaks:?} MiB; \
         meanwhile one client made {calls} proposals, the slowest in {slowest:.0?}"
    );
    assert!(calls > 0, "the cluster did not serve during the catch-up");
    assert!(peaks.iter().all(|&peak| peak <= 512), "peak memory was {peaks:?} MiB");
    workload.finish().await;
    assert_eq!(absent.decisions("small/").await.len() as u64, 2 * missed);
}
