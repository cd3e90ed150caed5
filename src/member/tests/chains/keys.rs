//! Reads, retries, old versions and the first use.

use super::*;

fn read_after_a_start_has_vanished(fault: Option<Fault>) {
    let mut cluster = Cluster::planted(fault);
    let key = cluster.name_led_by(2, "key");
    cluster.kill(3);
    cluster.hold_writes(2, true);
    cluster.write(2, &key, put("lost"));
    cluster.work(2);
    let read = cluster.read(1, Kind::Key, &key);
    cluster.settle();
    assert_eq!(cluster.chain_reply(read), None);
    cluster.hold_writes(2, false);
    cluster.restart(2);
    assert_eq!(cluster.answer(read), Answer::Key { outcome: Applied, entry: None });
}

#[test]
fn a_read_that_waits_asks_again() {
    read_after_a_start_has_vanished(None);
}

#[test]
#[should_panic(expected = "never answered")]
fn planted_read_that_asks_once() {
    read_after_a_start_has_vanished(Some(Fault::ReadsAskOnce));
}

#[test]
fn a_read_ends_although_the_next_version_has_always_started() {
    let mut cluster = Cluster::planted(None);
    let key = cluster.name_led_by(1, "key");
    cluster.kill(3);
    cluster.write(1, &key, put("first"));
    let read = cluster.read(2, Kind::Key, &key);
    for _ in 0..4 {
        for (from, to) in [(1, 2), (2, 1)] {
            cluster.write(1, &key, put("next"));
            cluster.work(from);
            while let Some(frame) = cluster.frame(from, to) {
                cluster.deliver(from, to, frame);
            }
        }
    }
    assert!(matches!(cluster.chain_reply(read), Some(Ok(_))));
}

fn join_while_old_versions_are_swept(fault: Option<Fault>) {
    let mut cluster = Cluster::configured(|config| {
        (config.planted, config.frame_bytes, config.recent_bytes) = (fault, 1, 0);
    });
    let key = cluster.name_led_by(2, "key");
    let chain = Chain::new(Kind::Key, key.clone());
    cluster.call(2, &key, put("old"));
    cluster.run(10);
    cluster.wipe_and_restart(2);
    cluster.run_unless(60, |id, batch| id == 2 && !batch.log.is_empty());
    (0..8).for_each(|number| _ = cluster.propose(1, &name(&format!("n{number}")), "v"));
    cluster.run(20);
    cluster.call(1, &key, put("new"));
    cluster.run(450);
    [1, 3].into_iter().for_each(|id| cluster.store_mut(id).sweep());
    assert!(cluster.stores().all(|store| !store.decisions().contains_key(&chain.version(1))));
    // The frames that bring the head at once are lost.
    [1, 3].into_iter().for_each(|id| while cluster.frame(id, 2).is_some() {});
    cluster.restart(2);
    // Each peer's log gets through only as far as the gap. When member 1 falls silent, the
    // newcomer turns to member 3.
    for tick in 0..400 {
        for (from, to) in [(1, 2), (3, 2), (2, 1), (2, 3), (1, 3), (3, 1)] {
            cluster.work(from);
            let Some(mut extended) = cluster.frame(from, to) else { continue };
            let is_past_gap = |range: &mut frame::LogRange| to == 2 && range.after > 0;
            extended.frame.body.span.take_if(is_past_gap);
            if (from, to) != (1, 2) || !(20..300).contains(&tick) {
                cluster.deliver(from, to, extended);
            }
        }
        cluster.ids().for_each(|id| cluster.member(id).handle_tick());
    }
    cluster.run(300);
    assert!(cluster.store(2).hard_state().joined);
    assert_eq!(cluster.store(2).head_number(&chain), 2);
}

#[test]
fn a_newcomer_waits_for_the_heads_behind_a_sweep() {
    join_while_old_versions_are_swept(None);
}

#[test]
#[should_panic(expected = "joins without the end of version 1")]
fn planted_welcome_without_the_heads_behind_a_sweep() {
    join_while_old_versions_are_swept(Some(Fault::WelcomesBeforeSweptHeads));
}

