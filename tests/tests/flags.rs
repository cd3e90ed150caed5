//! Starting and stopping `yolmt serve`: its options, its errors and its logs.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use tonic::Code;
use yolmt_proto::v1::{AwaitDecisionRequest, WatchDecisionsRequest};
use yolmt_tests::{Cluster, Member, PortBlock, Process, eventually, proposal, stub, yolmt};

/// Runs the member with more arguments, and expects one line that holds every one of `words`.
async fn assert_refused(member: &Member, extra: &[&str], code: i32, words: &[&str]) {
    let mut command = member.command();
    command.args(extra);
    let process = Process::spawn(format!("serve {extra:?}"), command);
    let status = process.wait_exit().await;
    let log = process.log();
    assert_eq!((status.code(), log.lines().count()), (Some(code), 1), "{extra:?}: {log}");
    assert!(words.iter().all(|word| log.contains(word)), "{words:?} is not in: {log}");
}

#[tokio::test]
async fn a_bad_flag_gets_one_line_that_names_the_cause_and_leaves_no_directory() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    let cases: &[(&str, &str, i32, &[&str])] = &[
        ("--id", "4", 1, &["--id 4", "not a member"]),
        ("--id", "0", 1, &["--id 0", "not a member"]),
        ("--id", "one", 2, &["--id"]),
        ("--members", "1=127.0.0.1:1,2=127.0.0.1:1", 1, &["127.0.0.1:1", "repeated"]),
        ("--members", "1=127.0.0.1:1,1=127.0.0.1:2", 1, &["id 1", "repeated"]),
        ("--members", "1=127.0.0.1:1,3=127.0.0.1:2", 1, &["member 2 is missing"]),
        ("--members", "1=127.0.0.1", 1, &["--members", "port is missing"]),
        ("--members", "1=a\nb:1", 1, &["--members", "a\\nb"]),
        ("--listen", &taken, 1, &["--listen", &taken, "in use"]),
        ("--peer-listen", &taken, 1, &["--peer-listen", &taken, "in use"]),
        ("--metrics-listen", &taken, 1, &["--metrics-listen", &taken, "in use"]),
        ("--listen", "7701", 1, &["--listen", "HOST:PORT"]),
        ("--listen", "0.0.0.0:0", 1, &["--listen", "--insecure"]),
        ("--peer-listen", "0.0.0.0:0", 1, &["--peer-listen", "--insecure"]),
        ("--cluster", "two words", 1, &["--cluster"]),
        ("--pacing", "fast", 2, &["eager", "lockstep"]),
        ("--algorithm", "raft", 2, &["indulgent", "chandra-toueg"]),
        ("--algorithm-endpoint", "ftp://a", 1, &["--algorithm-endpoint"]),
        ("--algorithm-endpoint", "https://localhost:1", 1, &["--algorithm-ca"]),
        ("--tick-interval", "10", 2, &["--tick-interval", "10ms"]),
        ("--max-open-bytes", "lots", 2, &["--max-open-bytes", "64MiB"]),
        ("--max-calls", "0", 2, &["--max-calls"]),
        ("--max-buffered-bytes", "1MiB", 1, &["--max-buffered-bytes", "8MiB"]),
        ("--tls-cert", "a.crt", 1, &["--tls-cert needs --tls-key"]),
        ("--client-ca", "ca.crt", 1, &["--client-ca needs --tls-cert"]),
        ("--peer-ca", "ca.crt", 1, &["--peer-ca needs --peer-cert"]),
        ("--auth-file", "no-such-file", 1, &["--auth-file", "no-such-file", "No such file"]),
    ];
    for (flag, value, code, words) in cases {
        let cluster = Cluster::builder(3).flag(flag, value).build();
        assert_refused(cluster.member(1), &[], *code, words).await;
        assert!(!cluster.member(1).data_dir().exists(), "{flag} {value} made the directory");
    }

    let cluster = Cluster::builder(3).build();
    cluster.member(1).remove_flag("--id");
    assert_refused(cluster.member(1), &[], 1, &["--id is missing"]).await;
    assert_refused(cluster.member(1), &["--id-from-hostname", "yolmt"], 1, &["ordinal"]).await;
    assert_refused(cluster.member(1), &["--id-from-hostname", "yolmt-3"], 1, &["id 4"]).await;
}

#[tokio::test]
async fn a_directory_that_is_locked_or_is_another_members_is_refused() {
    let cluster = Cluster::start(3).await;
    let (owner, other) = (cluster.member(2), cluster.member(3));
    other.kill();
    other.set_flag("--data-dir", owner.data_dir());
    assert_refused(other, &[], 1, &["locked"]).await;
    owner.kill();
    assert_refused(other, &[], 1, &["member 2", "--id is 3"]).await;
}

#[tokio::test]
async fn members_may_be_spaced_and_be_host_names_or_ipv6_addresses() {
    let ports = PortBlock::reserve();
    // Containers often have no IPv6. The mapped form is still parsed, bound and dialled as IPv6.
    let ipv6 = if TcpListener::bind("[::1]:0").is_ok() { "::1" } else { "::ffff:127.0.0.1" };
    let [a, b, c] = [0, 1, 2].map(|index| ports.port(index));
    let members = format!(" 3=127.0.0.1:{c} , 1 = localhost:{a},2=[{ipv6}]:{b}, ");
    let cluster = Cluster::builder(3)
        .flag("--members", members)
        .each(|member| member.remove_flag("--peer-listen"))
        .start()
        .await;
    assert_eq!(cluster.member(1).propose("a", "first").await, "first");
    assert_eq!(cluster.member(2).propose("a", "second").await, "first");
}

