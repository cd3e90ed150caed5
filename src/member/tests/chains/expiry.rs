//! When a TTL ends. The auditor fails any run in which one ends early.

use super::*;

/// A lock with its home on member 1, whose holder has just died with 3 s left, and a waiter's call.
fn abandoned_lock(cluster: &mut Cluster, waiter_at: u32) -> (Name, u64) {
    let lock = cluster.name_led_by(1, "lock");
    assert_eq!(outcome(&cluster.call(2, &lock, acquire("dead", 3000, false))), Applied);
    let waiter = cluster.write(waiter_at, &lock, acquire("next", 3000, true));
    (lock, waiter)
}

#[track_caller]
fn assert_on_time(ticks: u32) {
    assert!((300..=325).contains(&ticks), "the lock passes on after {ticks} ticks");
}

#[test]
fn a_dead_holders_lock_passes_on_in_time_whenever_a_member_dies_or_freezes() {
    for (victim, at_tick) in [1, 2].into_iter().flat_map(|id| [0, 150, 299, 300].map(|at| (id, at)))
    {
        for fail in [Cluster::kill, Cluster::pause] {
            let mut cluster = Cluster::planted(None);
            let (_, waiter) = abandoned_lock(&mut cluster, 3);
            cluster.run(at_tick);
            fail(&mut cluster, victim);
            assert_on_time(at_tick + cluster.ticks_until(waiter));
        }
    }
}

fn restart_all_in_turn(fault: Option<Fault>) {
    let mut cluster = Cluster::planted(fault);
    let (lock, _) = abandoned_lock(&mut cluster, 3);
    cluster.run(40);
    for id in 1..=3 {
        cluster.kill(id);
        cluster.run(20);
        cluster.restart(id);
        cluster.run(60);
    }
    let waiter = cluster.write(3, &lock, acquire("next", 3000, true));
    assert_on_time(280 + cluster.ticks_until(waiter));
}

#[test]
fn a_ttl_outlasts_a_rolling_restart() {
    restart_all_in_turn(None);
}

#[test]
#[should_panic(expected = "the lock passes on after")]
fn planted_timers_that_members_keep_to_themselves() {
    restart_all_in_turn(Some(Fault::KeepsTimersToItself));
}

fn two_outages(fault: Option<Fault>) {
    let mut cluster = Cluster::planted(fault);
    let (_, waiter) = abandoned_lock(&mut cluster, 3);
    cluster.run(1);
    cluster.pass_time(10_000_000);
    cluster.run(50);
    assert_eq!(cluster.chain_reply(waiter), None);
    cluster.pass_time(10_000_000);
    assert!(cluster.ticks_until(waiter) < 10, "the holder gets a second grace");
}

#[test]
fn a_holder_gets_a_moment_after_an_outage_once() {
    two_outages(None);
}

#[test]
#[should_panic(expected = "a second grace")]
fn planted_grace_after_every_outage() {
    two_outages(Some(Fault::RepeatsGrace));
}

#[test]
fn a_member_that_was_told_of_a_timer_still_gives_the_grace() {
    let mut cluster = Cluster::planted(None);
    let (lock, _) = abandoned_lock(&mut cluster, 3);
    cluster.run(50);
    cluster.restart(1);
    cluster.run(100);
    [2, 3].into_iter().for_each(|id| cluster.kill(id));
    cluster.run(400);
    [2, 3].into_iter().for_each(|id| cluster.restart(id));
    cluster.run(80);
    assert_eq!(outcome(&cluster.call(2, &lock, Operation::Renew(1))), Applied);
}

#[test]
fn a_late_copy_of_a_renewal_does_not_renew() {
    let mut cluster = Cluster::planted(None);
    let (lock, waiter) = abandoned_lock(&mut cluster, 3);
    let renewal = cluster.write(2, &lock, Operation::Renew(1));
    cluster.work(2);
    let forward = cluster.frame(2, 1).unwrap();
    cluster.deliver(2, 1, forward.clone());
    cluster.answer(renewal);
    cluster.run(200);
    // It travels in a new frame, as it would from a member that passes it on.
    cluster.member(2).handle_tick();
    let mut late = cluster.frame(2, 1).unwrap();
    late.extension.as_mut().unwrap().chains = forward.extension.unwrap().chains;
    cluster.deliver(2, 1, late);
    assert_on_time(200 + cluster.ticks_until(waiter));
}

#[test]
fn writes_that_fail_neither_keep_a_key_alive_nor_take_a_version_each() {
    let mut cluster = Cluster::planted(None);
    let key = cluster.name_led_by(1, "key");
    let claim = |ttl_ms| {
        Operation::Put(Put { value: vec![b'.'; 300].into(), expected_revision: Some(0), ttl_ms })
    };
    cluster.call(1, &key, claim(500));
    for tick in 1..=51 {
        let rivals = [(); 3].map(|()| cluster.write(1, &key, claim(0)));
        cluster.run(1);
        let first_outcome = outcome(&cluster.answer(rivals[0]));
        assert_eq!(first_outcome, if tick <= 50 { Mismatch } else { Applied });
    }
    cluster.run(2);
    assert_eq!(cluster.store(1).head_number(&Chain::new(Kind::Key, key)), 52);
}

#[test]
fn a_holder_renews_while_other_clients_fill_the_limits() {
    let mut cluster = Cluster::configured(|config| {
        (config.capacity.waiters, config.capacity.open_instances) = (8, 8);
    });
    let lock = cluster.name_led_by(1, "lock");
    cluster.call(1, &lock, acquire("holder", 3000, false));
    let calls: Vec<u64> =
        (0..9).map(|it| cluster.propose(1, &name(&format!("n{it}")), "v")).collect();
    let renewal = cluster.write(1, &lock, Operation::Renew(1));
    cluster.work(1);
    assert_eq!(cluster.reply(calls[8]), Some(Err(Rejection::TooManyWaiters(8))));
    assert!(cluster.member(1).round(&Chain::new(Kind::Lock, lock).version(2)).is_some());
    assert_eq!(outcome(&cluster.answer(renewal)), Applied);
}
