//! What works.

use std::{collections::BTreeSet, fs, path::Path, process::Command};

use base64::{Engine, prelude::BASE64_STANDARD};
use prost::Message;
use serde_json::{Value, json};
use yolmt_proto::v1::ProposeResponse;
use yolmt_tests::{Cluster, Process, RawConnection, files_under, proposal};

use crate::curl::{VERSIONS, curl};

/// `SERVICE/METHOD` of each unary RPC that a member serves.
fn unary_calls() -> BTreeSet<String> {
    let mut calls = BTreeSet::new();
    for file in files_under(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../proto/yolmt")) {
        if file.ends_with("algorithm.proto") || file.ends_with("peer.proto") {
            continue;
        }
        let (text, mut package, mut service) = (fs::read_to_string(file).unwrap(), "", "");
        for line in text.lines().filter(|line| !line.contains("(stream ")) {
            match Vec::from_iter(line.trim().split([' ', ';', '(']))[..] {
                ["package", name, ..] => package = name,
                ["service", name, ..] => service = name,
                ["rpc", name, ..] => {
                    calls.insert(format!("{package}.{service}/{name}"));
                }
                _ => {}
            }
        }
    }
    calls
}

/// Calls in order: the method, its request, and a place in the response with what stands there.
fn script() -> Vec<(&'static str, Value, &'static str, Value)> {
    let state = json!({"name": "restored", "revision": 7, "value": "aGk="});
    let lock = json!({"lock": "l", "token": "1"});
    vec![
        ("Propose", json!({"instance": "é", "value": "aGk="}), "/chosen", json!(true)),
        ("Propose", json!({"instance": "é", "value": "aG8"}), "/chosen", json!(false)),
        (
            "ProposeBatch",
            json!({"proposals": [{"instance": "empty"}]}),
            "/results/0/decision",
            json!({"instance": "empty", "value": ""}),
        ),
        ("AwaitDecision", json!({"instance": "é"}), "/decision/value", json!("aGk=")),
        ("GetDecision", json!({"instance": "none"}), "", json!({})),
        ("ListDecisions", json!({"page_size": 1}), "/decisions/0/instance", json!("empty")),
        ("RetirePrefix", json!({"prefix": "old/"}), "", json!({})),
        ("ListRetirements", json!({"pageSize": 5}), "/prefixes", json!(["old/"])),
        ("GetStatus", json!({}), "/members/0/state", json!("MEMBER_STATE_VOTING")),
        ("PutKey", json!({"key": "k", "value": "aGk="}), "/entry/revision", json!("1")),
        // A condition of 0 is not the absence of one.
        (
            "PutKey",
            json!({"key": "k", "expectedRevision": 0}),
            "/outcome",
            json!("WRITE_OUTCOME_MISMATCH"),
        ),
        ("GetKey", json!({"key": "k"}), "/entry/value", json!("aGk=")),
        ("ListKeys", json!({}), "/entries/0/key", json!("k")),
        ("DeleteKey", json!({"key": "k"}), "/outcome", json!("WRITE_OUTCOME_APPLIED")),
        (
            "AcquireLock",
            json!({"lock": "l", "holder": "aGk=", "ttlMs": 600_000}),
            "/grant/token",
            json!("1"),
        ),
        ("RenewLock", lock.clone(), "/held", json!(true)),
        ("ReleaseLock", lock, "", json!({})),
        ("GetLock", json!({"lock": "l"}), "", json!({})),
        ("AppendLog", json!({"log": "g", "entries": ["aGk=", "aG8="]}), "/offset", json!("0")),
        ("TrimLog", json!({"log": "g", "beforeOffset": "1"}), "", json!({})),
        ("GetLog", json!({"log": "g"}), "", json!({"firstOffset": "1", "nextOffset": "2"})),
        ("ListEntries", json!({"log": "g", "offset": 1}), "/entries", json!(["aG8="])),
        (
            "RestoreState",
            json!({"kind": "KIND_KEY", "state": state}),
            "/outcome",
            json!("RESTORE_OUTCOME_IN_PLACE"),
        ),
        ("ListStates", json!({"kind": "KIND_KEY"}), "/states/1/revision", json!("7")),
        ("ListOpenInstances", json!({"prefix": "none/"}), "/openCount", json!("0")),
        ("InspectName", json!({"name": "é"}), "/inspections/0/value", json!("aGk=")),
    ]
}

