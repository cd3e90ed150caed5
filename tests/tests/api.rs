//! `ConsensusService` against its contract, and health, reflection and metrics beside it.

use std::fmt::Debug;

use prost::Message;
use tonic::{Code, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use yolmt_proto::v1::*;
use yolmt_tests::{Cluster, RawConnection, eventually, http_get, in_time, proposal};

const MIB: usize = 1 << 20;

#[track_caller]
fn assert_fails<T>(result: Result<T, Status>, code: Code, words: &str) {
    let Err(status) = result else { panic!("expected {code:?} with {words:?}, but it succeeded") };
    assert!(status.code() == code && status.message().contains(words), "{words:?}: {status:?}");
}

#[track_caller]
fn assert_invalid<T: Debug>(result: Result<T, Status>, words: &str) {
    assert_fails(result, Code::InvalidArgument, words);
}

fn batch(proposals: impl IntoIterator<Item = ProposeRequest>) -> ProposeBatchRequest {
    ProposeBatchRequest { proposals: proposals.into_iter().collect() }
}

fn listing(prefix: &str, page_size: u32, page_token: &str) -> ListDecisionsRequest {
    ListDecisionsRequest { prefix: prefix.into(), page_size, page_token: page_token.into() }
}

#[tokio::test]
async fn bad_input_gets_invalid_argument_naming_the_limit_and_changes_nothing() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    let mut stub = member.stub();
    let long = "é".repeat(513);
    for name in ["", &long] {
        assert_invalid(stub.propose(proposal(name, "v")).await, "1 to 1024 bytes");
        let instance = name.to_owned();
        let request = AwaitDecisionRequest { instance: instance.clone() };
        assert_invalid(stub.await_decision(request).await, "1 to 1024 bytes");
        let request = GetDecisionRequest { instance: instance.clone() };
        assert_invalid(stub.get_decision(request).await, "1 to 1024 bytes");
        let request = RetirePrefixRequest { prefix: instance };
        assert_invalid(stub.retire_prefix(request).await, "1 to 1024 bytes");
    }
    let too_long = proposal("b", vec![0; MIB + 1]);
    assert_invalid(stub.propose(too_long.clone()).await, "1 MiB");
    for bad in [too_long, proposal("", "v")] {
        assert_invalid(stub.propose_batch(batch([proposal("a", "v"), bad])).await, "proposals[1]");
    }
    let many = batch((0..1025).map(|index| proposal(&format!("n{index}"), "v")));
    assert_invalid(stub.propose_batch(many).await, "limit is 1024");
    let heavy = batch((0..5).map(|index| proposal(&format!("n{index}"), vec![0; MIB])));
    assert_fails(stub.propose_batch(heavy).await, Code::OutOfRange, "4 MiB");

    assert_invalid(stub.list_decisions(listing(&long, 0, "")).await, "1024 bytes");
    assert_invalid(stub.list_decisions(listing("", 10_001, "")).await, "10000");
    assert_invalid(stub.list_decisions(listing("", 0, "no token")).await, "page_token");
    let request = ListRetirementsRequest { page_size: 10_001, ..Default::default() };
    assert_invalid(stub.list_retirements(request).await, "10000");
    let request = WatchDecisionsRequest { prefix: long, ..Default::default() };
    assert_invalid(stub.watch_decisions(request).await, "1024 bytes");
    let request = WatchDecisionsRequest { resume_token: "no token".into(), ..Default::default() };
    assert_invalid(stub.watch_decisions(request).await, "resume_token");

    let raw = RawConnection::open(&member.client_address(), 65_535).await;
    for (method, message, code, words) in [
        ("Propose", &b"\x0a\x02\xff\xfe"[..], Code::InvalidArgument, "UTF-8"),
        ("Propose", b"\x0a\x7f", Code::InvalidArgument, "decode"),
        ("Overturn", b"", Code::Unimplemented, ""),
    ] {
        let status = RawConnection::refusal(raw.call(method, &[], message).await).await;
        assert_fails(Err::<(), _>(status), code, words);
    }

    assert_eq!(member.status().await.log_length, 0);
    assert_eq!(member.get("a").await, None);
    let selector = r#"yolmt_calls_total{method="ProposeBatch",status="INVALID_ARGUMENT"}"#;
    assert_eq!(member.metric(selector).await, 3.0);
}

