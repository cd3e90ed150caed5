//! A member that has lost its disk rejoins by itself, and never helps to overturn a decision.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::join_all;
use tonic::Code;
use yolmt_proto::v1::{MemberState, ProposeRequest};
use yolmt_tests::{
    Cluster, Shim, Workload, assert_mentions, assert_no_answer, copy_directory, eventually,
    proposal, soak,
};

#[tokio::test]
async fn each_member_in_turn_is_wiped_and_nothing_is_lost() {
    let cluster = Cluster::start(3).await;
    let decided = cluster.member(1).decide_many("kept/", 20).await;
    cluster.member(1).decide_many("retired/", 5).await;
    cluster.member(1).retire("retired/").await;

    for member in cluster.members() {
        member.wipe();
        member.start();
        member.wait_ready().await;
        assert_eq!(member.decisions("").await, decided);
        assert_eq!(member.retirements().await, ["retired/"]);
    }
    cluster.member(1).kill();
    assert_eq!(cluster.member(2).propose("new", "value").await, "value");
}

async fn a_rival_does_not_win(algorithm: &str) {
    let cluster = Cluster::builder(3).algorithm(algorithm).start().await;
    let [one, two, three] = [1, 2, 3].map(|id| cluster.member(id));
    three.kill();
    // Enough names that every member is the first coordinator of some.
    let first = one.decide_many("first/", 12).await;
    one.kill();
    two.wipe();
    two.start();
    three.start();

    two.wait_alive().await;
    let rivals =
        first.keys().map(|name| ProposeRequest { detach: true, ..proposal(name, "rival") });
    assert_eq!(three.propose_batch(rivals.collect()).await, [""; 0]);
    // A vote could be cast once member 3 has stopped waiting for member 1 and hears member 2.
    eventually("member 3 to finish starting", async || {
        let members = three.status().await.members;
        let states = (members[1].state(), members[2].state());
        (states == (MemberState::Joining, MemberState::Voting)).then_some(()).ok_or(states)
    })
    .await;
    join_all(first.keys().flat_map(|name| {
        [two, three].map(async move |member| {
            assert_no_answer(member.stub().propose(proposal(name, "rival"))).await;
        })
    }))
    .await;
    assert_eq!(three.decisions("").await, BTreeMap::new());
    assert!(!two.is_ready().await && !three.is_ready().await);
    assert_mentions(&two.status().await.not_ready_reason, &["joining", "waiting for members {1"]);

    cluster.start_all().await;
    assert_eq!(cluster.settled_decisions("").await, first);
}

#[tokio::test]
async fn a_wiped_member_cannot_overturn_a_decision_of_indulgent() {
    a_rival_does_not_win("indulgent").await;
}

#[tokio::test]
async fn a_wiped_member_cannot_overturn_a_decision_of_chandra_toueg() {
    a_rival_does_not_win("chandra-toueg").await;
}

#[tokio::test]
async fn rejoining_finishes_under_steady_load() {
    let cluster = Cluster::start(3).await;
    let workload = Workload::start(&cluster);
    for member in cluster.members() {
        workload.progress(&[1, 2, 3]).await;
        member.wipe();
        member.start();
        member.wait_ready().await;
    }
    workload.finish().await;
}

#[tokio::test]
async fn two_of_five_members_rejoin_at_once() {
    let cluster = Cluster::start(5).await;
    let workload = Workload::start(&cluster);
    workload.progress(&[1, 2, 3, 4, 5]).await;
    cluster.member(2).wipe();
    cluster.member(4).wipe();
    cluster.start_all().await;
    workload.finish().await;
}

/// The power fails during the newcomer's first sync, then during its second, and so on.
#[tokio::test]
async fn rejoining_finishes_after_crashes_halfway() {
    const COUNT: u64 = 24;
    let cluster = Cluster::builder(3).build();
    let [_, _, shim] = Shim::start(&cluster).await;
    let mut decided = BTreeMap::new();
    for index in 0..COUNT {
        let (name, value) = (format!("big/{index}"), Bytes::from(vec![index as u8; 1 << 20]));
        cluster.member(1).propose(&name, &value).await;
        decided.insert(name, value);
    }

    let newcomer = cluster.member(3);
    newcomer.wipe();
    let mut crashes_while_copying = 0;
    let mut syncs = 0;
    loop {
        shim.hold_syncs_after(syncs);
        newcomer.start();
        let has_opened = || newcomer.log().contains("not ready");
        let has_joined = || newcomer.log().lines().any(|line| line.ends_with(" ready"));
        eventually("a held sync or the end of joining", async || {
            newcomer.assert_running();
            shim.has_held() || has_joined()
        })
        .await;
        if has_joined() {
            break;
        }
        if has_opened() && (1..COUNT).contains(&newcomer.status().await.log_length) {
            crashes_while_copying += 1;
        }
        // Only a soak tries every one of the many syncs with which RocksDB opens.
        syncs += if has_opened() || soak() { 1 } else { 3 };
        shim.cut_power();
    }
    shim.mend();
    assert!(crashes_while_copying > 0, "the copy was never interrupted");
    assert!(newcomer.decisions("").await == decided);
    cluster.member(1).kill();
    assert_eq!(newcomer.propose("new", "value").await, "value");
}

#[tokio::test]
async fn a_wiped_majority_refuses_to_serve_and_says_what_to_do() {
    let cluster = Cluster::start(3).await;
    let decided = cluster.member(1).decide_many("old/", 5).await;
    let wiped = [cluster.member(2), cluster.member(3)];
    let backup = cluster.scratch().join("backup");
    wiped[0].kill();
    copy_directory(wiped[0].data_dir(), &backup);
    wiped.iter().for_each(|member| member.wipe());
    wiped.iter().for_each(|member| member.start());

    for member in wiped {
        let reason = eventually("the member to say what to do", async || {
            let reason = member.status().await.not_ready_reason;
            if reason.contains("export") { Ok(reason) } else { Err(reason) }
        })
        .await;
        assert_mentions(&reason, &["export", "import"]);
        assert_mentions(&member.wait_log("export").await, &["import"]);
        let refusal = member.stub().propose(proposal("old/0", "rival")).await.unwrap_err();
        assert_eq!(refusal.code(), Code::Unavailable, "{refusal}");
    }
    assert_no_answer(cluster.member(1).stub().propose(proposal("new", "value"))).await;
    for member in cluster.members() {
        assert!(!member.is_ready().await);
    }
    assert_eq!(cluster.member(1).decisions("").await, decided, "the survivor can be exported");

    // The survivor has recorded the new directories, so an old one is no way back.
    assert!(!cluster.member(1).status().await.not_ready_reason.contains("back"));
    wiped[0].kill();
    copy_directory(&backup, wiped[0].data_dir());
    wiped[0].start();
    assert_mentions(&wiped[0].wait_fatal().await, &["replaced"]);
}
