//! What a member shows of single instances.

use super::*;
use crate::inspection::Phase;

fn phase(cluster: &Cluster, name: &Name) -> Phase {
    cluster.members().next().unwrap().inspect(name, cluster.store(1)).unwrap().phase
}

#[test]
fn a_decision_is_shown_only_once_it_is_on_a_disk() {
    let (mut cluster, name) = (Cluster::new(1), name("a"));
    assert!(matches!(phase(&cluster, &name), Phase::Unknown));
    cluster.hold_writes(1, true);
    cluster.propose(1, &name, "v");
    cluster.settle();
    assert!(matches!(phase(&cluster, &name), Phase::Closing));
    cluster.hold_writes(1, false);
    cluster.run(1);
    assert!(matches!(phase(&cluster, &name), Phase::Decided(value) if value == "v"));
}

#[test]
fn the_oldest_of_the_wanted_instances_are_listed() {
    let mut cluster = Cluster::new(3);
    cluster.kill(2);
    cluster.kill(3);
    for (time_us, text) in (1..).zip(["hidden", "c", "a", "d", "b"]) {
        cluster.member(1).set_time(time_us);
        cluster.propose(1, &name(text), "v");
    }
    let (oldest, open_count) = cluster.member(1).oldest_open(3, |name| name.len() == 1);
    let names: Vec<_> = oldest.iter().map(|open| open.name.as_str()).collect();
    assert_eq!((names, open_count), (vec!["c", "a", "d"], 4));
}