#[tokio::test]
async fn input_at_the_limits_is_decided() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    assert_eq!(member.propose(&"é".repeat(512), vec![7; MIB]).await, vec![7; MIB]);
    assert_eq!(member.propose("\0", "").await, "");
    assert_eq!(member.propose("\0", "late").await, "");
    assert_eq!(member.get("\0").await.unwrap(), "");
    assert!(member.propose_batch(Vec::new()).await.is_empty());

    // Each name twice: the results keep their order, and the first value wins.
    let proposals =
        (0..1024).map(|index| proposal(&format!("n{}", index % 512), index.to_string()));
    let results = member.stub().propose_batch(batch(proposals)).await.unwrap().into_inner().results;
    assert_eq!(results.len(), 1024);
    for (index, result) in results.into_iter().enumerate() {
        let expected = Decision {
            instance: format!("n{}", index % 512),
            value: (index % 512).to_string().into(),
        };
        assert_eq!((result.decision, result.chosen), (Some(expected), index < 512));
    }

    let rivals = batch((0..4).map(|_| proposal(&"é".repeat(512), "small")));
    assert_fails(member.stub().propose_batch(rivals).await, Code::OutOfRange, "4 MiB");
}

#[tokio::test]
async fn an_expired_call_gets_deadline_exceeded_and_frees_its_waiter() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    // tonic's client would answer for the server when its own timer runs out.
    let raw = RawConnection::open(&member.client_address(), 65_535).await;
    let request = AwaitDecisionRequest { instance: "never".into() }.encode_to_vec();
    let _patient = raw.call("AwaitDecision", &[("grpc-timeout", "99999999H")], &request).await;
    for (timeout, code) in [("100m", Code::DeadlineExceeded), ("soon", Code::InvalidArgument)] {
        let call = raw.call("AwaitDecision", &[("grpc-timeout", timeout)], &request).await;
        assert_eq!(RawConnection::refusal(call).await.code(), code);
    }
    member.wait_metric("yolmt_waiters", |waiters| waiters == 1.0).await;

    let watch = raw.call("WatchDecisions", &[("grpc-timeout", "500m")], &[]).await;
    let mut body = watch.await.unwrap().into_body();
    while in_time("the watch to end", body.data()).await.is_some() {}
    let status = Status::from_header_map(&body.trailers().await.unwrap().unwrap()).unwrap();
    assert_eq!(status.code(), Code::DeadlineExceeded);
    member
        .wait_metric(r#"yolmt_calls_total{status="DEADLINE_EXCEEDED"}"#, |calls| calls == 2.0)
        .await;
}

#[tokio::test]
async fn get_never_misses_a_decision_writes_nothing_and_does_not_guess() {
    let cluster = Cluster::start(3).await;
    let mut stubs: Vec<_> = cluster.members().iter().map(|member| member.stub()).collect();
    for round in 0..60 {
        let request = GetDecisionRequest { instance: format!("n{round}") };
        let before = stubs[round % 3].get_decision(request.clone()).await.unwrap();
        assert_eq!(before.into_inner().decision, None);
        let decided = stubs[round % 3].propose(proposal(&request.instance, "v")).await.unwrap();
        let after = stubs[(round + 1 + round / 3 % 2) % 3].get_decision(request).await.unwrap();
        assert_eq!(after.into_inner().decision, decided.into_inner().decision);
    }

    // Once the members have told each other of the last decisions, reads write nothing.
    let written = async || {
        let mut bytes = 0.0;
        for member in cluster.members() {
            bytes += member.metric("yolmt_storage_written_bytes_total").await;
        }
        bytes
    };
    eventually("20 reads that write nothing", async || {
        let before = written().await;
        for _ in 0..20 {
            assert_eq!(
                cluster.member(1).get(&format!("unknown/{}", fastrand::u64(..))).await,
                None
            );
        }
        before > 0.0 && written().await == before
    })
    .await;
    assert_eq!(cluster.member(1).status().await.log_length, 60);

    cluster.member(2).kill();
    cluster.member(3).kill();
    let request = GetDecisionRequest { instance: "unknown".into() };
    assert_fails(stubs[0].get_decision(request).await, Code::Unavailable, "majority");
    assert_eq!(cluster.member(1).get("n0").await.unwrap(), "v");
}

