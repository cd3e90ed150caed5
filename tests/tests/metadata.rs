//! What a gRPC request's head may say: its method, content type, encoding and cluster.

use bytes::{BufMut, Bytes};
use prost::Message;
use tonic::{Code, Request, Status, codec::CompressionEncoding::Gzip, metadata::MetadataMap};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use yolmt_proto::v1::{key_service_client::KeyServiceClient, *};
use yolmt_tests::{Cluster, RawConnection, assert_mentions, in_time, proposal};

const MIB: usize = 1 << 20;

fn flagged(flag: u8, message: &[u8]) -> Bytes {
    let mut bytes = vec![flag];
    bytes.put(&RawConnection::framed(message)[1..]);
    bytes.into()
}

/// The head of the response to a call with this body.
async fn send(raw: &RawConnection, method: &str, encoding: &str, body: Bytes) -> http::HeaderMap {
    let (response, mut stream) = raw.begin(method, &[("grpc-encoding", encoding)]).await;
    stream.send_data(body, true).unwrap();
    in_time("a response", response).await.unwrap().into_parts().0.headers
}

#[track_caller]
fn assert_refused(head: &http::HeaderMap, code: Code, words: &str) {
    let status = Status::from_header_map(head).expect("the call was not refused");
    assert_eq!(status.code(), code, "{status}");
    assert_mentions(status.message(), &[words]);
}

#[tokio::test]
async fn only_a_post_with_grpcs_content_type_is_a_grpc_call() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    let raw = RawConnection::open(&member.client_address(), 65_535).await;
    for (method, content_type, status) in [
        ("GET", "text/plain", 405),
        ("GET", "application/grpc", 405),
        ("PUT", "application/grpc", 405),
        ("POST", "text/plain", 415),
        ("POST", "application/grpc+json", 415),
        ("POST", "application/grpc-web", 415),
        ("POST", "application/grpc+proto", 200),
        ("POST", "application/grpc; charset=utf-8", 200),
    ] {
        let name = format!("{method} {content_type}");
        for path in ["grpc.health.v1.Health/Check", "yolmt.v1.ConsensusService/Propose"] {
            // A gRPC-Web proxy passes the origin on.
            let request = http::Request::builder()
                .method(method)
                .uri(format!("http://yolmt/{path}"))
                .header("content-type", content_type)
                .header("origin", "https://a.test");
            let (response, mut body) = raw.begin_any(request).await;
            let message = RawConnection::framed(&proposal(&name, "v").encode_to_vec());
            let _may_be_refused_already = body.send_data(message, true);
            assert_eq!(response.await.unwrap().status(), status, "{name} {path}");
        }
        assert_eq!(member.get(&name).await.is_some(), status == 200, "{name}");
    }
}

#[tokio::test]
async fn gzip_is_accepted_and_another_encoding_is_told_what_is() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    let mut stub = member.stub().send_compressed(Gzip);
    for size in [0, 100, MIB] {
        let response = stub.propose(proposal(&size.to_string(), vec![7; size])).await.unwrap();
        assert!(response.into_inner().decision.unwrap().value == vec![7; size]);
    }
    stub.get_status(GetStatusRequest {}).await.unwrap();
    stub.watch_decisions(WatchDecisionsRequest::default()).await.unwrap();
    let mut health = HealthClient::new(member.channel()).send_compressed(Gzip);
    health.check(HealthCheckRequest::default()).await.unwrap();

    let raw = RawConnection::open(&member.client_address(), 65_535).await;
    let message = proposal("raw", "v").encode_to_vec();
    let (packed, mut damaged) =
        (RawConnection::compressed(&message), RawConnection::compressed(&message));
    *damaged.iter_mut().nth_back(5).unwrap() ^= 1;
    for (encoding, flag, body, code, words) in [
        ("snappy", 1, &packed[..], Code::Unimplemented, "use gzip"),
        ("identity", 1, &packed, Code::Internal, "no grpc-encoding"),
        ("gzip", 2, &packed, Code::Internal, "flag"),
        ("gzip", 1, &message, Code::InvalidArgument, "not gzip"),
        ("gzip", 1, &packed[..packed.len() - 1], Code::InvalidArgument, "not gzip"),
        ("gzip", 1, &damaged, Code::InvalidArgument, "checksum"),
    ] {
        let head = send(&raw, "Propose", encoding, flagged(flag, body)).await;
        assert_refused(&head, code, words);
        assert!(encoding == "identity" || head["grpc-accept-encoding"] == "gzip, identity");
    }
    assert_eq!(member.get("raw").await, None);
    // Libraries leave a small message uncompressed, whatever the call's encoding.
    send(&raw, "Propose", "deflate", flagged(0, &message)).await;
    assert_eq!(member.get("raw").await.unwrap(), "v");
}

