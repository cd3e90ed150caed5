//! Bugs that the eager model found, and cases that it seldom meets, as scripts that do not depend on a seed's luck.

use bytes::Bytes;

use super::simulation;
use crate::{
    Batch, Halt, MemberId, MemoryStore, Name, Request,
    algorithm::built_in,
    sim::{Model, cluster::Cluster},
};

const ONE: MemberId = MemberId(1);
const TWO: MemberId = MemberId(2);
const THREE: MemberId = MemberId(3);

/// Three members on a network that never fails.
struct Script(Cluster<'static>);

impl Script {
    fn first_start() -> Self {
        let mut script = Self(simulation("indulgent", 3, Model::Eager).cluster(1, None));
        // One fact at a time, so that a copy of the log can be interrupted anywhere.
        (script.0.config.frame_bytes, script.0.config.window_bytes) = (1, 1);
        script.0.config.recent_bytes = 0;
        script.0.ids().for_each(|id| script.start(id));
        script
    }

    fn start(&mut self, id: MemberId) {
        self.0.start(id).unwrap();
        for peer in self.0.ids().filter(|peer| *peer != id) {
            self.0.connect(id, peer);
            self.0.connect(peer, id);
        }
    }

    fn wipe(&mut self, id: MemberId) {
        self.0.crash(id);
        let disk = self.0.empty_disk();
        self.0.replace_disk(id, disk, false);
    }

    /// Restarts a member on an old copy of its directory.
    fn restore(&mut self, id: MemberId, copy: MemoryStore) {
        self.0.crash(id);
        self.0.replace_disk(id, copy, true);
        self.start(id);
    }

    fn propose(&mut self, id: MemberId, name: &str) -> Name {
        let (name, value) = (Name::new(name).unwrap(), Bytes::from_static(b"value"));
        self.0.request(id, Request::Propose { name: name.clone(), value, detach: true });
        name
    }

    /// Runs for longer than any grace. A member crashes before a write for which `crashes` holds.
    fn run_unless(&mut self, crashes: impl Fn(MemberId, &Batch) -> bool) {
        let (cluster, algorithm) = (&mut self.0, built_in("indulgent").unwrap());
        for id in (0..80).flat_map(|_| MemberId::all(3)) {
            cluster.member_mut(id).into_iter().for_each(|member| member.handle_tick());
            while let Some(inputs) = cluster.poll_steps(id).unwrap() {
                let results = inputs.iter().map(|input| algorithm.step(input)).collect();
                cluster.handle_steps(id, inputs, results).unwrap();
            }
            let write = cluster.poll_write(id).unwrap();
            for to in cluster.ids() {
                while let Some(frame) = cluster.poll_frame(id, to).unwrap() {
                    cluster.deliver(id, to, frame);
                }
            }
            match write {
                Some(write) if crashes(id, write.batch()) => cluster.crash(id),
                Some(write) => {
                    let synced = cluster.store(id, write).unwrap();
                    cluster.member_mut(id).unwrap().handle_synced(synced);
                }
                None => {}
            }
            cluster.drain(id).unwrap();
        }
    }

    fn run(&mut self) {
        self.run_unless(|_, _| false);
    }

    fn joined(&self) -> Vec<MemberId> {
        self.0.ids().filter(|id| self.0.disk(*id).ledger().joined).collect()
    }
}

#[test]
fn a_member_that_is_late_for_the_first_start_helps_a_wiped_one_to_rejoin() {
    let mut script = Script::first_start();
    script.run_unless(|id, batch| id == THREE && batch.ledger.joined);
    assert_eq!(script.joined(), [ONE, TWO]);
    script.wipe(TWO);
    let name = script.propose(ONE, "open");
    script.run();
    script.start(TWO);
    script.start(THREE);
    script.run();
    assert_eq!(script.joined(), [ONE, TWO, THREE]);
    assert!(script.0.ids().all(|id| script.0.disk(id).decisions().contains_key(&name)));
}

#[test]
fn a_newcomer_waits_for_a_retirement_that_was_swept_while_it_joined() {
    let mut script = Script::first_start();
    script.run();
    let retired = script.propose(ONE, "old");
    script.run();
    script.wipe(TWO);
    script.start(TWO);
    script.run_unless(|id, batch| id == TWO && !batch.log.is_empty());
    for number in 0..8 {
        script.propose(ONE, &format!("new/{number}"));
    }
    script.run();
    script.0.request(ONE, Request::Retire(retired.clone()));
    script.run();
    script.0.nodes.iter_mut().for_each(|node| node.disk.sweep());
    assert!(script.0.ids().all(|id| !script.0.disk(id).decisions().contains_key(&retired)));
    script.start(TWO);
    script.run_unless(|id, batch| {
        id == TWO && batch.ledger.joined && batch.ledger.last_retirement == 0
    });
    assert_eq!(script.joined(), [ONE, TWO, THREE]);
}

#[test]
fn an_old_copy_heeds_a_witness_that_has_rejoined_since() {
    let mut script = Script::first_start();
    script.run();
    let backup = script.0.disk(ONE).clone();
    script.wipe(TWO);
    script.start(TWO);
    script.run();
    script.0.crash(THREE);
    script.restore(ONE, backup);
    script.run();
    let halt = script.0.member(ONE).unwrap().halted();
    assert!(matches!(halt, Some(Halt::RolledBack { witness: TWO, .. })), "{halt:?}");
}

#[test]
fn a_replaced_directory_halts_though_its_witness_has_restarted_since() {
    let mut script = Script::first_start();
    script.run();
    let replaced = script.0.disk(ONE).clone();
    script.wipe(ONE);
    script.0.crash(TWO);
    script.start(TWO);
    script.start(ONE);
    script.run();
    script.0.crash(THREE);
    script.restore(ONE, replaced);
    script.run();
    assert_eq!(script.0.member(ONE).unwrap().halted(), Some(&Halt::Replaced { witness: TWO }));
}

#[test]
fn the_auditor_sees_a_retirement_that_an_old_copy_stores() {
    let mut script = Script::first_start();
    script.run();
    let backup = script.0.disk(ONE).clone();
    script.0.crash(TWO);
    script.0.crash(THREE);
    script.restore(ONE, backup);
    script.0.request(ONE, Request::Retire(Name::new("old/").unwrap()));
    script.run();
    // The auditor checks the refusal that this gets.
    script.propose(ONE, "old/name");
    script.run();
    assert!(script.0.disk(ONE).retired().covering("old/").is_some());
}

#[test]
fn an_overtaken_frame_is_not_reported_as_a_rollback() {
    let mut script = Script::first_start();
    script.run();
    script.0.member_mut(ONE).unwrap().handle_tick();
    let old = script.0.poll_frame(ONE, TWO).unwrap().unwrap();
    script.propose(ONE, "newer");
    script.run();
    script.0.deliver(ONE, TWO, old.clone());
    assert_eq!(script.0.member_mut(TWO).unwrap().poll_notice(), None);
    // After a restart, the same frame is what a rolled-back directory would send.
    script.0.member_mut(TWO).unwrap().handle_disconnected(ONE);
    script.0.deliver(ONE, TWO, old);
    let refused = crate::Notice::Refused { peer: ONE, refusal: crate::Refusal::RolledBack };
    assert_eq!(script.0.member_mut(TWO).unwrap().poll_notice(), Some(refused));
}
