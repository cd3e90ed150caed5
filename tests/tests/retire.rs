//! A retired name is never decided again, and its space comes back.

use std::time::Duration;

use yolmt_client::{Client, Error};
use yolmt_tests::{Cluster, Member, PATIENCE, files_under, soak};

fn client(member: &Member) -> Client {
    Client::new([member.client_address()]).unwrap().with_timeout(PATIENCE)
}

#[track_caller]
fn assert_retired<T: std::fmt::Debug>(answer: Result<T, Error>) {
    assert!(matches!(answer, Err(Error::Retired(_))), "{answer:?}");
}

/// Waits until the member has heard of the retirement of `old/`, and checks that it obeys it.
async fn assert_closed(member: &Member) {
    member.wait_metric("yolmt_retired_prefixes", |count| count == 1.0).await;
    member.wait_metric("yolmt_open_instances", |count| count == 0.0).await;
    let client = client(member);
    for name in ["old/", "old/decided", "old/open", "old/unused"] {
        assert_retired(client.propose(name, "rival").await);
        assert_retired(client.propose_detached(name, "rival").await);
        assert_retired(client.await_decision(name).await);
        assert_retired(client.get(name).await);
    }
    assert_eq!(client.list("old/").next().await, Ok(None));
    assert_eq!(client.list_retirements().next().await, Ok(Some(vec!["old/".into()])));
}

#[tokio::test]
async fn calls_and_waiters_under_the_prefix_fail_and_its_neighbours_stay() {
    let cluster = Cluster::start(3).await;
    let neighbours = ["old", "old.", "old0", "older/1"];
    for name in neighbours.iter().chain(&["old/decided"]) {
        cluster.member(1).propose(name, "x").await;
    }
    let mut waiters = Vec::new();
    for member in cluster.members() {
        let client = client(member);
        waiters.push(tokio::spawn(async move { client.await_decision("old/unused").await }));
        member.wait_metric("yolmt_waiters", |count| count == 1.0).await;
    }
    cluster.member(2).retire("old/").await;
    for waiter in waiters {
        assert_retired(waiter.await.unwrap());
    }
    cluster.member(3).retire("old/").await;
    cluster.member(3).retire("old/covered/").await;

    cluster.kill_all();
    cluster.start_all().await;
    for member in cluster.members() {
        assert_closed(member).await;
    }
    assert_eq!(Vec::from_iter(cluster.settled_decisions("").await.into_keys()), neighbours);
}

#[tokio::test]
async fn retiring_needs_a_majority() {
    let cluster = Cluster::start(3).await;
    cluster.member(2).kill();
    cluster.member(3).kill();
    let alone = client(cluster.member(1));
    let answer = alone.with_timeout(Duration::from_secs(1)).retire("old/").await;
    assert!(
        matches!(answer, Err(Error::DeadlineExceeded(_) | Error::Unavailable(_))),
        "{answer:?}"
    );

    cluster.member(2).start();
    alone.retire("old/").await.unwrap();
    cluster.kill_all();
    cluster.member(2).start();
    assert_closed(cluster.member(2)).await;
}

#[tokio::test]
async fn a_member_that_was_down_cannot_have_the_name_decided_again() {
    for algorithm in ["indulgent", "chandra-toueg"] {
        let cluster = Cluster::builder(3).algorithm(algorithm).start().await;
        cluster.member(3).kill();
        cluster.member(1).propose("old/decided", "first").await;
        cluster.member(1).retire("old/").await;
        cluster.kill_all();

        // Alone, member 3 knows neither the decision nor the retirement, and opens the instance.
        cluster.member(3).start();
        let unaware = client(cluster.member(3));
        assert_eq!(unaware.propose_detached("old/decided", "rival").await, Ok(None));
        let (answer, ()) = tokio::join!(unaware.propose("old/decided", "rival"), async {
            cluster.member(3).wait_metric("yolmt_waiters", |count| count == 1.0).await;
            cluster.member(2).start();
        });
        assert_retired(answer);
        cluster.start_all().await;
        for member in cluster.members() {
            assert_closed(member).await;
        }
    }
}

