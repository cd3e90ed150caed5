//! A real cluster decides and its decisions survive SIGKILL: with both algorithms, both
//! pacings, and 1, 3 and 5 members.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::join_all;
use yolmt_proto::v1::{AwaitDecisionRequest, ProposeBatchRequest};
use yolmt_tests::{Cluster, Member, assert_no_answer, eventually, in_time, proposal, soak};

/// Makes one test of a scenario for each algorithm, pacing and listed size.
macro_rules! everywhere {
    ($scenario:ident, $($label:ident = $size:literal),+) => {
        mod $scenario {
            $(mod $label {
                everywhere!(@one $scenario, $size, indulgent_eager, "indulgent", "eager");
                everywhere!(@one $scenario, $size, indulgent_lockstep, "indulgent", "lockstep");
                everywhere!(@one $scenario, $size, chandra_toueg_eager, "chandra-toueg", "eager");
                everywhere!(@one $scenario, $size, chandra_toueg_lockstep, "chandra-toueg", "lockstep");
            })+
        }
    };
    (@one $scenario:ident, $size:literal, $test:ident, $algorithm:literal, $pacing:literal) => {
        #[tokio::test]
        async fn $test() {
            let builder = crate::Cluster::builder($size).algorithm($algorithm).pacing($pacing);
            let cluster = builder.start().await;
            let status = cluster.member(1).status().await;
            assert_eq!((&*status.algorithm, &*status.pacing), ($algorithm, $pacing));
            crate::$scenario(&cluster).await;
        }
    };
}

everywhere!(rivals_get_one_answer, one = 1, three = 3, five = 5);
everywhere!(any_majority_restarts_with_the_same_answers, one = 1, three = 3, five = 5);
everywhere!(an_early_await_gets_the_decision, one = 1, three = 3, five = 5);
// A cluster of one has no minority, and decides nothing while its member is down.
everywhere!(a_minority_keeps_proposals_but_decides_nothing, three = 3, five = 5);
everywhere!(a_member_learns_what_it_missed, three = 3, five = 5);

async fn rivals_get_one_answer(cluster: &Cluster) {
    let values: Vec<_> = (0..5).map(|rival| Bytes::from(format!("rival {rival}"))).collect();
    let race = async |name: String| {
        let rivals = cluster.members().iter().cycle().zip(&values);
        let answers = join_all(rivals.map(|(member, value)| member.propose(&name, value))).await;
        assert!(answers.iter().all(|answer| *answer == answers[0]), "{name}: {answers:?}");
        assert!(values.contains(&answers[0]), "{name}: nobody proposed {:?}", answers[0]);
        (name, answers[0].clone())
    };
    let answers = join_all((0..20).map(|index| race(format!("race/{index}")))).await;
    assert_eq!(cluster.settled_decisions("").await, BTreeMap::from_iter(answers));
}

/// Every smallest majority; of the ten among five members, only every fourth outside a soak.
fn majorities(cluster: &Cluster) -> Vec<Vec<&Member>> {
    let size = cluster.size();
    let members_in = |set: u32| {
        cluster.members().iter().filter(|member| set >> (member.id() - 1) & 1 == 1).collect()
    };
    (0..1u32 << size)
        .filter(|set| set.count_ones() == size / 2 + 1)
        .step_by(if size > 3 && !soak() { 4 } else { 1 })
        .map(members_in)
        .collect()
}

async fn any_majority_restarts_with_the_same_answers(cluster: &Cluster) {
    let mut decided = cluster.member(1).decide_many("before/", 10).await;
    for (round, majority) in majorities(cluster).into_iter().enumerate() {
        // Majorities overlap. Left alone, a member of both the last and the next one stores
        // a proposal that it cannot decide (unless it is the whole cluster).
        let keeper = *majority.iter().find(|member| member.is_running()).unwrap();
        cluster.members().iter().filter(|member| member.id() != keeper.id()).for_each(Member::kill);
        let open = format!("open/{round}");
        keeper.propose_detached(&open, "stored").await;
        keeper.kill();

        majority.iter().for_each(|member| member.start());
        for member in &majority {
            assert_eq!(member.await_decision(&open).await, "stored");
        }
        decided.insert(open, "stored".into());
        for member in &majority {
            let rivals = decided.keys().map(|name| proposal(name, "rival")).collect();
            assert_eq!(
                member.propose_batch(rivals).await,
                Vec::from_iter(decided.values().cloned())
            );
        }
        decided.extend(keeper.decide_many(&format!("after/{round}/"), 5).await);
    }
    cluster.start_all().await;
    assert_eq!(cluster.settled_decisions("").await, decided);
}

async fn a_minority_keeps_proposals_but_decides_nothing(cluster: &Cluster) {
    let (minority, majority) = cluster.members().split_at(cluster.members().len() / 2);
    let member = &minority[0];
    assert_eq!(member.propose("old", "held").await, "held");
    cluster.settled_decisions("").await;
    majority.iter().for_each(Member::kill);

    assert_eq!(member.propose_detached("detached", "kept").await, None);
    // Enough names that every member is the first coordinator of some.
    let proposals = (0..20).map(|index| proposal(&format!("new/{index}"), "value")).collect();
    assert_no_answer(member.stub().propose_batch(ProposeBatchRequest { proposals })).await;
    member.restart();
    for member in minority {
        assert_eq!(member.propose("old", "rival").await, "held");
        assert_eq!(member.await_decision("old").await, "held");
        assert_eq!(member.get("old").await.unwrap(), "held");
        assert_eq!(Vec::from_iter(member.decisions("").await.into_keys()), ["old"]);
        eventually("the minority to be unready", async || !member.is_ready().await).await;
    }

    majority[0].start();
    assert_eq!(majority[0].await_decision("detached").await, "kept");
    assert_eq!(member.await_decision("detached").await, "kept");
}

async fn an_early_await_gets_the_decision(cluster: &Cluster) {
    let waiter = cluster.member(cluster.size());
    let mut stub = waiter.stub();
    let awaited = stub.await_decision(AwaitDecisionRequest { instance: "later".into() });
    let (awaited, proposed) = tokio::join!(in_time("AwaitDecision", awaited), async {
        waiter.wait_metric("yolmt_waiters", |waiters| waiters == 1.0).await;
        assert_eq!(waiter.metric("yolmt_open_instances").await, 0.0);
        cluster.member(1).propose("later", "value").await
    });
    assert_eq!(proposed, "value");
    assert_eq!(awaited.unwrap().into_inner().decision.unwrap().value, "value");
}

async fn a_member_learns_what_it_missed(cluster: &Cluster) {
    let absent = cluster.member(2);
    absent.kill();
    let missed = cluster.member(1).decide_many("missed/", 50).await;
    cluster.member(3).wait_metric("yolmt_decisions_total", |learned| learned >= 50.0).await;
    // What the others owe it outlives their restart, and does not need the proposer.
    cluster.kill_all();
    cluster.members()[1..].iter().for_each(Member::start);

    absent.wait_metric("yolmt_decisions_total", |learned| learned >= 50.0).await;
    assert_eq!(absent.decisions("").await, missed);
}