#[tokio::test]
async fn every_unary_call_works_in_json_over_both_versions_and_is_counted() {
    let calls = unary_calls();
    for (version, status_line) in VERSIONS.into_iter().zip(["http/1.1 ", "http/2 "]) {
        let cluster = Cluster::start(1).await;
        let (member, mut made) = (cluster.member(1), BTreeSet::new());
        for (method, request, place, expected) in script() {
            let call = calls.iter().find(|call| call.ends_with(&format!("/{method}"))).unwrap();
            let reply = curl(member, call, request.to_string()).arg(version).run().await;
            assert_eq!(reply.ok().pointer(place), Some(&expected), "{method}: {}", reply.ok());
            assert!(reply.head.starts_with(status_line), "{}", reply.head);
            made.insert(call.clone());
        }
        assert_eq!(made, calls);
        let counted = member.metric(r#"yolmt_calls_total{status="OK"}"#).await;
        assert_eq!(counted, script().len() as f64);
        assert_eq!(member.get("é").await.unwrap(), "hi");

        let health = |body| curl(member, "grpc.health.v1.Health/Check", body).arg(version).run();
        assert_eq!(health("{}").await.ok(), json!({"status": "SERVING"}));
        health(r#"{"service":"other"}"#).await.assert_fails(404, "not_found", "");
        health("{").await.assert_fails(400, "invalid_argument", "HealthCheckRequest");
    }
}

#[tokio::test]
async fn the_largest_value_arrives_however_its_body_is_sent() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    let value = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..4)).take(1 << 20));
    let text = BASE64_STANDARD.encode(&value);
    let body = |name| format!(r#"{{"instance":"{name}","value":"{text}"}}"#);
    for request in [
        curl(member, "Propose", body("sized")),
        curl(member, "Propose", body("h2")).arg(VERSIONS[1]),
        curl(member, "Propose", body("chunks")).header("transfer-encoding: chunked"),
        curl(member, "Propose", RawConnection::compressed(body("gzip")))
            .header("content-encoding: gzip"),
        curl(member, "Propose", format!("\u{feff}{}\r\n", body("windows")))
            .content_type("Application/JSON; charset=UTF-8"),
    ] {
        assert!(request.run().await.ok()["decision"]["value"] == text);
    }
    let binary = curl(member, "Propose", proposal("binary", &value).encode_to_vec());
    let reply = binary.content_type("application/proto").run().await;
    assert_eq!(reply.header("content-type"), Some("application/proto"));
    assert!(ProposeResponse::decode(&reply.body[..]).unwrap().chosen);
    let decided = member.decisions("").await;
    assert!(decided.len() == 6 && decided.values().all(|it| *it == value));
}

#[tokio::test]
async fn the_manuals_examples_print_what_it_says() {
    let cluster = Cluster::start(1).await;
    let page = include_str!("../../../docs/http.md")
        .replace("127.0.0.1:7701", &cluster.member(1).client_address());
    let blocks = Vec::from_iter(page.split("```").skip(1).step_by(2));
    let examples = blocks
        .windows(2)
        .filter_map(|pair| Some((pair[0].strip_prefix("sh\n")?, pair[1].strip_prefix("text\n")?)));
    let (script, expected): (String, String) = examples.unzip();
    assert!(script.contains("curl"));
    let mut command = Command::new("bash");
    command.args(["-euc", &script]).env("no_proxy", "*");
    let process = Process::spawn("the examples", command);
    assert!(process.wait_exit().await.success());
    assert_eq!(process.stdout(), expected);
}