#[tokio::test]
async fn a_compressed_request_counts_at_its_full_size() {
    let cluster = Cluster::builder(1).flag("--max-buffered-bytes", "8MiB").start().await;
    let member = cluster.member(1);
    let (raw, before) =
        (RawConnection::open(&member.client_address(), 65_535).await, member.peak_rss_bytes());
    let bomb = flagged(1, &RawConnection::compressed(vec![0; MIB]).repeat(64));
    let bombs = (0..50).map(|_| send(&raw, "Propose", "gzip", bomb.clone()));
    for head in futures_util::future::join_all(bombs).await {
        assert_refused(&head, Code::OutOfRange, "limit of 4194304 bytes");
    }
    let grown_mib = (member.peak_rss_bytes() - before) >> 20;
    println!("50 requests of 64 MiB raised the member's peak by {grown_mib} MiB");
    assert!(grown_mib < 100);

    // `AwaitDecision` skips the value, but its request keeps its room while it waits.
    let padded =
        flagged(1, &RawConnection::compressed(proposal("later", vec![0; 3 * MIB]).encode_to_vec()));
    let wait = || send(&raw, "AwaitDecision", "gzip", padded.clone());
    let (first, second, ()) = tokio::join!(wait(), wait(), async {
        member.wait_metric("yolmt_waiters", |waiters| waiters == 2.0).await;
        assert_refused(&wait().await, Code::ResourceExhausted, "--max-buffered-bytes");
        member.propose("later", "v").await;
    });
    assert!([first, second].iter().all(|head| Status::from_header_map(head).is_none()));
}

fn for_cluster<T>(id: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("yolmt-cluster-id", id.parse().unwrap());
    request
}

fn id_in(metadata: &MetadataMap) -> Option<&str> {
    metadata.get("yolmt-cluster-id").map(|id| id.to_str().unwrap())
}

#[tokio::test]
async fn a_call_for_another_cluster_has_no_effect_and_every_answer_names_this_one() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    let (own, other) = (member.status().await.cluster_id, "0".repeat(32));
    let (mut stub, mut keys) = (member.stub(), KeyServiceClient::new(member.channel()));
    let put = PutKeyRequest { key: "k".into(), ..Default::default() };
    let watch = WatchDecisionsRequest::default;
    for refusal in [
        stub.propose(for_cluster(&other, proposal("a", "astray"))).await.unwrap_err(),
        keys.put_key(for_cluster(&other, put)).await.unwrap_err(),
        stub.watch_decisions(for_cluster(&other, watch())).await.unwrap_err(),
    ] {
        assert_eq!(refusal.code(), Code::FailedPrecondition);
        assert_eq!(id_in(refusal.metadata()), Some(&*own));
        assert_mentions(refusal.message(), &[&own]);
    }
    let status = stub.get_status(for_cluster(&other, GetStatusRequest {})).await.unwrap();
    assert_eq!((id_in(status.metadata()), status.get_ref().log_length), (Some(&*own), 0));
    let mut health = HealthClient::new(member.channel());
    health.check(for_cluster(&other, HealthCheckRequest::default())).await.unwrap();

    for id in [&own, &own.to_uppercase(), ""] {
        let response = stub.propose(for_cluster(id, proposal("a", "v"))).await.unwrap();
        assert!(id_in(response.metadata()) == Some(&own) && response.get_ref().chosen);
    }
    let stream = stub.watch_decisions(watch()).await.unwrap();
    assert_eq!(id_in(stream.metadata()), Some(&*own));
    let invalid = stub.propose(proposal("", "v")).await.unwrap_err();
    assert_eq!(id_in(invalid.metadata()), Some(&*own));
}

#[tokio::test]
async fn a_member_that_does_not_know_its_cluster_yet_sends_the_caller_on() {
    let cluster = Cluster::builder(3).build();
    let member = cluster.member(1);
    member.start();
    member.wait_alive().await;
    let id = "0".repeat(32);
    let refusal = member.stub().propose(for_cluster(&id, proposal("a", "v"))).await.unwrap_err();
    assert_eq!((refusal.code(), id_in(refusal.metadata())), (Code::Unavailable, None));
    assert_mentions(refusal.message(), &["identity"]);
    member.stub().get_status(for_cluster(&id, GetStatusRequest {})).await.unwrap();
}
