//! Data directories of each format, committed under `tests/data`, open whole in every later release.
//!
//! They are members 1 and 2 of a cluster of three, killed with instances open.
//! `YOLMT_WRITE_FIXTURES=N` writes those of format N anew. Never do that for a format that has been
//! released.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use tonic::Code;
use yolmt_tests::{Cluster, Member, copy_directory, files_under, proposal};

/// Of each kind. Enough that every member is the first coordinator of some.
const OPEN_COUNT: usize = 6;

fn fixture(format: u32, algorithm: &str, member: &Member) -> PathBuf {
    let directory = format!("data/format-{format}/{algorithm}/member-{}", member.id());
    Path::new(env!("CARGO_MANIFEST_DIR")).join(directory)
}

fn is_to_be_written(format: u32) -> bool {
    std::env::var("YOLMT_WRITE_FIXTURES").is_ok_and(|value| value == format.to_string())
}

/// Kills the member, and copies its directory.
fn save(member: &Member, to: &Path) {
    member.kill();
    // RocksDB needs none of these, and they describe the machine that wrote them.
    for file in files_under(member.data_dir()) {
        let name = file.file_name().unwrap().to_string_lossy();
        if ["LOG", "LOCK", "OPTIONS"].iter().any(|kind| name.starts_with(kind)) {
            std::fs::remove_file(&file).unwrap();
        }
    }
    copy_directory(member.data_dir(), to);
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
        save(member, &fixture(1, algorithm, member));
    }
}