#[tokio::test]
async fn a_pod_is_configured_by_its_environment_and_its_name() {
    let cluster = Cluster::builder(3)
        .env("YOLMT_CLUSTER", "blue")
        .env("YOLMT_PACING", "lockstep")
        .env("YOLMT_QUOTA_BYTES", "1Gi")
        .env("YOLMT_INSECURE", "1")
        .env("YOLMT_THREADS", "2")
        .each(|member| {
            member.remove_flag("--id");
            member.set_env("YOLMT_ID_FROM_HOSTNAME", format!("my-yolmt-{}", member.id() - 1));
        })
        .start()
        .await;
    let status = cluster.member(3).status().await;
    assert_eq!((status.member_id, &*status.cluster, &*status.pacing), (3, "blue", "lockstep"));
    assert_eq!(status.quota_bytes, 1 << 30);
    assert_eq!(cluster.member(3).propose("a", "b").await, "b");
}

#[tokio::test]
async fn with_no_members_it_is_a_cluster_of_one_in_the_working_directory() {
    let directory = tempfile::tempdir().unwrap();
    let mut command = yolmt();
    command.current_dir(&directory).args(["serve", "--log-format", "json"]);
    for port in ["--listen", "--peer-listen", "--metrics-listen"] {
        command.args([port, "127.0.0.1:0"]);
    }
    let process = Process::spawn("serve", command);
    let address = eventually("the real port to be logged", async || {
        let log = process.stderr();
        let mut events = log.lines().flat_map(serde_json::from_str::<serde_json::Value>);
        events.find_map(|event| event["clients"].as_str().map(str::to_owned))
    })
    .await;
    let response =
        eventually("a decision", async || stub(&address).propose(proposal("a", "b")).await);
    assert!(response.await.into_inner().chosen);
    assert!(directory.path().join("yolmt-data").is_dir());

    process.signal(Signal::SIGINT);
    assert_eq!(process.wait_exit().await.code(), Some(0));
}

#[tokio::test]
async fn on_sigterm_waiters_get_unavailable_and_the_member_exits_0_within_5_seconds() {
    let cluster = Cluster::start(3).await;
    let member = cluster.member(1);
    let mut stub = member.stub();
    let mut watch =
        stub.watch_decisions(WatchDecisionsRequest::default()).await.unwrap().into_inner();
    assert!(watch.message().await.unwrap().unwrap().caught_up);
    let waiters: Vec<_> = (0..100)
        .map(|index| {
            let (mut stub, instance) = (stub.clone(), format!("never/{index}"));
            tokio::spawn(
                async move { stub.await_decision(AwaitDecisionRequest { instance }).await },
            )
        })
        .collect();
    member.wait_metric("yolmt_waiters", |waiters| waiters == 100.0).await;
    let _silent = [member.client_address(), member.peer_address(), member.metrics_address()]
        .map(|address| std::net::TcpStream::connect(address).unwrap());

    let signalled = Instant::now();
    assert_eq!(member.terminate().await.code(), Some(0));
    assert!(signalled.elapsed() < Duration::from_secs(5), "took {:?}", signalled.elapsed());
    let mut statuses = vec![watch.message().await.unwrap_err()];
    for waiter in waiters {
        statuses.push(waiter.await.unwrap().unwrap_err());
    }
    for status in statuses {
        assert_eq!(status.code(), Code::Unavailable, "{status}");
        assert!(std::error::Error::source(&status).is_none(), "not the member's word: {status:?}");
    }
}

#[tokio::test]
async fn logs_hold_no_values_and_no_control_characters() {
    for format in ["text", "json"] {
        let cluster = Cluster::builder(3)
            .flag("--log-format", format)
            .flag("--log-level", "trace")
            .start()
            .await;
        let member = cluster.member(1);
        let prefix = "odd\nFORGED \x1b[2J\r\u{9b}\u{202e}/";
        member.propose(&format!("{prefix}a"), "classified").await;
        member.retire(prefix).await;
        member.wait_log("FORGED").await;
        member.stub().propose(proposal(&format!("{prefix}b"), "classified")).await.unwrap_err();

        for member in cluster.members() {
            assert!(!member.metrics().await.text.contains("FORGED"));
            member.terminate().await;
            assert_eq!(member.process().stdout(), "");
            for line in member.log().split_terminator('\n') {
                // As text, or as the list of numbers that `Debug` makes of bytes.
                assert!(!line.contains("classified") && !line.contains("99, 108, 97"), "{line}");
                assert!(!line.chars().any(|c| c.is_control() || c == '\u{202e}'), "{line:?}");
                assert!(!line.starts_with("FORGED"));
                if format == "json" {
                    let event: serde_json::Value = serde_json::from_str(line).expect(line);
                    assert!(event["level"].is_string() && event["message"].is_string(), "{line}");
                }
            }
        }
    }
}

#[tokio::test]
async fn with_json_logs_a_fatal_error_is_json_too() {
    let cluster = Cluster::builder(1).flag("--log-format", "json").flag("--id", "2").build();
    assert_refused(cluster.member(1), &[], 1, &[r#""level":"ERROR""#, "not a member"]).await;
}