#[tokio::test]
async fn a_listing_comes_in_name_order_and_its_pages_may_come_from_any_member() {
    let cluster = Cluster::start(3).await;
    let mut names: Vec<_> = (0..1100).map(|index| format!("a/{index}")).collect();
    names.extend(["a/", "a/\0", "a/Z", "a/é", "a/\u{10ffff}"].map(String::from));
    let neighbours = ["a", "a.", "a0"].map(String::from);
    for chunk in names.chunks(1000).chain([&neighbours[..]]) {
        cluster
            .member(1)
            .propose_batch(chunk.iter().map(|name| proposal(name, name)).collect())
            .await;
    }
    names.sort();
    for member in cluster.members() {
        eventually("every decision", async || member.decisions("").await.len() == 1108).await;
    }

    for (page_size, expected_pages) in [(0, vec![1000, 105]), (221, vec![221; 5])] {
        let (mut listed, mut pages, mut token) = (Vec::new(), Vec::new(), String::new());
        for member in cluster.members().iter().cycle() {
            let page = member.stub().list_decisions(listing("a/", page_size, &token)).await;
            let page = page.unwrap().into_inner();
            assert!(page.decisions.iter().all(|decision| decision.value == decision.instance));
            pages.push(page.decisions.len());
            listed.extend(page.decisions.into_iter().map(|decision| decision.instance));
            token = page.next_page_token;
            if token.is_empty() {
                break;
            }
            assert_invalid(
                member.stub().list_decisions(listing("b/", 0, &token)).await,
                "page_token",
            );
        }
        assert_eq!((&listed, pages), (&names, expected_pages));
    }
}

#[tokio::test]
async fn a_page_of_long_values_or_long_names_still_fits_a_response() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    for round in 0..5 {
        member.propose(&format!("values/{round}"), vec![0; MIB]).await;
        let name = |index| format!("names/{round}/{index:01000}");
        member.propose_batch((0..1000).map(|index| proposal(&name(index), "")).collect()).await;
    }
    for (prefix, count) in [("values/", 5), ("names/", 5000)] {
        let page = member.stub().list_decisions(listing(prefix, 10_000, "")).await.unwrap();
        assert!((MIB / 2..2 * MIB + 4096).contains(&page.into_inner().encoded_len()));
        assert_eq!(member.decisions(prefix).await.len(), count);
    }
}

#[tokio::test]
async fn near_the_quota_new_proposals_are_refused_while_reads_and_retirement_go_on() {
    let cluster = Cluster::builder(1).flag("--quota-bytes", "16MiB").start().await;
    let member = cluster.member(1);
    assert_eq!(member.metric("yolmt_storage_quota_bytes").await, (16 * MIB) as f64);
    member.propose("kept", "v").await;
    let mut stub = member.stub();
    let refusal = eventually("the quota to be reached", async || {
        stub.propose(proposal(&format!("old/{}", fastrand::u64(..)), vec![1; MIB])).await.err()
    })
    .await;
    assert_fails(Err::<(), _>(refusal), Code::ResourceExhausted, "--quota-bytes");
    member.wait_metric("yolmt_database_size_bytes", |bytes| bytes > (8 * MIB) as f64).await;

    assert_eq!(member.get("kept").await.unwrap(), "v");
    assert_eq!(member.propose("kept", "rival").await, "v");
    assert_eq!(member.decisions("kept").await.len(), 1);
    member.retire("old/").await;
    eventually("room again", async || stub.propose(proposal("new", "v")).await).await;
}

