//! Reads, retirement and the limits on clients.

use super::*;

#[test]
fn a_read_of_an_unknown_name_writes_nothing() {
    let mut cluster = Cluster::new(3);
    cluster.kill(3);
    let call = cluster.request(1, Request::Get(name("x")));
    cluster.run(20);
    assert_eq!(cluster.reply(call), Some(Ok(Outcome::Undecided)));
    assert!(cluster.lines(&["syncs", " in "]).is_empty());
}

#[test]
fn a_read_finds_a_decision_that_only_an_unreachable_member_holds() {
    let mut cluster = Cluster::new(3);
    let instance = cluster.name_led_by(2, "x");
    cluster.cuts.extend([(2, 3), (1, 3)]);
    let call = cluster.propose(1, &instance, "v");
    cluster.settle();
    assert_eq!(cluster.reply(call), decided("v"));
    cluster.kill(1);
    cluster.cuts.clear();
    let read = cluster.request(3, Request::Get(instance));
    cluster.run(200);
    assert_eq!(cluster.reply(read), decided("v"));
}

#[test]
fn a_read_without_a_majority_fails() {
    let mut cluster = Cluster::new(3);
    (2..=3).for_each(|id| cluster.kill(id));
    let call = cluster.request(1, Request::Get(name("x")));
    cluster.run(120);
    assert_eq!(cluster.reply(call), Some(Err(Rejection::NoMajority)));
    assert_eq!(cluster.member(1).status().waiters, 0);
}

#[test]
fn a_restarted_member_confirms_no_retirement_until_its_peers_could_object() {
    let mut cluster = Cluster::new(3);
    cluster.kill(3);
    cluster.restart(1);
    let retirement = cluster.request(1, Request::Retire(name("old/")));
    cluster.run(10);
    assert!(cluster.store(2).retired().covering("old/").is_some());
    assert_eq!(cluster.reply(retirement), None);
    cluster.run(50);
    assert_eq!(cluster.reply(retirement), Some(Ok(Outcome::Retired)));
}

#[test]
fn a_retirement_waits_for_a_majority_and_ends_open_instances() {
    let mut cluster = Cluster::new(3);
    (2..=3).for_each(|id| cluster.kill(id));
    let proposal = cluster.propose(1, &name("jobs/1"), "v");
    let retirement = cluster.request(1, Request::Retire(name("jobs/")));
    cluster.run(200);
    assert_eq!(cluster.reply(proposal), Some(Err(Rejection::Retired(name("jobs/")))));
    assert_eq!(cluster.reply(retirement), None);
    cluster.restart(2);
    cluster.run(10);
    assert_eq!(cluster.reply(retirement), None, "member 2 is still in its grace");
    cluster.run(50);
    assert_eq!(cluster.reply(retirement), Some(Ok(Outcome::Retired)));
    cluster.kill(1);
    cluster.restart(3);
    let late = cluster.propose(3, &name("jobs/1"), "w");
    cluster.run(100);
    assert_eq!(cluster.reply(late), Some(Err(Rejection::Retired(name("jobs/")))));
    assert!(cluster.stores().all(|store| store.open().is_empty() && store.decisions().is_empty()));
}

#[test]
fn each_limit_names_itself_and_a_cancellation_frees_its_waiter() {
    let mut cluster = Cluster::with(3, built_in("indulgent").unwrap(), |config| {
        config.capacity =
            Capacity { open_instances: 2, open_bytes: 10, waiters: 3, retired_prefixes: 0 };
    });
    (2..=3).for_each(|id| cluster.kill(id));
    let rejection = |cluster: &mut Cluster, text, value| {
        let call = cluster.propose(1, &name(text), value);
        cluster.settle();
        (call, cluster.reply(call).and_then(Result::err))
    };
    let (first, _) = rejection(&mut cluster, "a", "v");
    assert_eq!(
        rejection(&mut cluster, "b", "far too long").1,
        Some(Rejection::TooManyOpenBytes(10))
    );
    assert_eq!(rejection(&mut cluster, "b", "v").1, None);
    assert_eq!(rejection(&mut cluster, "c", "v").1, Some(Rejection::TooManyOpen(2)));
    assert_eq!(rejection(&mut cluster, "a", "w").1, None);
    assert_eq!(rejection(&mut cluster, "a", "w").1, Some(Rejection::TooManyWaiters(3)));
    cluster.cancel(first);
    let retirement = cluster.request(1, Request::Retire(name("z")));
    assert_eq!(rejection(&mut cluster, "a", "w").1, None);
    assert_eq!(cluster.reply(retirement), Some(Err(Rejection::TooManyRetired(0))));
}

#[test]
fn decisions_that_await_the_disk_count_as_open_bytes() {
    let mut cluster = Cluster::with(1, built_in("indulgent").unwrap(), |config| {
        (config.capacity.open_bytes, config.recent_bytes) = (10_000, 1000);
    });
    cluster.hold_writes(1, true);
    let propose = |index: u32| {
        let call = cluster.propose(1, &name(&index.to_string()), "v");
        cluster.settle();
        cluster.reply(call)
    };
    let replies: Vec<_> = (0..200).filter_map(propose).collect();
    assert!(cluster.member(1).log.size_bytes() < 11_200);
    assert!(replies.iter().all(|reply| *reply == Err(Rejection::TooManyOpenBytes(10_000))));
    assert!(replies.len() > 100);
}

#[test]
fn a_read_fails_without_all_but_max_faulty_members() {
    let mut cluster =
        Cluster::with(3, built_in("indulgent").unwrap(), |config| config.max_faulty = 0);
    cluster.kill(3);
    let call = cluster.request(1, Request::Get(name("x")));
    cluster.run(120);
    assert_eq!(cluster.reply(call), Some(Err(Rejection::NoMajority)));
}

#[test]
fn near_the_quota_only_new_instances_are_refused() {
    let mut cluster = Cluster::new(3);
    (2..=3).for_each(|id| cluster.kill(id));
    cluster.propose(1, &name("open"), "v");
    cluster.run(20);
    cluster.restart(2);
    (1..=2).for_each(|id| cluster.member(id).set_storage_full(true));
    let calls = [
        cluster.propose(1, &name("open"), "rival"),
        cluster.propose(1, &name("new"), "v"),
        cluster.request(1, Request::Get(name("new"))),
        cluster.request(1, Request::Retire(name("old/"))),
    ];
    cluster.run(80);
    let expected = [
        decided("v"),
        Some(Err(Rejection::StorageFull)),
        Some(Ok(Outcome::Undecided)),
        Some(Ok(Outcome::Retired)),
    ];
    assert_eq!(calls.map(|call| cluster.reply(call)), expected);
}
