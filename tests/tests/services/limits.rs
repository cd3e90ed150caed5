//! The quota and the limits of `yolmt serve`.

use tonic::Code;
use yolmt_proto::v1::WriteOutcome::Applied;
use yolmt_proto::v1::*;
use yolmt_tests::{Cluster, Member, Shim, eventually, in_time, proposal};

use crate::calls::*;

const QUOTA_MEBIBYTES: u32 = 16;

/// A member with a lock `held` that is over its quota, after `write` has stored each mebibyte.
async fn full_member(write: impl AsyncFn(&Member, u32, &[u8])) -> Cluster {
    let cluster = start(1).await;
    let member = cluster.member(1);
    acquire(member, acquiring("held", "first")).await;
    for index in 0..QUOTA_MEBIBYTES {
        write(member, index, &vec![7; 1 << 20]).await;
    }
    member.set_flag("--quota-bytes", format!("{QUOTA_MEBIBYTES}MiB"));
    member.restart();
    member.wait_ready().await;
    member.wait_log("near its quota").await;
    cluster
}

async fn wait_for_room(member: &Member) {
    let limit_bytes = f64::from(QUOTA_MEBIBYTES << 20) / 4.0;
    member.wait_metric("yolmt_database_size_bytes", |bytes| bytes < limit_bytes).await;
    eventually("room", async || keys(member).put_key(putting("new", "x")).await).await;
}

#[tokio::test]
async fn a_full_member_refuses_new_data_and_keeps_its_locks_and_deletions_free_it() {
    let write = async |member: &Member, index: u32, value: &[u8]| {
        put(member, putting(&index.to_string(), value)).await;
    };
    let cluster = full_member(write).await;
    let member = cluster.member(1);
    let results = [
        member.stub().propose(proposal("new", "x")).await.map(drop),
        keys(member).put_key(putting("new", "x")).await.map(drop),
        keys(member).put_key(putting("0", "x")).await.map(drop),
        locks(member).acquire_lock(acquiring("new", "first")).await.map(drop),
        logs(member).append_log(appending("new", &["x"])).await.map(drop),
    ];
    for result in results {
        assert_fails(result, Code::ResourceExhausted, "--quota-bytes");
    }
    assert!(renew(member, "held", 1).await.unwrap());
    release(member, "held", 1).await.unwrap();
    assert_eq!(acquire(member, acquiring("held", "second")).await.token, 2);
    assert_eq!(get(member, "0").await.unwrap().value.len(), 1 << 20);

    for index in 0..QUOTA_MEBIBYTES {
        delete(member, &index.to_string()).await;
    }
    wait_for_room(member).await;
}

#[tokio::test]
async fn a_trim_frees_a_full_member() {
    let write = async |member: &Member, _, value: &[u8]| {
        append(member, appending("l", &[value])).await;
    };
    let cluster = full_member(write).await;
    let (member, last) = (cluster.member(1), u64::from(QUOTA_MEBIBYTES) - 1);
    trim(member, "l", last).await.unwrap();
    wait_for_room(member).await;
    assert_eq!(read(member, "l", last).await.unwrap().len(), 1);
}

#[tokio::test]
async fn a_retirement_frees_a_member_that_keys_and_logs_have_filled() {
    let write = async |member: &Member, index: u32, value: &[u8]| {
        let (name, half) = (format!("old/{index}"), &value[..value.len() / 2]);
        put(member, putting(&name, half)).await;
        append(member, appending(&name, &[half])).await;
    };
    let cluster = full_member(write).await;
    cluster.member(1).retire("old/").await;
    wait_for_room(cluster.member(1)).await;
}

#[tokio::test]
async fn held_locks_and_keys_with_a_ttl_are_limited() {
    let cluster = start_with(Cluster::builder(1).flag("--max-waiters", "2")).await;
    let (member, code) = (cluster.member(1), Code::ResourceExhausted);
    let brief = |key| PutKeyRequest { ttl_ms: 600_000, ..putting(key, "x") };
    put(member, brief("a")).await;
    let token = acquire(member, acquiring("a", "holder")).await.token;
    assert_fails(keys(member).put_key(brief("b")).await, code, "--max-waiters");
    assert_fails(locks(member).acquire_lock(acquiring("b", "holder")).await, code, "--max-waiters");

    assert_eq!(put(member, brief("a")).await.0, Applied);
    assert_eq!(put(member, putting("b", "lasting")).await.0, Applied);
    assert!(renew(member, "a", token).await.unwrap());
    release(member, "a", token).await.unwrap();
    assert_eq!(put(member, brief("b")).await.0, Applied);
}

#[tokio::test]
async fn waiters_for_a_lock_are_limited_and_one_that_leaves_makes_room() {
    let cluster = start_with(Cluster::builder(1).flag("--max-waiters", "2")).await;
    let member = cluster.member(1);
    let token = acquire(member, acquiring("l", "holder")).await.token;
    let leaving = wait_for_lock(member, acquiring("l", "leaving"));
    member.wait_metric("yolmt_waiters", |count| count == 1.0).await;
    let staying = wait_for_lock(member, acquiring("l", "staying"));
    member.wait_metric("yolmt_waiters", |count| count == 2.0).await;
    let refused = in_time("a refusal", wait_for_lock(member, acquiring("l", "third"))).await;
    assert_fails(refused.unwrap(), Code::ResourceExhausted, "--max-waiters");

    leaving.abort();
    member.wait_metric("yolmt_waiters", |count| count == 1.0).await;
    release(member, "l", token).await.unwrap();
    let granted = in_time("the grant", staying).await.unwrap().unwrap().into_inner().grant.unwrap();
    assert_eq!((&*granted.holder, granted.token), ("staying", token + 1));
}

#[tokio::test]
async fn writes_that_wait_for_a_majority_are_limited_in_bytes() {
    // A member that has noticed the loss of its majority ends the calls that wait.
    let builder = Cluster::builder(3).flag("--suspect-after-ticks", "10000");
    let cluster = builder.flag("--max-open-bytes", "4MiB").build();
    let disks = [2, 3].map(|id| Shim::install(cluster.member(id)));
    cluster.start_all().await;
    wait_for_services(&cluster).await;
    let member = cluster.member(1);
    disks.iter().for_each(Shim::hold_syncs);
    let mut waiting = Vec::new();
    for count in 1..4 {
        let (mut stub, request) = (logs(member), appending("l", &[vec![count; 1 << 20]]));
        waiting.push(tokio::spawn(async move { stub.append_log(request).await }));
        member.wait_metric("yolmt_queued_commands", |queued| queued == f64::from(count)).await;
    }
    let refused = keys(member).put_key(putting("k", vec![0; 1 << 20])).await;
    assert_fails(refused, Code::ResourceExhausted, "--max-open-bytes");

    disks.iter().for_each(Shim::mend);
    for (offset, write) in (0..).zip(waiting) {
        let response = in_time("an append", write).await.unwrap().unwrap().into_inner();
        assert_eq!((response.outcome(), response.offset), (Applied, offset));
    }
}
