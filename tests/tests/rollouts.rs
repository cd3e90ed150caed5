//! Restarting members in turn never costs the majority, whatever the order and the name service.

use std::time::Duration;

use nix::sys::signal::Signal;
use tokio::time::sleep;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use yolmt_tests::{
    Cluster, Host, Member, NameService, Network, assert_mentions, eventually, http_get, proposal,
};

/// Longer than any test waits.
const FOR_EVER: &str = "1h";

/// Several of a waiting member's attempts to leave.
const A_WHILE: Duration = Duration::from_millis(600);

async fn patient_cluster(size: u32) -> Cluster {
    Cluster::builder(size).flag("--shutdown-wait", FOR_EVER).start().await
}

fn ask_to_stop(member: &Member) {
    member.process().signal(Signal::SIGTERM);
}

/// Asserts that a member which has been asked to stop goes on serving.
async fn assert_waits(member: &Member) {
    member.wait_log("waiting to stop: ").await;
    sleep(A_WHILE).await;
    member.assert_running();
    assert_eq!(member.propose("while waiting", "decided").await, "decided");
}

async fn assert_stops(member: &Member) {
    assert_eq!(member.wait_exit().await.code(), Some(0));
}

async fn readiness_page(member: &Member) -> String {
    http_get(&member.metrics_address(), "/readyz").await.map(|(_, page)| page).unwrap_or_default()
}

#[tokio::test]
async fn a_member_that_moves_is_not_ready_while_a_peer_holds_its_old_address() {
    let (fresh, stale, new_host) = (NameService::start(), NameService::start(), Host::reserve());
    let cluster = Cluster::builder(3).flag("--shutdown-wait", FOR_EVER).build();
    let [first, second, third] = [1, 2, 3].map(|id| cluster.member(id));
    fresh.name_members(&cluster);
    stale.name_members(&cluster);
    fresh.serve(second);
    fresh.serve(third);
    cluster.start_all().await;

    third.kill();
    fresh.move_member(third, &new_host);
    third.start();
    assert_mentions(&third.wait_log("waiting for links").await, &["members [1]", "old address"]);
    assert_eq!(third.propose("with one peer", "decided").await, "decided");
    assert!(!third.is_ready().await);

    // A rollout that went on regardless would stop the one peer that has found it.
    ask_to_stop(second);
    assert_waits(second).await;
    assert!(!third.is_ready().await);

    stale.move_member(third, &new_host);
    third.wait_ready().await;
    assert_stops(second).await;
    assert_eq!(first.propose("afterwards", "decided").await, "decided");

    // A member that is really down is not waited for.
    third.restart();
    third.wait_ready().await;
    assert!(!third.log().contains("no longer waiting"));
}

#[tokio::test]
async fn a_member_stays_until_an_absent_peer_is_back_and_has_joined() {
    let cluster = patient_cluster(3).await;
    let [first, second, third] = [1, 2, 3].map(|id| cluster.member(id));
    first.wipe();
    ask_to_stop(third);
    assert_waits(third).await;
    third.wait_ready().await;

    // The newcomer can get the consent of the second member only once that link is mended.
    let address = second.peer_address();
    let list = first.flag("--members");
    first.set_flag("--members", list.replace(&address, &cluster.host().address().to_string()));
    first.start();
    first.wait_log("joining with an empty data directory").await;
    assert_waits(third).await;

    first.set_flag("--members", list);
    first.restart();
    assert_stops(third).await;
    first.wait_log("joined the cluster").await;
    assert_eq!(first.propose("afterwards", "decided").await, "decided");
}

#[tokio::test]
async fn a_member_stays_while_a_peer_catches_up() {
    let cluster = Cluster::builder(3).flag("--shutdown-wait", FOR_EVER).build();
    let network = Network::start(&cluster).await;
    let [first, _, third] = [1, 2, 3].map(|id| cluster.member(id));
    first.kill();
    for index in 0..16 {
        third.propose(&format!("missed/{index}"), [index; 256 << 10]).await;
    }
    network.throttle(1, 200_000);
    first.start();
    first.wait_log("catching up").await;
    ask_to_stop(third);
    assert_waits(third).await;
    network.throttle(1, 10_000_000_000);
    network.reset_connections();
    assert_stops(third).await;
    assert_eq!(first.decisions("missed/").await.len(), 16);
}

