//! The Rust client with one address, that of a load balancer, when its member fails.

use std::time::{Duration, Instant};

use yolmt_client::Client;
use yolmt_tests::{Balancer, Cluster, Network, PATIENCE, eventually, in_time};

/// At first it has only member 1.
async fn balancer(cluster: &Cluster) -> Balancer {
    Balancer::start(cluster.host().address(), vec![cluster.member(1).client_address()]).await
}

fn client(balancer: &Balancer) -> Client {
    Client::new([&balancer.address]).unwrap().with_timeout(PATIENCE)
}

/// Ties one client for each kind of call to member 1, breaks that, and expects all to go on.
async fn moves_on(cluster: &Cluster, break_member_1: impl AsyncFnOnce()) {
    let balancer = balancer(cluster).await;
    let [writer, lister, waiter, watcher, follower] = [(); 5].map(|()| client(&balancer));
    for client in [&writer, &lister, &waiter] {
        client.propose("old", "x").await.unwrap();
    }
    writer.put_key("key", "old").await.unwrap();
    let (mut watch, mut keys) = (watcher.watch("new"), follower.watch_key("key"));
    while !watch.next().await.unwrap().caught_up {}
    while keys.next().await.unwrap().changes.is_empty() {}
    let wait = tokio::spawn(async move { waiter.await_decision("new").await });
    cluster.member(1).wait_metric("yolmt_waiters", |waiters| waiters > 0.0).await;

    balancer.set_members(cluster.endpoints());
    break_member_1().await;
    cluster.member(2).propose("new", "y").await;
    cluster.member(3).await_decision("new").await;
    let start = Instant::now();
    let all = async {
        tokio::join!(
            async {
                assert!(writer.propose("written", "z").await.unwrap().chosen);
                assert_eq!(writer.put_key("key", "new").await, Ok(2));
            },
            async { assert_eq!(lister.list("new").next().await.unwrap().unwrap()[0].value, "y") },
            async { assert_eq!(wait.await.unwrap().unwrap(), "y") },
            async { while watch.next().await.unwrap().decisions.is_empty() {} },
            async { while keys.next().await.unwrap().changes.is_empty() {} },
        )
    };
    in_time("every client to move on", all).await;
    println!("all had moved on after {:?}", start.elapsed());
    assert!(start.elapsed() < Duration::from_secs(20), "it took {:?}", start.elapsed());
}

#[tokio::test]
async fn calls_listings_and_watches_leave_a_member_that_is_cut_off() {
    let cluster = Cluster::builder(3).build();
    let network = Network::start(&cluster).await;
    moves_on(&cluster, async || {
        network.partition(&[1], &[2, 3]);
        eventually("member 1 to notice", async || !cluster.member(1).is_ready().await).await;
    })
    .await;
}

/// Such a member cannot send its clients on, and neither does one of the first release.
#[tokio::test]
async fn calls_listings_and_watches_leave_a_member_that_hangs() {
    let cluster = Cluster::start(3).await;
    moves_on(&cluster, async || cluster.member(1).pause()).await;
}

#[tokio::test]
async fn a_long_wait_on_a_sound_member_keeps_its_one_connection() {
    let cluster = Cluster::start(1).await;
    let (member, probes) = (cluster.member(1), "yolmt_calls_total{method=\"GetStatus\"}");
    // A stall of the machine makes a probe time out, and then a second connection is right.
    eventually("a wait on one connection", async || {
        let (balancer, before) = (balancer(&cluster).await, member.metric(probes).await);
        let client = client(&balancer);
        tokio::select! {
            answer = client.await_decision("a") => panic!("{answer:?}"),
            _ = member.wait_metric(probes, |count| count >= before + 4.0) => {}
        }
        balancer.connections() == 1
    })
    .await;
}