#[tokio::test]
async fn health_and_readyz_follow_the_majority() {
    let cluster = Cluster::builder(3).build();
    let member = cluster.member(1);
    member.start();
    member.wait_alive().await;
    let mut health = HealthClient::new(member.channel());
    let request = |service: &str| HealthCheckRequest { service: service.into() };
    let watch = health.watch(request("yolmt.v1.ConsensusService")).await;
    let mut watch = watch.unwrap().into_inner();
    let mut wait_for = async |wanted: ServingStatus| {
        while in_time("health", watch.message()).await.unwrap().unwrap().status() != wanted {}
        let mut check = async || health.check(request("")).await.unwrap().into_inner().status();
        eventually("the same from Check", async || check().await == wanted).await;
    };
    let page = async |path| http_get(&member.metrics_address(), path).await.unwrap();

    wait_for(ServingStatus::NotServing).await;
    let (code, reason) = page("/readyz").await;
    assert!(code == 503 && reason.contains("join"), "{code} {reason}");
    assert_fails(member.stub().propose(proposal("a", "b")).await, Code::Unavailable, "joining");
    assert_fails(member.stub().list_decisions(listing("", 0, "")).await, Code::Unavailable, "");

    cluster.start_all().await;
    wait_for(ServingStatus::Serving).await;

    cluster.member(2).kill();
    cluster.member(3).kill();
    wait_for(ServingStatus::NotServing).await;
    eventually("the reason", async || {
        let (code, reason) = page("/readyz").await;
        code == 503 && reason.contains("majority")
    })
    .await;
    assert_eq!((page("/healthz").await.0, page("/other").await.0), (200, 404));
}

#[tokio::test]
async fn both_versions_of_reflection_describe_the_service() {
    let cluster = Cluster::start(1).await;
    macro_rules! check {
        ($version:ident) => {{
            use tonic_reflection::pb::$version::{
                ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
                server_reflection_request::MessageRequest,
                server_reflection_response::MessageResponse as Answer,
            };
            let requests = [
                MessageRequest::ListServices(String::new()),
                MessageRequest::FileContainingSymbol("yolmt.v1.ConsensusService.Propose".into()),
            ]
            .map(|request| ServerReflectionRequest {
                message_request: Some(request),
                host: String::new(),
            });
            let mut client = ServerReflectionClient::new(cluster.member(1).channel());
            let answers = client.server_reflection_info(tokio_stream::iter(requests)).await;
            let mut answers = answers.unwrap().into_inner();
            let mut next = async || answers.message().await.unwrap().unwrap().message_response;

            let Some(Answer::ListServicesResponse(list)) = next().await else { panic!("no list") };
            for wanted in [
                "yolmt.v1.ConsensusService",
                "yolmt.v1.KeyService",
                "yolmt.v1.LockService",
                "yolmt.v1.LogService",
                "grpc.health.v1.Health",
            ] {
                assert!(list.service.iter().any(|service| service.name == wanted), "{list:?}");
            }
            let Some(Answer::FileDescriptorResponse(files)) = next().await else {
                panic!("no file")
            };
            assert!(
                String::from_utf8_lossy(&files.file_descriptor_proto[0]).contains("ProposeBatch")
            );
        }};
    }
    check!(v1);
    check!(v1alpha);
}

#[tokio::test]
async fn metrics_count_decisions_and_calls_and_name_no_instance() {
    let cluster = Cluster::start(3).await;
    let member = cluster.member(1);
    for index in 0..10 {
        member.propose(&format!("confidential/{index}"), "v").await;
    }
    cluster.member(3).kill();
    member.wait_metric(r#"yolmt_peer_suspected{peer="3"}"#, |value| value == 1.0).await;
    member.wait_metric("yolmt_decisions_total", |count| count == 10.0).await;
    member.wait_metric("yolmt_open_instances", |count| count == 0.0).await;

    let metrics = member.metrics().await;
    assert_eq!(metrics.get(r#"yolmt_calls_total{method="Propose",status="OK"}"#), Some(10.0));
    for positive in [
        "yolmt_decision_latency_seconds_count",
        "yolmt_storage_sync_seconds_count",
        "yolmt_database_size_bytes",
        r#"yolmt_peer_bytes_total{peer="2",direction="sent"}"#,
        r#"yolmt_peer_frames_total{peer="2",direction="received"}"#,
        "process_resident_memory_bytes",
    ] {
        assert!(metrics.get(positive) > Some(0.0), "{positive}");
    }
    for present in
        ["yolmt_decision_rounds_count", "yolmt_buffered_messages", "yolmt_resent_messages_total"]
    {
        assert!(metrics.get(present).is_some(), "{present}");
    }
    assert!(!metrics.text.contains("confidential"));
}
