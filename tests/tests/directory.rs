//! A data directory that is taken away from its member, or that reaches its quota.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::Value;
use tonic::Code;
use yolmt_proto::v1::ProposeRequest;
use yolmt_tests::{
    Cluster, Member, assert_mentions, copy_directory, eventually, files_named, files_under,
    is_unavailable, proposal,
};

fn delete_files(directory: &Path, part: &str) {
    let files = files_named(directory, part);
    assert!(!files.is_empty());
    files.iter().for_each(|file| fs::remove_file(file).unwrap());
}

/// A way to lose a directory, and words of the error that it must cause.
type Loss = (fn(&Path), &'static str);

/// These take the log that the member writes to.
const LOSSES: [Loss; 5] = [
    (|it| fs::remove_dir_all(it).unwrap(), "deleted"),
    (|it| fs::rename(it, it.with_extension("old")).unwrap(), "deleted or moved"),
    (|it| files_under(it).iter().for_each(|file| fs::remove_file(file).unwrap()), "deleted"),
    (|it| delete_files(it, ".log"), ".log file was deleted"),
    (
        |it| {
            copy_directory(it, &it.with_extension("new"));
            fs::rename(it, it.with_extension("old")).unwrap();
            fs::rename(it.with_extension("new"), it).unwrap();
        },
        "while the member ran",
    ),
];

/// A member with data in its tables and in its log.
async fn used_member() -> Cluster {
    let cluster = Cluster::start(1).await;
    cluster.member(1).propose("in a table", "x").await;
    cluster.kill_all();
    cluster.start_all().await;
    cluster.member(1).propose("in the log", "x").await;
    cluster
}

async fn assert_stops(member: &Member, cause: &str) {
    let began = Instant::now();
    let error = member.wait_fatal().await;
    let elapsed = began.elapsed();
    println!("stopped after {elapsed:?}");
    assert_mentions(&error, &[member.data_dir().to_str().unwrap(), cause]);
    assert!(elapsed < Duration::from_secs(1), "it took {elapsed:?}");
}

#[tokio::test]
async fn an_idle_member_stops_within_a_second_of_losing_its_files() {
    let others: [Loss; 3] = [
        (|it| delete_files(it, ".sst"), ".sst was deleted"),
        (|it| delete_files(it, "MANIFEST"), "MANIFEST file was deleted"),
        (|it| delete_files(it, "CURRENT"), "CURRENT"),
    ];
    for (lose, cause) in LOSSES.into_iter().chain(others) {
        let cluster = used_member().await;
        lose(cluster.member(1).data_dir());
        assert_stops(cluster.member(1), cause).await;
    }
}

#[tokio::test]
async fn nothing_is_acknowledged_after_the_directory_is_lost() {
    for (index, (lose, cause)) in LOSSES.into_iter().enumerate() {
        let cluster = used_member().await;
        let (member, mut stub) = (cluster.member(1), cluster.member(1).stub());
        stub.propose(proposal("connected", "x")).await.unwrap();
        lose(member.data_dir());
        let request = ProposeRequest { detach: index % 2 == 1, ..proposal("forgotten", "x") };
        let (answer, ()) = tokio::join!(stub.propose(request), assert_stops(member, cause));
        assert!(answer.as_ref().is_err_and(is_unavailable), "{answer:?}");
    }
}

async fn problems(member: &Member) -> String {
    let status: Value = member.cli(["status", "--json"]).run().await.stdout.parse().unwrap();
    status["problems"].to_string()
}

/// Fills member 1's quota with open instances, while the others are down.
async fn fill_during_an_outage(quota_mebibytes: usize) -> Cluster {
    let quota = format!("{quota_mebibytes}MiB");
    let cluster = Cluster::builder(3).flag("--quota-bytes", quota).start().await;
    cluster.member(2).kill();
    cluster.member(3).kill();
    let (member, mut value) = (cluster.member(1), vec![0; 1 << 20]);
    fastrand::fill(&mut value);
    for index in 0..quota_mebibytes * 59 / 64 + 1 {
        let request = ProposeRequest { detach: true, ..proposal(&format!("old/{index}"), &value) };
        if let Err(status) = member.stub().propose(request).await {
            assert_eq!(status.code(), Code::ResourceExhausted, "{status}");
        }
    }
    cluster
}

async fn wait_for_room(cluster: &Cluster) {
    for member in cluster.members() {
        let name = format!("new/{}", member.id());
        eventually("room", async || member.stub().propose(proposal(&name, "x")).await).await;
        eventually("no problem", async || problems(member).await == "[]").await;
    }
}

#[tokio::test]
async fn a_quota_that_an_outage_has_filled_is_reported_and_comes_back() {
    let cluster = fill_during_an_outage(64).await;
    let member = cluster.member(1);
    let reported = eventually("the quota to be reported", async || {
        Some(problems(member).await).filter(|problems| problems.contains("quota"))
    });
    assert_mentions(&reported.await, &["member 1 refuses new proposals", "64.00 MiB"]);

    cluster.start_all().await;
    member.wait_metric("yolmt_open_instances", |open| open == 0.0).await;
    member.retire("old/").await;
    wait_for_room(&cluster).await;
}

/// Here nothing is swept: the instances are closed undecided, and only their records are garbage.
#[tokio::test]
async fn the_space_of_dropped_instances_comes_back_after_a_restart() {
    let cluster = fill_during_an_outage(16).await;
    let member = cluster.member(1);
    member.kill();
    cluster.member(2).start();
    cluster.member(3).start();
    cluster.member(2).retire("old/").await;
    member.set_flag("--quota-bytes", "1GiB");
    member.start();
    member.wait_metric("yolmt_retired_prefixes", |count| count == 1.0).await;
    assert!(member.terminate().await.success());

    member.set_flag("--quota-bytes", "16MiB");
    cluster.start_all().await;
    member.wait_metric("yolmt_database_size_bytes", |bytes| bytes < f64::from(4 << 20)).await;
    wait_for_room(&cluster).await;
}
