//! What the three streams have in common with `WatchDecisions`, and health checks.

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use tonic::{Code, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use yolmt_proto::v1::*;
use yolmt_tests::{Cluster, Member, eventually};

use crate::calls::*;

type Ends = [BoxFuture<'static, Result<(), Status>>; 3];

/// Opens one stream of each service.
async fn open(member: &Member, name: &str) -> Ends {
    let lock = WatchLockRequest { lock: name.into() };
    [
        end(keys(member).watch_keys(under(name)).await.unwrap().into_inner()).boxed(),
        end(locks(member).watch_lock(lock).await.unwrap().into_inner()).boxed(),
        end(logs(member).read_log(following(name, 0)).await.unwrap().into_inner()).boxed(),
    ]
}

async fn assert_all_end(ends: Ends, code: Code, cause: &str) {
    join_all(ends).await.into_iter().for_each(|end| assert_fails(end, code, cause));
}

#[tokio::test]
async fn a_retirement_ends_the_streams() {
    let cluster = start(1).await;
    let ends = open(cluster.member(1), "old/1").await;
    cluster.member(1).retire("old/").await;
    assert_all_end(ends, Code::FailedPrecondition, "retired").await;
}

#[tokio::test]
async fn streams_end_on_a_member_that_stops_or_is_cut_off() {
    let cluster = start(3).await;
    let stopping = open(cluster.member(1), "a").await;
    let cut_off = open(cluster.member(2), "a").await;
    cluster.member(1).terminate().await;
    assert_all_end(stopping, Code::Unavailable, "shutting down").await;
    cluster.member(3).kill();
    assert_all_end(cut_off, Code::Unavailable, "majority").await;
}

#[tokio::test]
async fn streams_count_as_watches() {
    let cluster = Cluster::builder(1).flag("--max-watches", "3").start().await;
    let member = cluster.member(1);
    let ends = open(member, "a").await;
    assert_fails(read(member, "a", 0).await, Code::ResourceExhausted, "--max-watches");
    assert_eq!(get(member, "a").await, None);
    drop(ends);
    eventually("room for a watch", async || read(member, "a", 0).await).await;
}

#[tokio::test]
async fn each_service_has_a_health_status() {
    let cluster = start(1).await;
    let mut health = HealthClient::new(cluster.member(1).channel());
    for service in ["Key", "Lock", "Log"] {
        let request = HealthCheckRequest { service: format!("yolmt.v1.{service}Service") };
        let mut check = async || health.check(request.clone()).await.unwrap().get_ref().status();
        eventually("the service", async || check().await == ServingStatus::Serving).await;
    }
}
