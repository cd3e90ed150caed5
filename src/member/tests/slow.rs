//! Slow disks, slow links and long backlogs.

use super::*;

/// Runs for `ticks`, in which every write takes `sync_ticks`.
fn run_with_slow_disks(cluster: &mut Cluster, ticks: u32, sync_ticks: u32) {
    let mut ages = vec![0; cluster.count() as usize];
    for _ in 0..ticks {
        for (id, age) in cluster.ids().zip(&mut ages) {
            cluster.hold_writes(id, true);
            *age = if cluster.is_writing(id) { *age + 1 } else { 0 };
            if *age >= sync_ticks {
                cluster.finish_write(id);
                *age = 0;
            }
        }
        cluster.run(1);
    }
}

#[test]
fn members_decide_however_slow_all_their_disks_are() {
    for (algorithm, sync_ticks) in
        [("indulgent", 400), ("chandra-toueg", 400), ("chandra-toueg", 6000)]
    {
        let mut cluster = Cluster::with(3, built_in(algorithm).unwrap(), |_| {});
        for index in 0..9 {
            cluster.propose(1 + index % 3, &name(&format!("slow/{index}")), "v");
        }
        run_with_slow_disks(&mut cluster, 12 * sync_ticks, sync_ticks);
        let counts: Vec<_> = cluster.stores().map(|store| store.decisions().len()).collect();
        assert_eq!(counts, [9; 3], "{algorithm}, with syncs of {sync_ticks} ticks");
    }
}

#[test]
fn a_quorum_with_quick_links_does_not_wait_for_a_member_behind_a_long_queue() {
    for algorithm in ["indulgent", "chandra-toueg"] {
        let mut cluster = Cluster::with(3, built_in(algorithm).unwrap(), |_| {});
        let (mut queue, mut calls) = (std::collections::VecDeque::new(), Vec::new());
        for tick in 0..2000 {
            if tick >= 500 && tick % 100 == 0 {
                calls.push(cluster.propose(1, &cluster.name_led_by(3, &format!("{tick}/")), "v"));
            }
            cluster.ids().for_each(|id| cluster.member(id).handle_tick());
            for (from, to) in [(1, 2), (2, 1), (3, 1), (3, 2), (1, 3), (2, 3)].repeat(4) {
                cluster.work(from);
                match cluster.frame(from, to) {
                    Some(frame) if to == 3 => queue.push_back((from, frame)),
                    Some(frame) => cluster.deliver(from, to, frame),
                    None => {}
                }
            }
            // Half as many frames get through as are sent, so member 3 is never silent or deaf.
            queue.pop_front().into_iter().for_each(|(from, frame)| cluster.deliver(from, 3, frame));
            assert!(calls.drain(..).all(|call| cluster.reply(call) == decided("v")), "{algorithm}");
        }
        assert!(cluster.member(1).suspects().is_empty());
    }
}

/// Five members, of which those in `absent` have missed 600 decisions. Returns their size.
fn with_backlog(absent: &[u32]) -> (Cluster, usize) {
    let value = str::from_utf8(&[b'v'; 2000]).unwrap();
    let mut cluster = Cluster::with(5, built_in("indulgent").unwrap(), |config| {
        (config.frame_bytes, config.window_bytes, config.recent_bytes) = (20_000, 40_000, 0);
    });
    absent.iter().for_each(|id| cluster.kill(*id));
    for index in 0..600 {
        cluster.propose(1 + index % 3, &name(&format!("missed/{index}")), value);
    }
    cluster.run(100);
    cluster.forget();
    (cluster, 600 * value.len())
}

#[test]
fn two_newcomers_are_each_sent_the_backlog_once() {
    let (mut cluster, backlog_bytes) = with_backlog(&[4, 5]);
    cluster.wipe_and_restart(4);
    cluster.wipe_and_restart(5);
    run_with_slow_disks(&mut cluster, 300, 2);
    assert!(cluster.is_ready());
    assert!(cluster.stores().all(|store| store.decisions().len() == 600));
    assert!(cluster.frame_bytes() < 2 * backlog_bytes * 3 / 2, "{}", cluster.frame_bytes());
}

#[test]
fn a_member_is_not_ready_until_it_has_what_a_majority_had() {
    let (mut cluster, _) = with_backlog(&[5]);
    cluster.restart(5);
    cluster.hold_writes(5, true);
    cluster.run(3);
    assert!(cluster.member(5).is_catching_up() && cluster.member(5).readiness().is_err());
    cluster.hold_writes(5, false);
    cluster.run(40);
    assert_eq!(cluster.member(5).readiness(), Ok(()));
    assert_eq!(cluster.store(5).decisions().len(), 600);
}

#[test]
fn a_source_that_falls_silent_is_replaced() {
    let (mut cluster, _) = with_backlog(&[5]);
    cluster.restart(5);
    cluster.hold_writes(5, true);
    cluster.run(3);
    let sends_log =
        |id: &u32| !cluster.lines(&[&format!("member 5 hears member {id}: log")]).is_empty();
    let [source] = (1..5).filter(sends_log).collect::<Vec<_>>()[..] else {
        panic!("not one source")
    };
    cluster.cuts.push((source, 5));
    cluster.hold_writes(5, false);
    cluster.run(160);
    assert_eq!(cluster.store(5).decisions().len(), 600);
}
