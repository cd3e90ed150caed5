//! The Rust client and the commands keep to one cluster.

use std::fmt::Debug;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::Value;
use tokio::time::timeout;
use yolmt_client::{Client, Error};
use yolmt_tests::{Cli, Cluster, PATIENCE, Process, assert_mentions, eventually, in_time};

fn client(endpoints: &[String]) -> Client {
    Client::new(endpoints).unwrap().with_timeout(PATIENCE)
}

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T, Error>) {
    assert!(matches!(result, Err(Error::DifferentCluster(_))), "{result:?}");
}

async fn assert_untouched(cluster: &Cluster) {
    assert_eq!(cluster.cli(["export"]).run().await.expect_code(0).stdout, "");
}

async fn wait_output(process: &Process, text: &str) {
    eventually(text, async || process.stdout().contains(text)).await;
}

/// The client does not wait longer than this for a second endpoint's answer.
const MAX_COMPARISON: Duration = Duration::from_millis(500);

const COMMANDS: [&str; 13] = [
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
];

fn command(line: &str, endpoints: &[String]) -> Cli {
    let command = Cli::new(line.split(' ')).env("YOLMT_ENDPOINTS", endpoints.join(","));
    command.env("YOLMT_TIMEOUT", format!("{}s", PATIENCE.as_secs()))
}

/// Makes every kind of call with the endpoints of two clusters. Returns `None` if one got through
/// on a machine so slow that the client may have stopped waiting for the second cluster.
async fn refuse_every_call(endpoints: &[String]) -> Option<()> {
    let judge = |began: Instant, is_refused: bool, what: &dyn Debug| {
        assert!(is_refused || began.elapsed() >= MAX_COMPARISON, "{what:?}");
        is_refused.then_some(())
    };
    // Each client starts at a random endpoint.
    for calls in [1; 20].into_iter().chain([20]) {
        let (client, began) = (client(endpoints), Instant::now());
        for result in join_all((0..calls).map(|_| client.propose("a", "x"))).await {
            judge(began, matches!(result, Err(Error::DifferentCluster(_))), &result)?;
        }
    }
    for line in COMMANDS {
        let began = Instant::now();
        let run = command(line, endpoints).stdin(r#"{"key":"a","value":"x"}"#).run();
        // A watch that gets through never ends.
        let output = timeout(PATIENCE / 4, run).await.ok()?;
        let words = [&endpoints[0], &endpoints[1], "different clusters"];
        let is_refused = output.code == 1 && words.iter().all(|it| output.stderr.contains(it));
        judge(began, is_refused, &output)?;
    }
    Some(())
}

#[tokio::test]
async fn endpoints_of_two_clusters_are_refused_before_anything_is_written() {
    let (one, two, endpoints) = eventually("a trial without a stall", async || {
        let (one, two) = tokio::join!(Cluster::start(1), Cluster::start(1));
        let endpoints = [one.endpoints(), two.endpoints()].concat();
        refuse_every_call(&endpoints).await.map(|()| (one, two, endpoints))
    })
    .await;
    tokio::join!(assert_untouched(&one), assert_untouched(&two));

    let (id, other) = (one.member(1).status().await, two.member(1).status().await);
    let (id, other) = (id.cluster_id, other.cluster_id);
    let mixed = command("status", &endpoints).run().await.expect_code(1);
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
