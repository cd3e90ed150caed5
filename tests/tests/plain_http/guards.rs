//! What is refused.

use std::fs;

use yolmt_tests::{Authority, Cluster, RawConnection, eventually};

use crate::curl::{Curl, VERSIONS, curl};

const PROPOSAL: &str = r#"{"instance":"a","value":"aGk="}"#;

#[tokio::test]
async fn a_mistake_gets_its_cause_and_decides_nothing() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    for version in VERSIONS {
        for (body, cause) in [
            (&br#"{"instance":"a","vaule":"aGk="}"#[..], "vaule"),
            (br#"{"instance":"a","value":"hi!"}"#, "base64"),
            (br#"{"instance":"a","value":7}"#, "column"),
            (br#"{"instance":"a"} {"instance":"b"}"#, "trailing"),
            (br#"{"instance":"a""#, "EOF"),
            (b"{\"instance\":\"\xff\"}", "unicode"),
            (b"[]", "ProposeRequest"),
            (b"", "0 bytes long"),
        ] {
            let reply = curl(member, "Propose", body).arg(version).run().await;
            reply.assert_fails(400, "invalid_argument", cause);
        }
        for (header, status, code, cause) in [
            ("connect-protocol-version: 2", 400, "invalid_argument", "must be 1"),
            ("connect-timeout-ms: 1s", 400, "invalid_argument", "milliseconds"),
            ("content-encoding: gzip", 400, "invalid_argument", "not gzip"),
            ("content-encoding: br", 501, "unimplemented", "use gzip"),
            ("yolmt-cluster-id: 0123", 400, "failed_precondition", "belongs to cluster"),
        ] {
            let reply = curl(member, "Propose", PROPOSAL).arg(version).header(header).run().await;
            reply.assert_fails(status, code, cause);
            let is_encoded = header.starts_with("content-encoding");
            assert_eq!(reply.header("accept-encoding"), is_encoded.then_some("gzip, identity"));
        }
        let call = |call| curl(member, call, "{}").arg(version).run();
        call("propose").await.assert_fails(404, "unimplemented", "no call is at");
        call("yolmt.peer.v1.PeerService/Link").await.assert_fails(404, "unimplemented", "");
        call("WatchDecisions").await.assert_fails(501, "unimplemented", "needs gRPC");
    }
    assert_eq!(member.status().await.log_length, 0);
}

#[tokio::test]
async fn nothing_that_a_web_page_can_send_has_an_effect() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    let own_origin = format!("origin: http://{}", member.client_address());
    for version in VERSIONS {
        let propose = || curl(member, "Propose", PROPOSAL).arg(version);
        // These need no preflight.
        for content_type in [
            "",
            "text/plain",
            "text/plain; application/json",
            "application/x-www-form-urlencoded",
            "multipart/form-data; boundary=application/json",
        ] {
            let reply = propose().content_type(content_type).run().await;
            reply.assert_fails(415, "invalid_argument", "application/json");
        }
        for method in ["GET", "OPTIONS", "PUT"] {
            let request = propose().arg("--request").arg(method).header("origin: http://a.test");
            let reply = request.header("access-control-request-method: POST").run().await;
            reply.assert_fails(405, "unimplemented", "POST");
            assert!(
                reply.header("allow") == Some("post") && !reply.head.contains("access-control")
            );
        }
        // After DNS rebinding, the browser takes the member for the page's own server.
        let rebound = propose().header("host: a.test:7701").header("origin: http://a.test:7701");
        rebound.run().await.assert_fails(403, "permission_denied", "web pages");
        for header in ["origin: null", &own_origin, "sec-fetch-site: same-origin"] {
            let reply = propose().header(header).run().await;
            reply.assert_fails(403, "permission_denied", "web pages");
        }
    }
    let grpc = curl(member, "Propose", b"\0\0\0\0\x03\x0a\x01a").content_type("application/grpc");
    grpc.run().await.assert_fails(505, "unimplemented", "HTTP/2");
    assert_eq!(member.status().await.log_length, 0);
}

#[tokio::test]
async fn tls_tokens_certificates_and_prefixes_count_as_in_grpc() {
    let (cluster, ca) = (Cluster::builder(1).build(), Authority::new("ours"));
    let (member, files) = (cluster.member(1), cluster.scratch());
    let (certificate, key) = ca.issue(&cluster.host().ip().to_string()).write(files, "server");
    let (own_certificate, own_key) = ca.issue("worker.test").write(files, "worker");
    let roles = "token read viewer\ntoken admin team prefix=b/\ncertificate propose worker.test";
    for (flag, name, text) in [("--client-ca", "ca", &*ca.pem), ("--auth-file", "auth", roles)] {
        fs::write(files.join(name), text).unwrap();
        member.set_flag(flag, files.join(name));
    }
    member.set_flag("--tls-cert", certificate);
    member.set_flag("--tls-key", key);
    cluster.start_all().await;

    let url = format!("https://{}/yolmt.v1.ConsensusService/Propose", member.client_address());
    for (version, status_line) in [("--http1.1", "http/1.1 "), ("--http2", "http/2 ")] {
        let propose =
            || Curl::new(&url, PROPOSAL).arg(version).arg("--cacert").arg(files.join("ca"));
        for (token, status, code, cause) in [
            ("", 401, "unauthenticated", "needs a bearer token"),
            ("Bearer guess", 401, "unauthenticated", "does not know"),
            ("Bearer viewer", 403, "permission_denied", "propose role"),
            ("Bearer team", 403, "permission_denied", "prefix"),
        ] {
            let request = propose().header(&format!("authorization:{token}"));
            let reply = request.run().await;
            reply.assert_fails(status, code, cause);
            assert_eq!(reply.header("yolmt-cluster-id"), None);
        }
        let worker = propose().arg("--cert").arg(&own_certificate).arg("--key").arg(&own_key);
        let reply = worker.run().await;
        assert!(reply.ok()["chosen"] == true && reply.head.starts_with(status_line));
        assert_eq!(reply.header("yolmt-cluster-id").unwrap().len(), 32);
    }
    assert_eq!(member.metric(r#"yolmt_calls_total{status="UNAUTHENTICATED"}"#).await, 4.0);
}

#[tokio::test]
async fn a_wait_counts_against_the_limits_until_its_deadline_or_its_client_leaves() {
    let cluster = Cluster::builder(1).flag("--max-calls", "1").start().await;
    let member = cluster.member(1);
    for version in VERSIONS {
        let wait = || curl(member, "AwaitDecision", r#"{"instance":"never"}"#).arg(version);
        let refused = async {
            member.wait_metric("yolmt_waiters", |waiters| waiters == 1.0).await;
            wait().run().await.assert_fails(429, "resource_exhausted", "--max-calls");
            curl(member, "grpc.health.v1.Health/Check", "").arg(version).run().await.ok();
        };
        tokio::select! {
            reply = wait().run() => panic!("{reply:?}"),
            () = refused => {}
        }
        member.wait_metric("yolmt_waiters", |waiters| waiters == 0.0).await;
        let reply = wait().header("connect-timeout-ms: 50").run().await;
        reply.assert_fails(504, "deadline_exceeded", "deadline");
        member.wait_metric("yolmt_waiters", |waiters| waiters == 0.0).await;
    }
}

#[tokio::test]
async fn a_body_that_is_or_becomes_too_large_is_refused_in_bounded_memory() {
    let cluster = Cluster::builder(1).flag("--max-buffered-bytes", "8MiB").start().await;
    let member = cluster.member(1);
    let before = member.peak_rss_bytes();
    let blank = vec![b' '; (6 << 20) + 1];
    for request in [
        curl(member, "Propose", &blank).header("expect:"),
        curl(member, "Propose", &blank).header("transfer-encoding: chunked"),
        curl(member, "Propose", &blank).arg(VERSIONS[1]),
        // A GiB.
        curl(member, "Propose", RawConnection::compressed(&blank[..1 << 20]).repeat(1024))
            .header("content-encoding: gzip"),
    ] {
        request.run().await.assert_fails(400, "out_of_range", "limit of 6291456 bytes");
    }
    let long = format!(r#"{{"instance":"a","value":"{}"}}"#, "A".repeat(5_600_000));
    curl(member, "Propose", long).run().await.assert_fails(400, "out_of_range", "4 MiB");
    let crowded = format!(r#"{{"proposals":[{}{{}}]}}"#, "{},".repeat(2_000_000));
    let reply = curl(member, "ProposeBatch", crowded).run().await;
    reply.assert_fails(400, "invalid_argument", "32768 values");
    let health = curl(member, "grpc.health.v1.Health/Check", &blank[..5000]).run().await;
    health.assert_fails(400, "out_of_range", "limit of 4096 bytes");

    let grown_mib = (member.peak_rss_bytes() - before) >> 20;
    println!("the member's peak grew by {grown_mib} MiB");
    assert!(grown_mib < 100);
    curl(member, "Propose", PROPOSAL).run().await.ok();
}

#[tokio::test]
async fn a_member_without_a_majority_says_so_and_closes_the_connection() {
    let cluster = Cluster::start(2).await;
    let member = cluster.member(1);
    cluster.member(2).kill();
    // On a stalled machine, the answer can come before the decision to close.
    eventually("an answer that ends its connection", async || {
        let reply = curl(member, "Propose", PROPOSAL).run().await;
        reply.assert_fails(503, "unavailable", "cannot reach a majority");
        assert_eq!(reply.header("yolmt-no-majority"), Some("true"));
        reply.header("connection") == Some("close")
    })
    .await;
}