#[tokio::test]
async fn a_member_stays_while_the_others_do_not_hear_each_other() {
    let cluster = Cluster::builder(3).flag("--shutdown-wait", FOR_EVER).build();
    let network = Network::start(&cluster).await;
    network.cut_one_way(1, 2);
    let link = "yolmt_peer_connected{peer=\"1\"}";
    cluster.member(2).wait_metric(link, |up| up == 0.0).await;
    ask_to_stop(cluster.member(3));
    assert_waits(cluster.member(3)).await;
    network.heal();
    assert_stops(cluster.member(3)).await;
}

#[tokio::test]
async fn of_members_that_are_asked_at_once_only_as_many_stop_as_the_cluster_can_spare() {
    for (size, spare) in [(3, 1), (5, 2)] {
        let cluster = patient_cluster(size).await;
        let asked = &cluster.members()[1..];
        asked.iter().for_each(ask_to_stop);
        let split = || asked.iter().partition::<Vec<_>, _>(|member| member.is_running());
        eventually("some members to stop", async || split().1.len() >= spare).await;
        assert_waits(split().0[0]).await;
        let (waiting, stopped) = split();
        assert_eq!(stopped.len(), spare);

        stopped.iter().for_each(|member| member.start());
        for member in waiting {
            assert_stops(member).await;
        }
        assert_eq!(cluster.member(1).propose("afterwards", "decided").await, "decided");
    }
}

#[tokio::test]
async fn a_whole_cluster_stops_without_waiting() {
    let builder = Cluster::builder(3).flag("--shutdown-wait", FOR_EVER);
    let cluster = builder.flag("--shutdown-drain", "5s").start().await;
    cluster.members().iter().for_each(ask_to_stop);
    for member in cluster.members() {
        assert_stops(member).await;
    }
}

#[tokio::test]
async fn without_a_drain_a_member_still_stays_long_enough_for_its_peers_to_see_it_stop() {
    let cluster = patient_cluster(3).await;
    let asked = std::time::Instant::now();
    ask_to_stop(cluster.member(1));
    assert_stops(cluster.member(1)).await;
    assert!(asked.elapsed().as_secs() >= 1, "it left after {:?}", asked.elapsed());
}

#[tokio::test]
async fn a_wait_ends_at_its_bound_on_sigint_and_when_the_majority_is_gone_anyway() {
    let cluster = Cluster::builder(3).flag("--shutdown-wait", FOR_EVER).build();
    let [first, second, third] = [1, 2, 3].map(|id| cluster.member(id));
    second.set_flag("--shutdown-wait", "300ms");
    cluster.start_all().await;
    first.kill();

    ask_to_stop(third);
    assert_waits(third).await;
    third.process().signal(Signal::SIGINT);
    assert_stops(third).await;

    third.start();
    third.wait_ready().await;
    ask_to_stop(second);
    assert_stops(second).await;
    assert_mentions(&second.log(), &["--shutdown-wait is over"]);

    ask_to_stop(third);
    assert_stops(third).await;
    assert_mentions(&third.log(), &["there is no majority to keep"]);
}

#[tokio::test]
async fn a_draining_member_fails_its_probes_and_serves_old_and_new_connections() {
    let cluster = Cluster::builder(1).flag("--shutdown-drain", FOR_EVER).start().await;
    let member = cluster.member(1);
    let mut old = member.stub();
    old.propose(proposal("before", "value")).await.unwrap();

    ask_to_stop(member);
    eventually("/readyz to fail", async || readiness_page(member).await == "shutting down\n").await;
    eventually("the health check to fail", async || {
        let health = HealthClient::new(member.channel()).check(HealthCheckRequest::default()).await;
        health.unwrap().into_inner().status() == ServingStatus::NotServing
    })
    .await;
    member.wait_alive().await;
    for (name, mut stub) in [("old", old), ("new", member.stub())] {
        assert!(stub.propose(proposal(name, "value")).await.unwrap().into_inner().chosen);
    }
}

#[tokio::test]
async fn a_member_stays_if_a_peer_fails_while_it_drains() {
    let builder = Cluster::builder(3).flag("--shutdown-wait", FOR_EVER);
    let cluster = builder.flag("--shutdown-drain", "5s").start().await;
    let [first, _, third] = [1, 2, 3].map(|id| cluster.member(id));
    ask_to_stop(third);
    third.wait_log("draining").await;
    first.kill();
    eventually("the drain to end", async || {
        third.assert_running();
        third.log().rsplit("draining").next().unwrap().contains("waiting to stop: ")
    })
    .await;
    assert_waits(third).await;
    first.start();
    assert_stops(third).await;
}
