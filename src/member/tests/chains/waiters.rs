//! Who gets a lock next.

use super::*;

const LONG_MS: u32 = 3_600_000;

fn held_lock() -> (Cluster, Name) {
    let mut cluster = Cluster::planted(None);
    let lock = cluster.name_led_by(1, "lock");
    cluster.call(1, &lock, acquire("first", LONG_MS, false));
    (cluster, lock)
}

fn queue_up(cluster: &mut Cluster, id: u32, lock: &Name, holder: &str) -> u64 {
    let call = cluster.write(id, lock, acquire(holder, LONG_MS, true));
    cluster.run(2);
    call
}

#[test]
fn waiters_are_served_in_the_order_of_arrival_also_by_a_new_home() {
    let (mut cluster, lock) = held_lock();
    let waiters = [(3, "a"), (2, "b"), (3, "c"), (2, "d")];
    let calls = waiters.map(|(id, holder)| queue_up(&mut cluster, id, &lock, holder));
    cluster.kill(1);
    cluster.run(10);
    for (token, call) in (1..).zip(calls) {
        assert_eq!(cluster.chain_reply(call), None);
        cluster.call(2, &lock, Operation::Release(token));
        assert_eq!(cluster.ticks_until(call), 0);
    }
}

#[test]
fn a_member_with_a_patient_waiter_still_leaves_the_proposing_to_the_home() {
    let (mut cluster, lock) = held_lock();
    let first = queue_up(&mut cluster, 3, &lock, "a");
    queue_up(&mut cluster, 2, &lock, "b");
    cluster.run(60);
    cluster.write(2, &lock, Operation::Release(1));
    cluster.work(2);
    assert_eq!(cluster.member(2).open_count(), 0);
    assert_eq!(cluster.ticks_until(first), 0);
}

#[test]
fn a_waiter_that_has_gone_is_skipped() {
    let ways: [fn(&mut Cluster, u64); 4] = [
        Cluster::cancel,
        |cluster, _| cluster.kill(2),
        |cluster, _| cluster.pause(2),
        |cluster, _| cluster.restart(2),
    ];
    for go_away in ways {
        let (mut cluster, lock) = held_lock();
        let gone = queue_up(&mut cluster, 2, &lock, "gone");
        let next = queue_up(&mut cluster, 3, &lock, "next");
        go_away(&mut cluster, gone);
        cluster.run(60);
        cluster.call(1, &lock, Operation::Release(1));
        assert_eq!(cluster.ticks_until(next), 0);
    }
}

#[test]
fn a_waiter_whose_member_cannot_reach_the_home_gets_its_turn() {
    let (mut cluster, lock) = held_lock();
    let stand_in = Rotation::of(&lock, 3).member(ProcessId(2)).0;
    cluster.cuts = vec![(1, stand_in), (stand_in, 1)];
    cluster.run(20);
    let cut_off = queue_up(&mut cluster, stand_in, &lock, "cut off");
    cluster.run(40);
    queue_up(&mut cluster, 1, &lock, "later");
    cluster.call(1, &lock, Operation::Release(1));
    assert_eq!(outcome(&cluster.answer(cut_off)), Applied);
}

#[test]
fn a_waiter_outlasts_the_retry_window_although_its_member_has_missed_versions() {
    let (mut cluster, lock) = held_lock();
    let waiter = queue_up(&mut cluster, 3, &lock, "patient");
    cluster.cuts = vec![(1, 3), (2, 3)];
    for _ in 0..3 {
        cluster.call(1, &lock, acquire("rival", LONG_MS, false));
    }
    cluster.run(250);
    [1, 2].into_iter().for_each(|id| cluster.store_mut(id).sweep());
    cluster.cuts.clear();
    for _ in 0..3 {
        cluster.run(150);
        cluster.pass_time(100_000_000);
        cluster.call(1, &lock, Operation::Renew(1));
    }
    cluster.run(50);
    cluster.call(1, &lock, Operation::Release(1));
    assert_eq!(outcome(&cluster.answer(waiter)), Applied);
}