#[test]
fn a_repeat_within_a_minute_gets_the_first_answer_on_any_member() {
    let (mut cluster, key) = (Cluster::planted(None), name("key"));
    let write = |value| Command::new(put(value), "id".into(), 0);
    let first = cluster.call(1, &key, write("v"));
    for id in [1, 2, 3] {
        cluster.call(id, &key, put("other"));
        cluster.restart(id);
        cluster.run(60);
        cluster.pass_time(19_000_000);
        assert_eq!(cluster.call(id, &key, write("v")), first);
    }
    cluster.stop_checking();
    let reused = cluster.write(1, &key, write("another value"));
    cluster.ticks_until(reused);
    assert_eq!(cluster.chain_reply(reused), Some(Err(ChainRejection::ReusedRequestId)));
}

#[test]
fn a_command_waits_for_no_time_out_when_its_origin_is_the_first_to_suspect_the_home() {
    let mut cluster = Cluster::planted(None);
    let key = cluster.name_led_by(1, "key");
    let origin = Rotation::of(&key, 3).member(ProcessId(3)).0;
    cluster.pause(1);
    cluster.member(origin).handle_disconnected(MemberId(1));
    let call = cluster.write(origin, &key, put("v"));
    assert!(cluster.ticks_until(call) < 20);
}

#[test]
fn renewals_leave_one_version() {
    let (mut cluster, lock) = (Cluster::planted(None), name("lock"));
    cluster.call(1, &lock, acquire("holder", 60_000, false));
    (0..50).for_each(|_| drop(cluster.call(2, &lock, Operation::Renew(1))));
    cluster.run(450);
    cluster.ids().for_each(|id| cluster.store_mut(id).sweep());
    assert!(cluster.stores().all(|store| store.decisions().len() == 1));
}

#[test]
fn a_quiet_key_gives_up_the_versions_that_were_kept_for_their_receipts() {
    let mut cluster = Cluster::planted(None);
    let key = cluster.name_led_by(1, "key");
    for _ in 0..20 {
        (0..1000).for_each(|_| _ = cluster.write(1, &key, put("v")));
        cluster.run(1);
    }
    let mut kept_after = |duration_us| {
        cluster.pass_time(duration_us);
        cluster.run(450);
        cluster.store_mut(2).sweep();
        cluster.store(2).decisions().len()
    };
    assert_eq!((kept_after(0), kept_after(90_000_000)), (20, 1));
}

#[test]
fn the_first_use_waits_for_every_member_and_names_the_one_that_is_too_old() {
    let mut cluster = Cluster::planted(None);
    cluster.member(3).handle_tick();
    let mut frame = cluster.frame(3, 1).unwrap();
    frame.extension.as_mut().unwrap().chains = None;
    cluster.deliver(3, 1, frame);
    let call = cluster.write(1, &name("key"), put("v"));
    cluster.work(1);
    assert_eq!(cluster.chain_reply(call), Some(Err(ChainRejection::MemberTooOld(MemberId(3)))));
    cluster.kill(3);
    [1, 2].into_iter().for_each(|id| cluster.restart(id));
    cluster.run(60);
    assert_eq!(cluster.member(1).chain_support(), Err(ChainRejection::MemberUnheard(MemberId(3))));
}

#[test]
fn a_member_without_any_version_learns_that_chains_are_in_use() {
    let (mut cluster, key) = (Cluster::planted(None), name("key"));
    cluster.kill(2);
    cluster.call(1, &key, put("v"));
    cluster.request(1, Request::Retire(key));
    cluster.run(10);
    cluster.store_mut(1).sweep();
    cluster.kill(3);
    cluster.restart(1);
    cluster.restart(2);
    cluster.run(60);
    assert_eq!(outcome(&cluster.call(2, &name("other"), put("v"))), Applied);
}

#[test]
fn a_retry_that_waits_on_a_slow_clock_is_not_applied_again() {
    let mut cluster = Cluster::planted(None);
    cluster.set_clock_rates(|id| if id == 1 { 800 } else { 1200 });
    let key = cluster.name_led_by(2, "key");
    let command = Command::new(put("once"), Bytes::from("id"), 0);
    cluster.call(2, &key, command.clone());
    cluster.run(10);

    cluster.pass_time(45_000_000);
    cluster.cuts = vec![(1, 2), (1, 3), (2, 1), (3, 1)];
    let retry = cluster.write(1, &key, command);
    cluster.run(10);
    cluster.pass_time(100_000_000);
    for value in ["the receipt", "is dropped"] {
        cluster.call(2, &key, put(value));
    }
    cluster.cuts.clear();
    cluster.ticks_until(retry);
    assert_eq!(cluster.chain_reply(retry), Some(Err(ChainRejection::TooLate)));
}
