//! Lost, replaced and rolled-back directories.

use super::*;

#[test]
fn a_wiped_member_cannot_help_a_rival() {
    let mut cluster = Cluster::new(3);
    cluster.kill(3);
    cluster.propose(1, &name("x"), "first");
    cluster.run(5);
    cluster.kill(1);
    cluster.wipe(2);
    cluster.restart(3);
    let rival = cluster.propose(3, &name("x"), "rival");
    cluster.run(300);
    assert_eq!(cluster.reply(rival), None);
    assert_eq!(
        cluster.node(2).member.readiness(),
        Err(NotReady::Joining([1, 3].map(MemberId).into_iter().collect()))
    );
    cluster.restart(1);
    cluster.run(100);
    assert_eq!(cluster.reply(rival), decided("first"));
    assert!(cluster.nodes.iter().all(
        |node| node.member.readiness().is_ok() && node.store.decisions()[&name("x")] == "first"
    ));
}

#[test]
fn a_wiped_majority_refuses_to_serve() {
    let mut cluster = Cluster::new(3);
    cluster.wipe(2);
    cluster.wipe(3);
    cluster.run(100);
    let lost = [2, 3].map(MemberId).into_iter().collect();
    assert!(
        cluster
            .nodes
            .iter()
            .all(|node| node.member.readiness() == Err(NotReady::TooManyLost(lost)))
    );
}

#[test]
fn a_member_that_has_not_seen_the_losses_hears_of_them() {
    let mut cluster = Cluster::new(5);
    cluster.cuts.extend([(2, 5), (3, 5), (4, 5)]);
    (2..=4).for_each(|id| cluster.wipe(id));
    cluster.run(10);
    let lost = [2, 3, 4].map(MemberId).into_iter().collect();
    assert_eq!(cluster.node(5).member.readiness(), Err(NotReady::TooManyLost(lost)));
}

#[test]
fn two_of_five_rejoin_together() {
    let mut cluster = Cluster::new(5);
    cluster.propose(1, &name("x"), "v");
    cluster.run(5);
    cluster.wipe(1);
    cluster.wipe(2);
    cluster.run(30);
    assert!(
        cluster
            .nodes
            .iter()
            .all(|node| node.member.readiness().is_ok() && node.store.decisions().len() == 1)
    );
}

#[test]
fn a_rolled_back_directory_halts_even_after_it_has_run_on() {
    let mut cluster = Cluster::new(3);
    cluster.kill(3);
    let copy = cluster.node(2).store.clone();
    cluster.propose(1, &name("x"), "v");
    cluster.run(5);
    cluster.kill(1);
    cluster.start_on(2, copy);
    cluster.restart(3);
    for index in 0..20 {
        cluster.propose(2, &name(&format!("later/{index}")), "v");
        cluster.run(5);
    }
    cluster.restart(2);
    cluster.restart(1);
    cluster.run(5);
    assert!(matches!(
        cluster.node(2).member.halted(),
        Some(Halt::RolledBack { witness: MemberId(1), .. })
    ));
    assert!(cluster.node(1).member.suspects().contains(MemberId(2)));
}

#[test]
fn a_former_directory_is_refused_and_halts() {
    let mut cluster = Cluster::new(3);
    let former = cluster.node(2).store.clone();
    cluster.wipe(2);
    cluster.run(20);
    cluster.start_on(2, former);
    cluster.run(5);
    assert!(matches!(cluster.node(2).member.halted(), Some(Halt::Replaced { .. })));
    assert_eq!(cluster.node(1).member.status().peers[0].refusal, Some(Refusal::Former));
}

#[test]
fn a_member_of_another_cluster_is_refused_and_harms_neither() {
    let (mut cluster, mut other) = (Cluster::new(3), Cluster::new(3));
    other.serial = 1000;
    for id in 1..=3 {
        other.wipe(id);
        other.run(20);
    }
    cluster.start_on(2, other.node(2).store.clone());
    let call = cluster.propose(1, &name("x"), "v");
    cluster.run(20);
    assert_eq!(cluster.reply(call), decided("v"));
    assert_eq!(cluster.node(1).member.status().peers[0].refusal, Some(Refusal::Stranger));
    assert!(
        cluster.node(2).member.halted().is_none() && cluster.node(2).store.decisions().is_empty()
    );
}
