//! `yolmt bench` against a real cluster.

use nix::sys::signal::Signal;
use serde_json::Value;
use yolmt_tests::{Cli, Cluster, eventually};

/// Generous, so that a busy machine does not fail a call.
const TIMEOUT: &str = "--timeout=100s";

fn bench(cluster: &Cluster, options: &str) -> Cli {
    cluster.cli(["bench", TIMEOUT].into_iter().chain(options.split(' ')))
}

async fn report(cluster: &Cluster, options: &str) -> Value {
    let output = bench(cluster, options).arg("--json").run().await.expect_code(0);
    serde_json::from_str(&output.stdout).expect("one JSON object")
}

#[tokio::test]
async fn the_report_counts_what_the_cluster_holds_under_a_prefix_that_can_be_retired() {
    let cluster = Cluster::start(3).await;

    let batched = report(&cluster, "--count 500 --clients 6 --batch 16 --value-bytes 40").await;
    assert_eq!((&batched["decisions"], &batched["calls"]), (&500.into(), &32.into()));
    let latency = |key: &str| batched["latency_ms"][key].as_f64().unwrap();
    assert!(0.0 < latency("p50") && latency("p50") <= latency("max"), "{batched}");
    let prefix = batched["prefix"].as_str().unwrap();
    let all_arrived = async || cluster.member(1).decisions(prefix).await.len() == 500;
    eventually("member 1 holds every decision", all_arrived).await;
    assert!(cluster.member(1).decisions(prefix).await.values().all(|value| value.len() == 40));

    let contended = report(&cluster, "--count 60 --clients 6 --rivals 3 --rate 300").await;
    assert_eq!((&contended["decisions"], &contended["calls"]), (&60.into(), &180.into()));
    assert!(contended["seconds"].as_f64().unwrap() >= 59.0 / 300.0, "{contended}");
    assert_ne!(contended["prefix"], prefix);
    for member in cluster.members() {
        assert!(member.metric(r#"yolmt_calls_total{method="Propose"}"#).await > 0.0);
    }

    for member in cluster.members() {
        member.retire(prefix).await;
    }
    let refused = bench(&cluster, "--count 1 --prefix").arg(prefix).run().await.expect_code(1);
    assert!(refused.stderr.lines().last().unwrap().contains("retired"), "{}", refused.stderr);
}

#[tokio::test]
async fn dead_members_are_left_out_and_an_interrupt_still_gives_a_report() {
    let cluster = Cluster::start(3).await;
    cluster.member(3).kill();

    let run = bench(&cluster, "--duration 10m --warm-up 0s --clients 2 --prefix mine/").spawn();
    let under_way = async || cluster.member(1).decisions("mine/").await.len() >= 10;
    eventually("the run has decided names", under_way).await;
    run.signal(Signal::SIGINT);
    assert!(run.wait_exit().await.success(), "{}", run.log());
    let (stdout, stderr) = (run.stdout(), run.stderr());
    assert!(stdout.starts_with("prefix         mine/\n") && stdout.contains("p99"), "{stdout}");
    assert!(stderr.contains(&format!("cannot use {}", cluster.member(3).client_address())));

    cluster.kill_all();
    let output = bench(&cluster, "--count 1").run().await.expect_code(1);
    assert!(output.stderr.starts_with("error: cannot use"), "{}", output.stderr);
}

#[tokio::test]
async fn a_workload_that_cannot_run_is_a_usage_error() {
    let cluster = Cluster::builder(1).build();
    for (options, cause) in [
        ("--clients 4 --rivals 3", "groups of 3"),
        ("--batch 2000", "from 1 to 1024"),
        ("--count 1 --duration 1s", "--duration"),
    ] {
        let output = bench(&cluster, options).run().await.expect_code(2);
        assert!(output.stderr.contains(cause), "{}", output.stderr);
    }
}
