//! Lost, replaced and rolled-back directories.

use super::*;

#[test]
fn a_wiped_member_cannot_help_a_rival() {
    let mut cluster = Cluster::new(3);
    cluster.kill(3);
    cluster.propose(1, &name("x"), "first");
    cluster.run(5);
    cluster.kill(1);
    cluster.wipe_and_restart(2);
    cluster.restart(3);
    let rival = cluster.propose(3, &name("x"), "rival");
    cluster.run(300);
    assert_eq!(cluster.reply(rival), None);
    assert_eq!(
        cluster.member(2).readiness(),
        Err(NotReady::Joining([1, 3].map(MemberId).into_iter().collect()))
    );
    cluster.restart(1);
    cluster.run(100);
    assert_eq!(cluster.reply(rival), decided("first"));
    assert!(
        cluster.is_ready()
            && cluster.stores().all(|store| store.decisions()[&name("x")] == "first")
    );
}

#[test]
fn a_wiped_majority_refuses_to_serve() {
    let mut cluster = Cluster::new(3);
    cluster.wipe_and_restart(2);
    cluster.wipe_and_restart(3);
    cluster.run(100);
    let lost = [2, 3].map(MemberId).into_iter().collect();
    assert!(cluster.members().all(|member| member.readiness() == Err(NotReady::TooManyLost(lost))));
}

#[test]
fn a_member_that_has_not_seen_the_losses_hears_of_them() {
    let mut cluster = Cluster::new(5);
    cluster.cuts.extend([(2, 5), (3, 5), (4, 5)]);
    (2..=4).for_each(|id| cluster.wipe_and_restart(id));
    cluster.run(10);
    let lost = [2, 3, 4].map(MemberId).into_iter().collect();
    assert_eq!(cluster.member(5).readiness(), Err(NotReady::TooManyLost(lost)));
}

#[test]
fn two_of_five_rejoin_together() {
    let mut cluster = Cluster::new(5);
    cluster.propose(1, &name("x"), "v");
    cluster.run(5);
    cluster.wipe_and_restart(1);
    cluster.wipe_and_restart(2);
    cluster.run(30);
    assert!(cluster.is_ready() && cluster.stores().all(|store| store.decisions().len() == 1));
}

#[test]
fn a_rolled_back_directory_halts_even_after_it_has_run_on() {
    let mut cluster = Cluster::new(3);
    cluster.kill(3);
    let copy = cluster.store(2).clone();
    // Without a witness the old copy votes, which is outside the guarantees.
    cluster.stop_checking();
    cluster.propose(1, &name("x"), "v");
    cluster.run(5);
    cluster.kill(1);
    cluster.restore(2, copy);
    cluster.restart(3);
    for index in 0..20 {
        cluster.propose(2, &name(&format!("later/{index}")), "v");
        cluster.run(5);
    }
    cluster.restart(2);
    cluster.restart(1);
    cluster.run(5);
    assert!(matches!(
        cluster.member(2).halted(),
        Some(Halt::RolledBack { witness: MemberId(1), .. })
    ));
    assert!(cluster.member(1).suspects().contains(MemberId(2)));
}

#[test]
fn a_former_directory_is_refused_and_halts() {
    let mut cluster = Cluster::new(3);
    let former = cluster.store(2).clone();
    cluster.wipe_and_restart(2);
    cluster.run(20);
    cluster.restore(2, former);
    cluster.run(5);
    assert!(matches!(cluster.member(2).halted(), Some(Halt::Replaced { .. })));
    assert_eq!(cluster.member(1).status().peers[0].refusal, Some(Refusal::Former));
}

#[test]
fn a_member_of_another_cluster_is_refused_and_harms_neither() {
    let (mut cluster, mut other) = (Cluster::new(3), Cluster::new(3));
    for id in 1..=3 {
        other.wipe_and_restart(id);
        other.run(20);
    }
    cluster.restore(2, other.store(2).clone());
    let call = cluster.propose(1, &name("x"), "v");
    cluster.run(20);
    assert_eq!(cluster.reply(call), decided("v"));
    assert_eq!(cluster.member(1).status().peers[0].refusal, Some(Refusal::Stranger));
    assert!(cluster.member(2).halted().is_none() && cluster.store(2).decisions().is_empty());
}

#[test]
fn a_cluster_has_its_identity_when_it_is_ready_and_keeps_it_through_wipes() {
    let mut cluster = Cluster::new(3);
    let id = cluster.member(1).cluster_id();
    assert!(id.is_some() && cluster.stores().all(|store| store.cluster_id() == id));
    for member in 1..=3 {
        cluster.wipe_and_restart(member);
        assert_eq!(cluster.member(member).cluster_id(), None);
        while cluster.member(member).readiness().is_err() {
            cluster.run(1);
        }
        assert_eq!(cluster.member(member).cluster_id(), id);
        cluster.run(20);
    }
    let mut other = Cluster::with(3, built_in("indulgent").unwrap(), |config| config.seed = 2);
    assert!(other.member(1).cluster_id().is_some_and(|other| Some(other) != id));
    assert!(Cluster::new(1).member(1).cluster_id().is_some());
}
