//! Retiring a prefix closes its decisions, keys, locks and logs.

use tonic::Code;
use yolmt_proto::v1::*;
use yolmt_tests::{Member, in_time, proposal};

use crate::calls::*;

async fn populate(member: &Member) {
    for name in ["old", "old/1"] {
        member.propose(name, "x").await;
        put(member, PutKeyRequest { ttl_ms: 600_000, ..putting(name, "x") }).await;
        acquire(member, acquiring(name, "holder")).await;
        append(member, appending(name, &["x"])).await;
    }
}

/// Waits until the member has heard of the retirement of `old/`, and checks that it obeys it.
async fn assert_closed(member: &Member) {
    member.wait_metric("yolmt_retired_prefixes", |count| count == 1.0).await;
    for name in ["old/", "old/1", "old/unused"] {
        let deletion = DeleteKeyRequest { key: name.into(), ..Default::default() };
        let results = [
            member.stub().propose(proposal(name, "y")).await.map(drop),
            keys(member).get_key(GetKeyRequest { key: name.into() }).await.map(drop),
            keys(member).put_key(putting(name, "y")).await.map(drop),
            keys(member).delete_key(deletion).await.map(drop),
            grant(member, name).await.map(drop),
            locks(member).acquire_lock(acquiring(name, "holder")).await.map(drop),
            renew(member, name, 1).await.map(drop),
            release(member, name, 1).await,
            logs(member).get_log(GetLogRequest { log: name.into() }).await.map(drop),
            logs(member).append_log(appending(name, &["y"])).await.map(drop),
            read(member, name, 0).await.map(drop),
            trim(member, name, 0).await,
        ];
        for result in results {
            assert_fails(result, Code::FailedPrecondition, "retired prefix \"old/\"");
        }
    }
    assert_eq!(get(member, "old").await, Some(entry("old", "x", 1)));
    assert!(renew(member, "old", 1).await.unwrap());
    assert_eq!(read(member, "old", 0).await.unwrap(), ["x"]);
    assert_eq!(key_names(member).await, ["old"]);
    member.wait_metric("yolmt_timers", |count| count == 2.0).await;
}

#[tokio::test]
async fn calls_and_waiters_under_the_prefix_fail_and_its_neighbours_stay() {
    let cluster = start(3).await;
    populate(cluster.member(1)).await;
    let mut waiters = Vec::new();
    for member in cluster.members() {
        waiters.push(wait_for_lock(member, acquiring("old/1", &member.id().to_string())));
        member.wait_metric("yolmt_waiters", |count| count == 1.0).await;
    }
    cluster.member(2).retire("old/").await;
    for waiter in waiters {
        let result = in_time("a waiter's end", waiter).await.unwrap();
        assert_fails(result, Code::FailedPrecondition, "retired");
    }
    for member in cluster.members() {
        assert_closed(member).await;
        member.wait_metric("yolmt_queued_commands", |count| count == 0.0).await;
    }

    cluster.kill_all();
    cluster.start_all().await;
    for member in cluster.members() {
        assert_closed(member).await;
    }
}

#[tokio::test]
async fn a_member_that_missed_the_retirement_cannot_write_under_it() {
    let cluster = start(3).await;
    let [one, two, unaware] = [1, 2, 3].map(|id| cluster.member(id));
    populate(unaware).await;
    assert!(unaware.terminate().await.success());
    one.retire("old/").await;
    cluster.kill_all();

    unaware.start();
    unaware.wait_alive().await;
    let mut stub = keys(unaware);
    let (answer, ()) = tokio::join!(stub.put_key(putting("old/1", "late")), async {
        unaware.wait_metric("yolmt_waiters", |count| count == 1.0).await;
        two.start();
    });
    assert_fails(answer, Code::FailedPrecondition, "retired");
    cluster.start_all().await;
    for member in cluster.members() {
        assert_closed(member).await;
        member.wait_metric("yolmt_open_instances", |count| count == 0.0).await;
    }
}
