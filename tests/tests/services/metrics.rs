//! The metrics of keys, locks and logs.

use yolmt_proto::v1::*;
use yolmt_tests::in_time;

use crate::calls::*;

fn versions(kind: &str) -> String {
    format!("yolmt_versions_total{{kind=\"{kind}\"}}")
}

#[tokio::test]
async fn every_member_counts_versions_apart_from_decisions() {
    let cluster = start(3).await;
    let one = cluster.member(1);
    for kind in ["key", "lock", "log"] {
        assert_eq!(one.metric(&versions(kind)).await, 0.0);
    }
    put(one, PutKeyRequest { ttl_ms: 600_000, ..putting("a", "x") }).await;
    acquire(one, acquiring("a", "holder")).await;
    acquire(one, acquiring("b", "holder")).await;
    for _ in 0..3 {
        append(one, appending("a", &["x", "y"])).await;
    }
    // A read makes no version.
    get(one, "a").await;
    keys(one).put_key(putting("", "x")).await.unwrap_err();
    for member in cluster.members() {
        for (kind, count) in [("key", 1.0), ("lock", 2.0), ("log", 3.0)] {
            member.wait_metric(&versions(kind), |versions| versions == count).await;
        }
        member.wait_metric("yolmt_timers", |count| count == 3.0).await;
        assert_eq!(member.metric("yolmt_decisions_total").await, 0.0);
    }
    for (method, status, count) in [
        ("PutKey", "OK", 1.0),
        ("PutKey", "INVALID_ARGUMENT", 1.0),
        ("AcquireLock", "OK", 2.0),
        ("AppendLog", "OK", 3.0),
    ] {
        let series = format!("yolmt_calls_total{{method=\"{method}\",status=\"{status}\"}}");
        assert_eq!(one.metric(&series).await, count, "{series}");
    }
}

#[tokio::test]
async fn the_gauges_follow_timers_waiters_and_receipts() {
    let cluster = start(1).await;
    let member = cluster.member(1);
    let token = acquire(member, acquiring("l", "first")).await.token;
    let waiter = wait_for_lock(member, acquiring("l", "second"));
    member.wait_metric("yolmt_queued_commands", |count| count == 1.0).await;
    release(member, "l", token).await.unwrap();
    in_time("the grant", waiter).await.unwrap().unwrap();
    member.wait_metric("yolmt_queued_commands", |count| count == 0.0).await;

    member.restart();
    member.wait_ready().await;
    assert_eq!(member.metric("yolmt_timers").await, 1.0);
    release(member, "l", token + 1).await.unwrap();
    member.wait_metric("yolmt_timers", |count| count == 0.0).await;

    assert_eq!(member.metric("yolmt_cached_receipts").await, 0.0);
    for _ in 0..30 {
        append(member, appending("l", &["x"])).await;
    }
    member.wait_metric("yolmt_cached_receipts", |count| count >= 29.0).await;
}
