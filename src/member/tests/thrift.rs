//! The third member is left out while a pair will do, and no longer.

use super::*;

fn messages_to(cluster: &Cluster, id: u32) -> usize {
    let frames = cluster.lines(&[&format!("member {id} hears")]);
    frames.iter().filter(|line| line.contains(": \"") || line.contains("; \"")).count()
}

/// Member 1 leads an instance whose partner, member 2, gets nothing of it.
fn without_the_partner() -> (Cluster, Name, u64) {
    let mut cluster = Cluster::new(3);
    let instance = cluster.name_led_by(1, "x");
    let call = cluster.propose(1, &instance, "v");
    cluster.work(1);
    assert_eq!(cluster.frame(1, 2).unwrap().frame.body.parcels.len(), 1);
    cluster.settle();
    assert_eq!((cluster.reply(call), messages_to(&cluster, 3)), (None, 0));
    (cluster, instance, call)
}

#[test]
fn the_third_member_takes_no_step_and_still_learns_the_decision() {
    for (leader, third) in [(1, 3), (2, 3), (3, 2)] {
        let mut cluster = Cluster::new(3);
        let instance = cluster.name_led_by(leader, "x");
        let call = cluster.propose(1, &instance, "v");
        cluster.settle();
        assert_eq!(cluster.reply(call), decided("v"));
        cluster.run(4);
        assert_eq!(cluster.store(third).decisions()[&instance], "v");
        let steps = cluster.lines(&[&format!("member {third} in ")]);
        assert_eq!((steps.len(), messages_to(&cluster, third)), (0, 0));
    }
}

#[test]
fn a_peer_with_slow_syncs_becomes_the_third_member() {
    let mut cluster = Cluster::new(3);
    cluster.hold_writes(2, true);
    cluster.propose(1, &cluster.name_led_by(3, "first"), "v");
    cluster.run(6);
    cluster.hold_writes(2, false);
    cluster.run(2);
    cluster.hold_writes(2, true);
    let call = cluster.propose(1, &cluster.name_led_by(1, "x"), "v");
    cluster.settle();
    assert_eq!(cluster.member(1).suspects(), MemberSet::EMPTY);
    assert_eq!((cluster.reply(call), messages_to(&cluster, 2)), (decided("v"), 0));
}

#[test]
fn a_suspicion_involves_the_third_member_at_once() {
    let (mut cluster, _, call) = without_the_partner();
    cluster.kill(2);
    cluster.settle();
    assert_eq!(cluster.reply(call), decided("v"));
}

#[test]
fn an_instance_that_lingers_involves_the_third_member() {
    let (mut cluster, _, call) = without_the_partner();
    let ticks = cluster.member(1).config().store_after_ticks as u32;
    cluster.run(ticks - 1);
    assert_eq!(cluster.reply(call), None);
    cluster.run(1);
    assert_eq!(cluster.reply(call), decided("v"));
}

#[test]
fn a_client_of_the_third_member_involves_it_at_once() {
    let rival = |name| Request::Propose { name, value: "w".into(), detach: false };
    for request in [Request::Await, Request::Get, rival] {
        let (mut cluster, instance, call) = without_the_partner();
        cluster.request(3, request(instance));
        cluster.settle();
        assert_eq!(cluster.reply(call), decided("v"));
    }
}

#[test]
fn a_client_that_has_long_waited_at_the_third_member_needs_no_tick() {
    let mut cluster = Cluster::new(3);
    let names = ["x", "y"].map(|prefix| cluster.name_led_by(2, prefix));
    let waits = names.clone().map(|name| cluster.request(3, Request::Await(name)));
    cluster.run(1000);
    for (name, wait) in names.iter().zip(waits).rev() {
        cluster.propose(1, name, "v");
        cluster.settle();
        assert_eq!(cluster.reply(wait), decided("v"));
    }
    cluster.run(250);
    cluster.forget();
    cluster.propose(1, &cluster.name_led_by(2, "z"), "v");
    cluster.settle();
    assert_eq!(messages_to(&cluster, 3), 0, "it is left out again once nobody waits");
}

#[test]
fn nobody_is_left_out_where_a_pair_will_not_do() {
    let needs_all =
        Cluster::with(3, built_in("indulgent").unwrap(), |config| config.max_faulty = 0);
    for mut cluster in [needs_all, Cluster::new(5)] {
        cluster.propose(1, &cluster.name_led_by(1, "x"), "v");
        cluster.settle();
        assert!((2..=cluster.count()).all(|id| messages_to(&cluster, id) > 0));
    }
}

#[test]
fn an_algorithm_of_several_phases_needs_no_tick_either() {
    for leader in 1..=3 {
        let mut cluster = Cluster::with(3, built_in("chandra-toueg").unwrap(), |_| {});
        let call = cluster.propose(1, &cluster.name_led_by(leader, "x"), "v");
        cluster.settle();
        assert_eq!(cluster.reply(call), decided("v"));
    }
}
