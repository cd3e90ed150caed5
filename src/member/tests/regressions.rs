//! Bugs that the simulator found, and cases that it seldom meets, as scripts that need no lucky seed.

use super::*;

/// Longer than any grace.
const TICKS: u32 = 80;

fn first_start() -> Cluster {
    let mut config = Config::new(MemberId(1), 3, 1, 1);
    // One entry at a time, so that a copy of the log can be interrupted anywhere.
    (config.frame_bytes, config.window_bytes, config.recent_bytes) = (1, 1, 0);
    Cluster::first_start(config, built_in("indulgent").unwrap())
}

fn propose(cluster: &mut Cluster, id: u32, text: &str) -> Name {
    cluster.request(id, Request::Propose { name: name(text), value: "v".into(), detach: true });
    name(text)
}

fn joined(cluster: &Cluster) -> Vec<u32> {
    cluster.ids().filter(|id| cluster.store(*id).hard_state().joined).collect()
}

#[test]
fn a_member_that_is_late_for_the_first_start_helps_a_wiped_one_to_rejoin() {
    let mut cluster = first_start();
    cluster.run_unless(TICKS, |id, batch| id == 3 && batch.ledger.joined);
    assert_eq!(joined(&cluster), [1, 2]);
    cluster.wipe(2);
    let name = propose(&mut cluster, 1, "open");
    cluster.run(TICKS);
    cluster.restart(2);
    cluster.restart(3);
    cluster.run(TICKS);
    assert_eq!(joined(&cluster), [1, 2, 3]);
    assert!(cluster.ids().all(|id| cluster.store(id).decisions().contains_key(&name)));
}

#[test]
fn a_newcomer_waits_for_a_retirement_that_was_swept_while_it_joined() {
    let mut cluster = first_start();
    cluster.run(TICKS);
    let retired = propose(&mut cluster, 1, "old");
    cluster.run(TICKS);
    cluster.wipe(2);
    cluster.restart(2);
    cluster.run_unless(TICKS, |id, batch| id == 2 && !batch.log.is_empty());
    for number in 0..8 {
        propose(&mut cluster, 1, &format!("new/{number}"));
    }
    cluster.run(TICKS);
    cluster.request(1, Request::Retire(retired.clone()));
    cluster.run(TICKS);
    cluster.ids().for_each(|id| cluster.store_mut(id).sweep());
    assert!(cluster.ids().all(|id| !cluster.store(id).decisions().contains_key(&retired)));
    cluster.restart(2);
    cluster.run_unless(TICKS, |id, batch| {
        id == 2 && batch.ledger.joined && batch.ledger.last_retirement == 0
    });
    assert_eq!(joined(&cluster), [1, 2, 3]);
}

#[test]
fn an_old_copy_heeds_a_witness_that_has_rejoined_since() {
    let mut cluster = first_start();
    cluster.run(TICKS);
    let backup = cluster.store(1).clone();
    cluster.wipe(2);
    cluster.restart(2);
    cluster.run(TICKS);
    cluster.kill(3);
    cluster.restore(1, backup);
    cluster.run(TICKS);
    let halt = cluster.member(1).halted();
    assert!(matches!(halt, Some(Halt::RolledBack { witness: MemberId(2), .. })), "{halt:?}");
}

#[test]
fn a_replaced_directory_halts_though_its_witness_has_restarted_since() {
    let mut cluster = first_start();
    cluster.run(TICKS);
    let replaced = cluster.store(1).clone();
    cluster.wipe(1);
    cluster.kill(2);
    cluster.restart(2);
    cluster.restart(1);
    cluster.run(TICKS);
    cluster.kill(3);
    cluster.restore(1, replaced);
    cluster.run(TICKS);
    assert_eq!(cluster.member(1).halted(), Some(&Halt::Replaced { witness: MemberId(2) }));
}

#[test]
fn the_auditor_sees_a_retirement_that_an_old_copy_stores() {
    let mut cluster = first_start();
    cluster.run(TICKS);
    let backup = cluster.store(1).clone();
    cluster.kill(2);
    cluster.kill(3);
    cluster.restore(1, backup);
    cluster.request(1, Request::Retire(Name::new("old/").unwrap()));
    cluster.run(TICKS);
    // The auditor checks the refusal that this gets.
    propose(&mut cluster, 1, "old/name");
    cluster.run(TICKS);
    assert!(cluster.store(1).retired().covering("old/").is_some());
}

#[test]
fn an_overtaken_frame_is_not_reported_as_a_rollback() {
    let mut cluster = first_start();
    cluster.run(TICKS);
    cluster.member(1).handle_tick();
    let old = cluster.frame(1, 2).unwrap();
    propose(&mut cluster, 1, "newer");
    cluster.run(TICKS);
    cluster.deliver(1, 2, old.clone());
    assert_eq!(cluster.member(2).poll_notice(), None);
    // After a restart, the same frame is what a rolled-back directory would send.
    cluster.member(2).handle_disconnected(MemberId(1));
    cluster.deliver(1, 2, old);
    let refused = Notice::Refused { peer: MemberId(1), refusal: Refusal::RolledBack };
    assert_eq!(cluster.member(2).poll_notice(), Some(refused));
}