async fn opens_whole(algorithm: &str) {
    if is_to_be_written(1) {
        write_fixtures(algorithm).await;
    }
    let cluster = Cluster::builder(3).algorithm(algorithm).build();
    let stored = &cluster.members()[..2];
    let mut expected = BTreeMap::from(decisions());

    // Alone, a member can show only what its own directory holds.
    for member in stored {
        copy_directory(&fixture(1, algorithm, member), member.data_dir());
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

/// Format 2 adds keys, locks and logs. An algorithm's state is stored as in format 1, so one
/// algorithm is enough.
mod format_2 {
    use std::time::Duration;

    use yolmt_proto::v1::key_service_client::KeyServiceClient;
    use yolmt_proto::v1::log_service_client::LogServiceClient;
    use yolmt_proto::v1::{
        AcquireLockRequest, AppendLogRequest, DeleteKeyRequest, GetKeyRequest, PutKeyRequest,
        ReadLogRequest, WriteOptions, WriteOutcome,
    };
    use yolmt_tests::{RetryingClient, assert_mentions, eventually, in_time};

    use super::*;

    const ALGORITHM: &str = "indulgent";
    /// A TTL runs from when a member learns of it, so the age of the directory does not matter.
    const LONG_TTL: Duration = Duration::from_secs(3600);
    /// Longer than it takes to write the directories.
    const SHORT_TTL: Duration = Duration::from_secs(5);

    fn binary() -> Bytes {
        (0..=255).collect()
    }

    fn options(request_id: &str, fencing_token: u64) -> Option<WriteOptions> {
        Some(WriteOptions { request_id: request_id.to_owned().into(), fencing_token })
    }

    /// The value is also the request id.
    fn put(key: &str, value: &str) -> PutKeyRequest {
        let (options, value) = (options(value, 0), value.to_owned().into());
        PutKeyRequest { key: key.into(), value, options, ..Default::default() }
    }

    /// The first entry is also the request id.
    fn append(entries: &[&'static str], fencing_token: u64) -> AppendLogRequest {
        AppendLogRequest {
            log: "shared".into(),
            entries: entries.iter().copied().map(Bytes::from).collect(),
            expected_offset: None,
            options: options(entries[0], fencing_token),
        }
    }

    async fn write_closed(cluster: &Cluster) {
        let client = RetryingClient::new([cluster.member(1)]);
        // One name in all four name spaces.
        cluster.member(1).propose("shared", "decision").await;
        client.put_key(put("shared", "first")).await;
        client.put_key(put("shared", "second")).await;
        client.release_lock("shared", client.hold_lock("shared", "earlier", LONG_TTL).await).await;
        let acquire = AcquireLockRequest {
            lock: "shared".into(),
            holder: "leader".into(),
            ttl_ms: LONG_TTL.as_millis() as u32,
            value: "its address".into(),
            wait: false,
        };
        assert!(client.acquire_lock(acquire).await.acquired);
        client.append_log(append(&["a"], 0)).await;
        client.append_log(append(&["b", "c", ""], 7)).await;
        client.trim_log("shared", 2).await;

        client.put_key(PutKeyRequest { value: binary(), ..put("bïnary/\n", "binary") }).await;
        client.put_key(PutKeyRequest { options: options("7", 7), ..put("fenced", "kept") }).await;
        client.put_key(put("deleted", "gone")).await;
        let options = options("deletion", 0);
        client
            .delete_key(DeleteKeyRequest { key: "deleted".into(), options, ..Default::default() })
            .await;
        client.put_key(put("retired/key", "gone")).await;
        cluster.member(1).retire("retired/").await;
    }

    async fn write_fixtures() {
        let cluster = Cluster::builder(3).algorithm(ALGORITHM).start().await;
        let stored = &cluster.members()[..2];
        write_closed(&cluster).await;
        cluster.settled_decisions("").await;

        // Every start moves RocksDB's log into tables, so member 1 has these only in that log.
        cluster.kill_all();
        stored.iter().for_each(Member::start);
        let client = RetryingClient::new(stored);
        client.append_log(append(&["e"], 0)).await;
        client.hold_lock("expiring", "dead", SHORT_TTL).await;
        let ttl_ms = SHORT_TTL.as_millis() as u32;
        client.put_key(PutKeyRequest { ttl_ms, ..put("expiring", "soon") }).await;
        cluster.member(1).propose("last", "decision").await;
        cluster.member(2).await_decision("last").await;

        // Member 1 is left with versions that it has proposed and cannot decide.
        let (first, second) = (cluster.member(1), cluster.member(2));
        second.pause();
        for index in 0..OPEN_COUNT {
            let mut stub = KeyServiceClient::new(first.channel());
            tokio::spawn(
                async move { stub.put_key(put(&format!("open/{index}"), "stored")).await },
            );
        }
        first.wait_metric("yolmt_open_instances", |open| open == OPEN_COUNT as f64).await;
        first.propose_detached("open", "stored").await;
        stored.iter().for_each(|member| save(member, &fixture(2, ALGORITHM, member)));
    }

    async fn check_reads(member: &Member) {
        let client = RetryingClient::new([member]);
        let get = async |key: &str| client.get_key(key).await.map(|it| (it.revision, it.value));
        assert_eq!(member.get("shared").await.unwrap(), "decision");
        assert_eq!(get("shared").await, Some((2, "second".into())));
        assert_eq!(get("bïnary/\n").await, Some((1, binary())));
        assert_eq!(get("deleted").await, None);
        for index in 0..OPEN_COUNT {
            assert_eq!(get(&format!("open/{index}")).await, Some((1, "stored".into())));
        }
        let grant = client.get_lock("shared").await.unwrap();
        assert_eq!((&*grant.holder, &*grant.value), ("leader", &b"its address"[..]));
        assert_eq!(u128::from(grant.ttl_ms), LONG_TTL.as_millis());
        assert_eq!(client.read_log("shared", 2).await, ["c", "", "e"]);

        let read = ReadLogRequest { log: "shared".into(), offset: 1, follow: false };
        let trimmed = match LogServiceClient::new(member.channel()).read_log(read).await {
            Ok(stream) => stream.into_inner().message().await.unwrap_err(),
            Err(status) => status,
        };
        assert_eq!(trimmed.code(), Code::OutOfRange, "{trimmed}");
        let get = GetKeyRequest { key: "retired/key".into() };
        let retired = KeyServiceClient::new(member.channel()).get_key(get).await.unwrap_err();
        assert_eq!(retired.code(), Code::FailedPrecondition, "{retired}");
    }

    /// Receipts, tombstones, tokens and TTLs show only in what happens next.
    async fn check_writes(client: &RetryingClient) {
        assert_eq!(client.put_key(put("shared", "second")).await.entry.unwrap().revision, 2);
        assert_eq!(client.append_log(append(&["e"], 0)).await.offset, 4);
        assert_eq!(client.append_log(append(&["f"], 7)).await.offset, 5);
        assert_eq!(client.put_key(put("deleted", "again")).await.entry.unwrap().revision, 3);

        let stale = PutKeyRequest { options: options("6", 6), ..put("fenced", "stale") };
        assert_eq!(client.put_key(stale).await.outcome(), WriteOutcome::Fenced);
        assert_eq!(client.append_log(append(&["g"], 6)).await.outcome(), WriteOutcome::Fenced);
        let token = client.get_lock("shared").await.unwrap().token;
        assert!(client.renew_lock("shared", token).await);
        client.release_lock("shared", token).await;
        assert!(client.hold_lock("shared", "next", LONG_TTL).await > token);

        eventually("the key to expire", async || client.get_key("expiring").await.is_none()).await;
        assert_eq!(client.put_key(put("expiring", "again")).await.entry.unwrap().revision, 3);
        client.hold_lock("expiring", "next", LONG_TTL).await;
    }

    #[tokio::test]
    async fn opens_whole() {
        if is_to_be_written(2) {
            write_fixtures().await;
        }
        let cluster = Cluster::builder(3).algorithm(ALGORITHM).build();
        for member in &cluster.members()[..2] {
            copy_directory(&fixture(2, ALGORITHM, member), member.data_dir());
        }
        // They finish the open instances, and an empty member 3 copies their logs.
        cluster.start_all().await;
        let decisions = cluster.settled_decisions("").await;
        assert_eq!(Vec::from_iter(decisions.into_keys()), ["last", "open", "shared"]);
        for member in cluster.members() {
            check_reads(member).await;
        }
        check_writes(&RetryingClient::new(cluster.members())).await;
    }

    /// A member that is down may have gone back to a release that cannot read format 2.
    #[tokio::test]
    async fn begins_only_with_word_from_every_member() {
        let cluster = Cluster::start(3).await;
        let majority = &cluster.members()[..2];
        let restart_without_member_3 = async || {
            cluster.kill_all();
            majority.iter().for_each(Member::start);
            for member in majority {
                member.wait_ready().await;
            }
        };
        restart_without_member_3().await;
        for member in majority {
            let mut stub = KeyServiceClient::new(member.channel());
            let refused = in_time("the refusal", stub.put_key(put("key", "early"))).await;
            let refused = refused.unwrap_err();
            assert_eq!(refused.code(), Code::Unavailable, "{refused}");
            assert_mentions(refused.message(), &["member 3"]);
        }

        cluster.start_all().await;
        let client = RetryingClient::new([cluster.member(1)]);
        assert_eq!(client.put_key(put("key", "first")).await.entry.unwrap().revision, 1);
        restart_without_member_3().await;
        for (revision, member) in (2..).zip(majority) {
            let request = put("key", &input_of(member));
            let response = RetryingClient::new([member]).put_key(request).await;
            assert_eq!(response.entry.unwrap().revision, revision);
        }
    }
}
