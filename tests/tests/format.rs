//! Data directories of format 1, committed under `tests/data`, open whole in every later release.
//!
//! For each algorithm they are members 1 and 2 of a cluster of three, killed with instances open.
//! `YOLMT_WRITE_FIXTURES=1` writes them anew. Never do that for a format that has been released.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use tonic::Code;
use yolmt_tests::{Cluster, Member, copy_directory, files_under, proposal};

/// Of each kind. Enough that every member is the first coordinator of some.
const OPEN_COUNT: usize = 6;

fn fixture(algorithm: &str, member: &Member) -> PathBuf {
    let directory = format!("data/format-1/{algorithm}/member-{}", member.id());
    Path::new(env!("CARGO_MANIFEST_DIR")).join(directory)
}

/// Member 1 has the first three in RocksDB's tables, and the last only in its log.
fn decisions() -> [(String, Bytes); 4] {
    [
        ("jobs/81".into(), "worker-a".into()),
        ("empty".into(), Bytes::new()),
        ("bïnary/\n".into(), (0..=255).collect()),
        ("term/12".into(), "node-c".into()),
    ]
}

fn input_of(member: &Member) -> String {
    format!("from member {}", member.id())
}

async fn write_fixtures(algorithm: &str) {
    let cluster = Cluster::builder(3).algorithm(algorithm).start().await;
    let first = cluster.member(1);
    let [in_tables @ .., in_log] = decisions();
    for (name, value) in in_tables {
        first.propose(&name, value).await;
    }
    first.propose("jobs/2025/1", "retired").await;
    first.retire("jobs/2025/").await;
    cluster.settled_decisions("").await;

    // Every start moves the log into tables.
    cluster.kill_all();
    for member in &cluster.members()[..2] {
        member.start();
        member.wait_alive().await;
    }
    first.propose(&in_log.0, in_log.1).await;
    for member in &cluster.members()[..2] {
        member.wait_metric("yolmt_decisions_total", |stored| stored == 1.0).await;
    }

    // Each stores proposals while it is alone.
    cluster.member(2).kill();
    for member in &cluster.members()[..2] {
        if !member.is_running() {
            member.start();
        }
        // Steps begin after the start-up grace, and they are what fills states and buffers.
        member.wait_log("cannot reach a majority").await;
        for index in 0..OPEN_COUNT {
            for name in [format!("open/{}/{index}", member.id()), format!("contested/{index}")] {
                assert_eq!(member.propose_detached(&name, input_of(member)).await, None);
            }
        }
        member.wait_metric("yolmt_buffered_messages", |buffered| buffered > 0.0).await;
        member.kill();

        // RocksDB needs none of these, and they describe the machine that wrote them.
        for file in files_under(member.data_dir()) {
            let name = file.file_name().unwrap().to_string_lossy();
            if ["LOG", "LOCK", "OPTIONS"].iter().any(|kind| name.starts_with(kind)) {
                std::fs::remove_file(&file).unwrap();
            }
        }
        copy_directory(member.data_dir(), &fixture(algorithm, member));
    }
}

async fn opens_whole(algorithm: &str) {
    if std::env::var("YOLMT_WRITE_FIXTURES").is_ok_and(|value| value == "1") {
        write_fixtures(algorithm).await;
    }
    let cluster = Cluster::builder(3).algorithm(algorithm).build();
    let stored = &cluster.members()[..2];
    let mut expected = BTreeMap::from(decisions());

    // Alone, a member can show only what its own directory holds.
    for member in stored {
        copy_directory(&fixture(algorithm, member), member.data_dir());
        member.start();
        assert_eq!(member.decisions("").await, expected);
        assert_eq!(member.retirements().await, ["jobs/2025/"]);
        member.wait_metric("yolmt_open_instances", |open| open == 2.0 * OPEN_COUNT as f64).await;
        let retired = member.stub().propose(proposal("jobs/2025/1", "again")).await.unwrap_err();
        assert_eq!(retired.code(), Code::FailedPrecondition, "{retired}");
        member.kill();
    }

    // Together they finish the open instances, and an empty member 3 copies their logs.
    cluster.start_all().await;
    let decided = cluster.settled_decisions("").await;
    for index in 0..OPEN_COUNT {
        for member in stored {
            expected.insert(format!("open/{}/{index}", member.id()), input_of(member).into());
        }
        let name = format!("contested/{index}");
        let winner = decided[&name].clone();
        assert!(stored.iter().any(|member| winner == input_of(member)), "{name}: {winner:?}");
        expected.insert(name, winner);
    }
    assert_eq!(decided, expected);
    assert_eq!(cluster.member(3).retirements().await, ["jobs/2025/"]);
}

#[tokio::test]
async fn format_1_with_indulgent_opens_whole() {
    opens_whole("indulgent").await;
}

#[tokio::test]
async fn format_1_with_chandra_toueg_opens_whole() {
    opens_whole("chandra-toueg").await;
}
