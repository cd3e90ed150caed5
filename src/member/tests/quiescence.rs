//! Long ticks for a member with nothing to do, and few syncs for one that is busy.

use super::*;

fn multipliers(cluster: &Cluster) -> Vec<u32> {
    cluster.members().map(Member::tick_multiplier).collect()
}

#[test]
fn work_ends_quiescence_until_it_has_long_been_done() {
    let mut cluster = Cluster::new(3);
    cluster.run(60);
    assert_eq!(multipliers(&cluster), [3, 3, 3]);
    cluster.propose(1, &cluster.name_led_by(2, "x"), "v");
    assert_eq!(multipliers(&cluster), [1, 3, 3]);
    cluster.settle();
    cluster.run(40);
    assert_eq!(multipliers(&cluster), [1, 1, 1]);
    cluster.run(20);
    assert_eq!(multipliers(&cluster), [3, 3, 3]);
}

#[test]
fn a_silent_peer_ends_quiescence_until_it_is_gone() {
    let mut cluster = Cluster::new(3);
    cluster.run(60);
    cluster.pause(3);
    cluster.run(6);
    assert_eq!(multipliers(&cluster), [1, 1]);
    cluster.run(150);
    assert_eq!(multipliers(&cluster), [3, 3]);
}

#[test]
fn a_quiescent_member_is_not_suspected_by_a_busy_one() {
    let windows: [fn(&mut Config); 4] = [
        |config| config.suspect_after_ticks = 2,
        |config| config.suspect_after_ticks = 3,
        |_| {},
        |config| config.suspect_after_ticks = 50,
    ];
    for configure in windows {
        let mut cluster = Cluster::with(2, built_in("indulgent").unwrap(), configure);
        cluster.run(60);
        let multiplier = cluster.member(2).tick_multiplier();
        for tick in 0..300 {
            cluster.member(1).handle_tick();
            assert_eq!(cluster.member(1).suspects(), MemberSet::EMPTY);
            // Every other tick of the quiescent member is late by one of the busy one's.
            if tick % (2 * multiplier) == 0
                || tick % (2 * multiplier) == (multiplier + 1) % (2 * multiplier)
            {
                cluster.member(2).handle_tick();
            }
            cluster.settle();
        }
    }
}

#[test]
fn a_lockstep_member_is_never_quiescent() {
    let lockstep = |config: &mut Config| config.pacing = Pacing::Lockstep;
    let mut cluster = Cluster::with(3, built_in("indulgent").unwrap(), lockstep);
    cluster.run(200);
    assert_eq!(multipliers(&cluster), [1, 1, 1]);
}

#[test]
fn a_decision_that_nobody_waits_for_is_synced_within_two_ticks() {
    let mut cluster = Cluster::new(3);
    let instance = cluster.name_led_by(1, "x");
    let call = cluster.propose(1, &instance, "v");
    cluster.settle();
    assert_eq!(cluster.reply(call), decided("v"));
    // Member 1 has just written its vote, and has the decision from its partner's disk.
    cluster.run(1);
    assert!(cluster.store(1).decisions().is_empty());
    cluster.run(1);
    assert_eq!(cluster.store(1).decisions()[&instance], "v");
}

#[test]
fn a_peers_copy_of_a_decision_answers_clients_before_the_own_sync() {
    let mut cluster = Cluster::new(3);
    cluster.hold_writes(1, true);
    let instance = cluster.name_led_by(2, "x");
    let call = cluster.propose(1, &instance, "v");
    cluster.settle();
    assert_eq!(cluster.reply(call), None);
    cluster.request(3, Request::Await(instance));
    cluster.settle();
    cluster.run(1);
    assert_eq!(cluster.reply(call), decided("v"));
    assert!(cluster.store(1).decisions().is_empty());
}
