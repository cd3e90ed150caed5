//! Power loss, and disks that are slow, hung, full or failing.

use std::collections::BTreeMap;
use std::time::Duration;

use yolmt_proto::v1::{
    AwaitDecisionRequest, GetDecisionRequest, ProposeBatchRequest, ProposeRequest,
    RetirePrefixRequest,
};
use yolmt_tests::{
    Cli, Cluster, Shim, Workload, assert_mentions, assert_no_answer, in_time, is_unavailable,
    proposal, soak,
};

#[tokio::test]
async fn nothing_is_answered_before_its_sync() {
    let cluster = Cluster::builder(1).build();
    let [shim] = Shim::start(&cluster).await;
    let member = cluster.member(1);
    let synced = member.decide_many("synced/", 3).await;

    shim.hold_syncs();
    let [mut first, mut second, mut third, mut fourth, mut fifth] = [(); 5].map(|()| member.stub());
    let instance = || String::from("lost");
    let proposed = first.propose(proposal("lost", "unsynced"));
    let others = async {
        shim.wait_held().await;
        let detached = ProposeRequest { detach: true, ..proposal("lost", "unsynced") };
        // "Undecided" would be a fair answer to the read; the unsynced value would not.
        let read = async {
            let answer = fourth.get_decision(GetDecisionRequest { instance: instance() }).await?;
            answer.into_inner().decision.ok_or(tonic::Status::unavailable("undecided"))
        };
        tokio::join!(
            assert_no_answer(second.propose(detached)),
            assert_no_answer(third.await_decision(AwaitDecisionRequest { instance: instance() })),
            assert_no_answer(read),
            assert_no_answer(fifth.retire_prefix(RetirePrefixRequest { prefix: "gone/".into() })),
        );
    };
    let proposed = async {
        let status = proposed.await.expect_err("answered before its sync");
        assert!(is_unavailable(&status), "{status}");
        std::future::pending().await
    };
    tokio::select! { () = proposed => {}, () = others => {} }

    assert!(shim.cut_power() > 0, "the step was written, and only its sync was missing");
    shim.mend();
    member.start();
    assert_eq!(member.decisions("").await, synced);
    assert_eq!(member.propose("lost", "rival").await, "rival");
}

/// With member 3 down, member 1 can decide only on a message from member 2.
async fn nothing_is_sent_before_its_sync(algorithm: &str, pacing: &str) {
    let cluster = Cluster::builder(3).algorithm(algorithm).pacing(pacing).build();
    let [_, shim, _] = Shim::start(&cluster).await;
    let [one, two, three] = [1, 2, 3].map(|id| cluster.member(id));
    three.kill();

    shim.hold_syncs();
    let names: Vec<_> = (0..20).map(|index| format!("held/{index}")).collect();
    let detached =
        names.iter().map(|name| ProposeRequest { detach: true, ..proposal(name, "first") });
    assert_eq!(one.propose_batch(detached.collect()).await, [""; 0]);
    shim.wait_held().await;
    let proposals = names.iter().map(|name| proposal(name, "first")).collect();
    let (mut stub, mut other_stub) = (one.stub(), one.stub());
    tokio::join!(
        assert_no_answer(stub.propose_batch(ProposeBatchRequest { proposals })),
        assert_no_answer(other_stub.retire_prefix(RetirePrefixRequest { prefix: "gone/".into() })),
    );
    assert_eq!(one.decisions("").await, BTreeMap::new());

    // Had an acknowledgement gone out, member 1 would not resend what member 2 now forgets.
    assert!(shim.cut_power() > 0, "the step was written, and only its sync was missing");
    shim.mend();
    two.start();
    for name in &names {
        assert_eq!(two.await_decision(name).await, "first");
    }
}

#[tokio::test]
async fn indulgent_sends_nothing_before_its_sync() {
    nothing_is_sent_before_its_sync("indulgent", "eager").await;
}

#[tokio::test]
async fn chandra_toueg_sends_nothing_before_its_sync() {
    nothing_is_sent_before_its_sync("chandra-toueg", "eager").await;
}

#[tokio::test]
async fn lockstep_sends_nothing_before_its_sync() {
    nothing_is_sent_before_its_sync("indulgent", "lockstep").await;
}

#[tokio::test]
async fn answers_survive_power_cuts_of_the_whole_cluster() {
    let cluster = Cluster::builder(3).build();
    let shims: [_; 3] = Shim::start(&cluster).await;
    let workload = Workload::start(&cluster);
    let (mut lost_bytes, mut random) = (0, fastrand::Rng::new());
    for round in 0..if soak() { 100 } else { 6 } {
        workload.progress(&[1, 2, 3]).await;
        // One member is caught in a sync; the others are wherever they happen to be.
        shims[round % 3].hold_syncs();
        shims[round % 3].wait_held().await;
        cluster.kill_all();
        for shim in &shims {
            let is_torn = round % 4 > 0;
            lost_bytes += if is_torn { shim.tear_writes(&mut random) } else { shim.cut_power() };
        }
        shims[round % 3].mend();
        cluster.start_all().await;
    }
    assert!(lost_bytes > 0, "no unsynced write was discarded");
    workload.finish().await;
}

