//! The Rust client and the commands keep to one cluster.

use futures_util::future::join_all;
use serde_json::Value;
use yolmt_client::{Client, Error};
use yolmt_tests::{Cli, Cluster, PATIENCE, Process, assert_mentions, eventually, in_time};

fn client(endpoints: &[String]) -> Client {
    Client::new(endpoints).unwrap().with_timeout(PATIENCE)
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T, Error>) {
    assert!(matches!(result, Err(Error::DifferentCluster(_))), "{result:?}");
}

async fn assert_untouched(cluster: &Cluster) {
    assert_eq!(cluster.cli(["export"]).run().await.expect_code(0).stdout, "");
}

async fn wait_output(process: &Process, text: &str) {
    eventually(text, async || process.stdout().contains(text)).await;
}

#[tokio::test]
async fn endpoints_of_two_clusters_are_refused_before_anything_is_written() {
    let (one, two) = tokio::join!(Cluster::start(1), Cluster::start(1));
    let endpoints = [one.endpoints(), two.endpoints()].concat();
    // Each client starts at a random endpoint.
    for rival in 0..20 {
        assert_refused(client(&endpoints).propose("a", rival.to_string()).await);
    }
    let shared = client(&endpoints);
    join_all((0..20).map(|_| shared.propose("a", "x"))).await.into_iter().for_each(assert_refused);

    let run = |line: &str| Cli::new(line.split(' ')).env("YOLMT_ENDPOINTS", endpoints.join(","));
    for line in [
        "propose a x",
        "get a",
        "await a",
        "list",
        "watch",
        "retire a --yes",
        "key put a x",
        "key watch a",
        "lock run a -- true",
        "log append a x",
        "export --allow-partial",
        "import -",
        "bench --count 1",
    ] {
        let output = run(line).stdin(r#"{"key":"a","value":"x"}"#).run().await.expect_code(1);
        assert_mentions(&output.stderr, &[&endpoints[0], &endpoints[1], "different clusters"]);
    }
    tokio::join!(assert_untouched(&one), assert_untouched(&two));

    let (id, other) = (one.member(1).status().await, two.member(1).status().await);
    let (id, other) = (id.cluster_id, other.cluster_id);
    let mixed = run("status").run().await.expect_code(1);
    assert_mentions(&mixed.stdout, &[&format!("identity {id}"), "another cluster", &other]);
    assert_mentions(&mixed.stderr, &["different clusters"]);
    let json = one.cli(["status", "--json"]).run().await.expect_code(0).stdout;
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["cluster_id"], id);
}

#[tokio::test]
async fn an_endpoint_that_is_silent_at_first_holds_nothing_up_and_is_never_written_to() {
    let (ours, other) = tokio::join!(Cluster::start(1), Cluster::start(1));
    let client = client(&[ours.endpoints(), other.endpoints()].concat());
    other.member(1).pause();
    assert!(client.propose("a", "x").await.unwrap().chosen);
    assert_eq!(client.cluster_id(), Some(&*ours.member(1).status().await.cluster_id));

    other.member(1).resume();
    let error = eventually("the refusal", async || client.propose("a", "x").await.err()).await;
    assert_mentions(&error.to_string(), &[&other.endpoints()[0], client.cluster_id().unwrap()]);
    assert_refused(Err::<(), _>(error));
    assert_untouched(&other).await;
}

#[tokio::test]
async fn a_cluster_that_has_been_replaced_is_reported_by_every_call_and_stream() {
    let cluster = Cluster::start(1).await;
    let (member, client) = (cluster.member(1), client(&cluster.endpoints()));
    client.propose("a", "old").await.unwrap();
    client.put_key("a", "old").await.unwrap();
    client.append_log("a", ["old"]).await.unwrap();
    let (mut watch, mut keys) = (client.watch(""), client.watch_key("a"));
    let (mut lock, mut log) = (client.watch_lock("a"), client.follow_log("a", 0));
    while !watch.next().await.unwrap().caught_up {}
    while !keys.next().await.unwrap().caught_up {}
    lock.next().await.unwrap();
    log.next().await.unwrap();
    let files = ["decisions", "keys"].map(|name| cluster.scratch().join(name));
    let commands = || {
        let decisions = cluster.cli(["watch", "--resume-file"]).arg(&files[0]);
        let keys = cluster.cli(["key", "watch", "a", "--resume-file"]).arg(&files[1]);
        [decisions.spawn(), keys.spawn()]
    };
    let live = commands();
    eventually("saved positions", async || files.iter().all(|file| file.exists())).await;
    for command in &live {
        wait_output(command, "old").await;
    }

    // A restart is no replacement.
    member.restart();
    client.propose("b", "old").await.unwrap();
    wait_output(&live[0], "b\told").await;

    member.wipe();
    cluster.start_all().await;
    assert_refused(client.propose("a", "x").await);
    assert_refused(client.get("a").await);
    assert_refused(client.list("").next().await);
    assert_refused(client.retire("a").await);
    assert_refused(client.put_key("a", "x").await);
    assert_refused(client.lock("a").acquire().await);
    assert_refused(client.append_log("a", ["x"]).await);
    assert_refused(client.each_endpoint().next().unwrap().1.propose("a", "x").await);
    assert_ne!(Some(&*client.status().await.unwrap().cluster_id), client.cluster_id());
    assert_untouched(&cluster).await;

    member.propose("a", "new").await;
    cluster.cli(["key", "put", "a", "new"]).run().await.expect_code(0);
    // What the old cluster had sent may still be unread.
    let failure = eventually("the watch to fail", async || watch.next().await.err());
    assert_refused(Err::<(), _>(failure.await));
    let failure = eventually("the key watch to fail", async || keys.next().await.err());
    assert_refused(Err::<(), _>(failure.await));
    assert_refused(in_time("the lock watch", lock.next()).await);
    assert_refused(in_time("the reader", log.next()).await);
    for command in &live {
        assert_eq!(command.wait_exit().await.code(), Some(1));
        assert_mentions(&command.stderr(), &["has been replaced"]);
        assert!(!command.stdout().contains("new"));
    }

    for command in commands() {
        wait_output(&command, "new").await;
        assert_mentions(&command.stderr(), &["warning", "has been replaced", "from the beginning"]);
    }
    member.propose("c", "later").await;
    let [resumed, _] = commands();
    wait_output(&resumed, "later").await;
    assert_eq!(resumed.stderr(), "");
}