#[tokio::test]
async fn an_instance_that_was_open_is_dropped() {
    let cluster = Cluster::start(3).await;
    cluster.member(2).kill();
    cluster.member(3).kill();
    assert_eq!(client(cluster.member(1)).propose_detached("old/open", "x").await, Ok(None));
    cluster.member(1).kill();
    cluster.member(2).start();
    cluster.member(3).start();
    client(cluster.member(2)).retire("old/").await.unwrap();

    cluster.start_all().await;
    for member in cluster.members() {
        assert_closed(member).await;
        assert_eq!(member.metric("yolmt_decisions_total").await, 0.0);
    }
}

#[tokio::test]
async fn a_wiped_member_rejoins_with_the_retirement() {
    let cluster = Cluster::start(3).await;
    cluster.member(1).propose("old/decided", "x").await;
    cluster.member(1).propose("kept", "x").await;
    cluster.settled_decisions("").await;
    // Member 3 misses the retirement, so it still has the decision to offer to the newcomer.
    cluster.member(3).kill();
    cluster.member(1).retire("old/").await;
    cluster.member(2).wipe();
    cluster.start_all().await;

    cluster.member(1).kill();
    cluster.member(3).kill();
    assert_closed(cluster.member(2)).await;
    assert_eq!(Vec::from_iter(cluster.member(2).decisions("").await.into_keys()), ["kept"]);
}

/// Blocks in use, which counts the space that RocksDB reserves ahead.
fn disk_mebibytes(member: &Member) -> u64 {
    use std::os::unix::fs::MetadataExt;
    let files = files_under(member.data_dir());
    files.iter().filter_map(|file| file.metadata().ok()).map(|it| it.blocks() * 512).sum::<u64>()
        >> 20
}

/// Proposes 8 MiB a round, and retires the round before.
async fn assert_disk_use_levels_off(value_bytes: usize, rounds: usize) {
    const ROUND_MEBIBYTES: usize = 8;
    let cluster = Cluster::start(3).await;
    let client = Client::new(cluster.endpoints()).unwrap().with_timeout(PATIENCE);
    let mut value = vec![0; value_bytes];
    fastrand::fill(&mut value);
    let value = bytes::Bytes::from(value);
    let indices: Vec<_> = (0..(ROUND_MEBIBYTES << 20) / value_bytes).collect();

    let mut used = Vec::new();
    for round in 0..rounds {
        for batch in indices.chunks((1 << 20) / value_bytes) {
            let proposals = batch.iter().map(|index| (format!("{round}/{index}"), value.clone()));
            client.propose_batch(proposals).await.unwrap();
        }
        if round > 0 {
            client.retire(format!("{}/", round - 1)).await.unwrap();
        }
        used.push(cluster.members().iter().map(disk_mebibytes).max().unwrap());
    }
    let peaks: Vec<_> = used.chunks(rounds / 4).map(|part| *part.iter().max().unwrap()).collect();
    let written = (rounds * ROUND_MEBIBYTES) as u64;
    println!("{written} MiB in values of {value_bytes} bytes; peak MiB by quarter: {peaks:?}");
    // If nothing were freed, the second half would add half of what was written.
    let (early, late) = (peaks[0].max(peaks[1]), peaks[2].max(peaks[3]));
    assert!(late < early + (written / 4).min(64), "disk use after each round: {used:?}");
    assert_eq!(cluster.settled_decisions("").await.len(), indices.len());
}

#[tokio::test]
async fn disk_use_levels_off_under_continuous_propose_and_retire() {
    if soak() {
        assert_disk_use_levels_off(1 << 10, 128).await;
    } else {
        assert_disk_use_levels_off(32 << 10, 24).await;
    }
}
