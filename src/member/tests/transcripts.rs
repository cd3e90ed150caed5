//! Scenarios whose every frame, step, write and reply is kept in `transcripts/`, so that a change
//! of the protocol shows as a diff. `INSTA_UPDATE=always cargo test transcripts` rewrites them.
//!
//! Heartbeats are left out. Acknowledgement 0 says that the instance is on the sender's disk.

use super::*;

#[track_caller]
fn assert_transcript(name: &str, cluster: &Cluster) {
    let transcript = cluster.transcript();
    let lines = transcript.chunk_by(|a, b| a == "tick" && b == "tick").map(|run| match run {
        [line] if line != "tick" => line.clone(),
        [_] => "-- 1 tick".to_owned(),
        ticks => format!("-- {} ticks", ticks.len()),
    });
    insta::with_settings!({snapshot_path => "transcripts", prepend_module_to_snapshot => false, omit_expression => true}, {
        insta::assert_snapshot!(name, lines.collect::<Vec<_>>().join("\n"));
    });
}

#[test]
fn a_decision() {
    let mut cluster = Cluster::new(3);
    cluster.propose(1, &cluster.name_led_by(2, "x"), "v");
    cluster.settle();
    cluster.run(5);
    assert_transcript("decision", &cluster);
}

#[test]
fn a_decision_of_chandra_toueg_on_five_members() {
    let mut cluster = Cluster::with(5, built_in("chandra-toueg").unwrap(), |_| {});
    cluster.propose(1, &cluster.name_led_by(2, "x"), "v");
    cluster.settle();
    cluster.run(5);
    assert_transcript("chandra_toueg", &cluster);
}

#[test]
fn a_decision_in_lockstep() {
    let lockstep = |config: &mut Config| config.pacing = Pacing::Lockstep;
    let mut cluster = Cluster::with(3, built_in("indulgent").unwrap(), lockstep);
    cluster.propose(1, &cluster.name_led_by(2, "x"), "v");
    cluster.run(8);
    assert_transcript("lockstep", &cluster);
}

#[test]
fn a_rival() {
    let mut cluster = Cluster::new(3);
    let instance = cluster.name_led_by(2, "x");
    cluster.propose(1, &instance, "first");
    cluster.propose(3, &instance, "rival");
    cluster.settle();
    cluster.run(5);
    assert_transcript("rival", &cluster);
}

#[test]
fn a_dead_coordinator() {
    let mut cluster = Cluster::new(3);
    cluster.pause(2);
    cluster.propose(1, &cluster.name_led_by(2, "x"), "v");
    cluster.run(10);
    assert_transcript("dead_coordinator", &cluster);
}

#[test]
fn a_restart_with_an_open_instance() {
    let mut cluster = Cluster::new(3);
    (2..=3).for_each(|id| cluster.kill(id));
    let (name, value) = (cluster.name_led_by(1, "x"), "v".into());
    cluster.request(1, Request::Propose { name, value, detach: true });
    cluster.run(2);
    (1..=3).for_each(|id| cluster.restart(id));
    cluster.run(8);
    assert_transcript("restart", &cluster);
}

#[test]
fn a_catch_up() {
    let mut cluster = Cluster::new(3);
    cluster.kill(3);
    for text in ["a", "b", "c"] {
        cluster.propose(1, &name(text), "v");
    }
    cluster.run(5);
    cluster.forget();
    cluster.restart(3);
    cluster.run(10);
    assert_transcript("catch_up", &cluster);
}

#[test]
fn a_join_with_an_empty_directory() {
    let mut cluster = Cluster::new(3);
    for text in ["a", "b"] {
        cluster.propose(1, &name(text), "v");
    }
    cluster.run(5);
    cluster.forget();
    cluster.wipe_and_restart(3);
    cluster.request(3, Request::Get(name("a")));
    cluster.run(10);
    cluster.request(3, Request::Get(name("a")));
    cluster.settle();
    assert_transcript("join", &cluster);
}

#[test]
fn a_retirement() {
    let mut cluster = Cluster::new(3);
    cluster.request(2, Request::Await(name("jobs/1")));
    cluster.request(1, Request::Retire(name("jobs/")));
    cluster.run(5);
    cluster.propose(3, &name("jobs/2"), "v");
    cluster.settle();
    assert_transcript("retirement", &cluster);
}

#[test]
fn a_read() {
    let mut cluster = Cluster::new(3);
    let instance = cluster.name_led_by(2, "x");
    cluster.request(3, Request::Get(instance.clone()));
    cluster.settle();
    cluster.propose(1, &instance, "v");
    cluster.settle();
    cluster.request(3, Request::Get(instance));
    cluster.settle();
    assert_transcript("read", &cluster);
}

#[test]
fn a_lost_message() {
    let mut cluster = Cluster::new(2);
    cluster.cuts.push((1, 2));
    cluster.propose(1, &cluster.name_led_by(1, "x"), "v");
    cluster.settle();
    cluster.cuts.clear();
    cluster.run(110);
    assert_transcript("lost_message", &cluster);
}

#[test]
fn a_coordinator_that_reaches_only_part_of_the_majority() {
    let mut cluster = Cluster::new(5);
    let cuts = [(1, 4), (2, 4), (3, 4), (2, 5), (3, 5)];
    cluster.cuts.extend(cuts.into_iter().flat_map(|(a, b)| [(a, b), (b, a)]));
    cluster.cuts.retain(|cut| *cut != (4, 1));
    cluster.run(60);
    let call = cluster.propose(2, &cluster.name_led_by(5, "x"), "v");
    cluster.run(20);
    assert_eq!(cluster.reply(call), decided("v"));
    assert_transcript("partial_partition", &cluster);
}

#[test]
fn a_rolled_back_directory() {
    let mut cluster = Cluster::new(3);
    let copy = cluster.store(2).clone();
    cluster.propose(2, &cluster.name_led_by(2, "x"), "v");
    cluster.run(5);
    cluster.forget();
    cluster.restore(2, copy);
    cluster.run(3);
    assert_transcript("rollback", &cluster);
}