/// A cluster of one has no peer to make up for what it loses.
#[tokio::test]
async fn a_member_starts_with_all_that_was_synced_after_a_torn_write() {
    let cluster = Cluster::builder(1).build();
    let [shim] = Shim::start(&cluster).await;
    let (member, mut random) = (cluster.member(1), fastrand::Rng::with_seed(11));
    let mut synced = BTreeMap::new();
    for (round, value_bytes) in
        [10, 6000, 6000, 64 << 10, 64 << 10, 1 << 20].into_iter().enumerate()
    {
        synced.extend(member.decide_many(&format!("{round}/"), 3).await);
        shim.hold_syncs();
        let value: Vec<u8> = std::iter::repeat_with(|| random.u8(1..)).take(value_bytes).collect();
        let mut stub = member.stub();
        tokio::select! {
            answer = stub.propose(proposal("torn", value)) => panic!("not held: {answer:?}"),
            () = shim.wait_held() => {}
        }
        assert!(shim.tear_writes(&mut random) > 0);
        shim.mend();

        let export = Cli::new(["export", "--data-dir"]).arg(member.data_dir()).run().await;
        assert_eq!(export.expect_code(0).stdout.lines().count(), synced.len());
        cluster.start_all().await;
        assert_eq!(member.decisions("").await, synced);
    }
    assert_mentions(&member.whole_log(), &["dropped a torn write"]);
}

async fn a_broken_disk_stops_its_member(break_disk: fn(&Shim), cause: &str) {
    let cluster = Cluster::builder(3).build();
    let [shim, _, _] = Shim::start(&cluster).await;
    let [one, two, three] = [1, 2, 3].map(|id| cluster.member(id));
    let mut decided = one.decide_many("before/", 10).await;
    cluster.settled_decisions("").await;

    // With member 3 down, neither a decision nor a detached proposal can do without this disk.
    three.kill();
    break_disk(&shim);
    let detached = ProposeRequest { detach: true, ..proposal("during", "value") };
    let refusal = in_time("the call to fail", one.stub().propose(detached)).await.unwrap_err();
    assert!(is_unavailable(&refusal), "{refusal}");
    assert_mentions(&one.wait_fatal().await, &[cause]);
    assert_eq!(two.decisions("").await, decided);

    one.start();
    assert_mentions(&one.wait_fatal().await, &[cause]);
    three.start();
    decided.insert("during".into(), two.propose("during", "value").await);

    shim.mend();
    cluster.start_all().await;
    decided.extend(one.decide_many("after/", 10).await);
    assert_eq!(cluster.settled_decisions("").await, decided);
}

#[tokio::test]
async fn a_full_disk_stops_the_member_until_it_is_mended() {
    a_broken_disk_stops_its_member(|shim| shim.fill_disk(), "No space left on device").await;
}

#[tokio::test]
async fn a_failed_sync_stops_the_member_until_it_is_mended() {
    a_broken_disk_stops_its_member(|shim| shim.fail_syncs(), "Input/output error").await;
}

#[tokio::test]
async fn disks_that_fail_under_load_lose_no_answer() {
    let cluster = Cluster::builder(3).build();
    let shims: [_; 3] = Shim::start(&cluster).await;
    let workload = Workload::start(&cluster);
    for (member, shim) in cluster.members().iter().zip(&shims) {
        workload.progress(&[1, 2, 3]).await;
        if member.id() == 2 {
            shim.fill_disk()
        } else {
            shim.fail_syncs()
        }
        member.wait_fatal().await;
        // A write whose sync failed may have reached the disk (member 1) or not (member 3).
        if member.id() == 3 {
            shim.tear_writes(&mut fastrand::Rng::new());
        }
        shim.mend();
        member.start();
    }
    workload.finish().await;
}

#[tokio::test]
async fn the_others_keep_deciding_while_one_sync_hangs() {
    let cluster = Cluster::builder(3).build();
    let [shim, _, _] = Shim::start(&cluster).await;
    let workload = Workload::start(&cluster);
    workload.progress(&[1, 2, 3]).await;

    shim.hold_syncs();
    shim.wait_held().await;
    // Among these are names whose first coordinator is the hung member.
    cluster.member(2).decide_many("hung/", 30).await;
    workload.progress(&[2, 3]).await;
    let suspected = "yolmt_peer_suspected{peer=\"1\"}";
    cluster.member(2).wait_metric(suspected, |suspected| suspected == 1.0).await;
    cluster.member(1).wait_metric("yolmt_ready", |ready| ready == 0.0).await;

    shim.mend();
    workload.finish().await;
}

async fn slow_syncs_still_decide(algorithm: &str) {
    let cluster = Cluster::builder(3).algorithm(algorithm).build();
    let shims: [_; 3] = Shim::start(&cluster).await;
    shims.iter().for_each(|shim| shim.slow_syncs(Duration::from_millis(200)));
    let workload = Workload::start(&cluster);
    let member = cluster.member(1);
    tokio::join!(member.decide_many("slow/", 30), workload.progress(&[1, 2, 3]));
    assert!(member.metric("yolmt_storage_sync_seconds_sum").await >= 0.2);
    shims.iter().for_each(Shim::mend);
    workload.finish().await;
}

#[tokio::test]
async fn indulgent_decides_with_syncs_of_200_ms() {
    slow_syncs_still_decide("indulgent").await;
}

#[tokio::test]
async fn chandra_toueg_decides_with_syncs_of_200_ms() {
    slow_syncs_still_decide("chandra-toueg").await;
}
