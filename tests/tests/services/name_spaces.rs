//! A decision, a key, a lock and a log may have the same name, and do not see each other.

use yolmt_proto::v1::WriteOutcome::Applied;
use yolmt_proto::v1::*;
use yolmt_tests::{Member, eventually};

use crate::calls::*;

/// Writes a key, a lock and a log called `name`.
async fn use_chains(member: &Member, name: &str) {
    put(member, putting(name, "key")).await;
    acquire(member, acquiring(name, "holder")).await;
    append(member, appending(name, &["entry"])).await;
}

#[tokio::test]
async fn one_name_has_four_states_which_outlast_a_restart() {
    let cluster = start(3).await;
    let [one, two, three] = [1, 2, 3].map(|id| cluster.member(id));
    // Neither a request id nor a fencing token reaches into another name space.
    put(one, PutKeyRequest { options: options("same", 9), ..putting("a", "key") }).await;
    assert_eq!((two.get("a").await, grant(two, "a").await.unwrap()), (None, None));
    assert_eq!(offsets(two, "a").await, (0, 0));
    let appended = AppendLogRequest { options: options("same", 1), ..appending("a", &["entry"]) };
    assert_eq!(append(two, appended).await, (Applied, 0));
    let held = acquire(three, acquiring("a", "holder")).await;
    assert_eq!(held.token, 1);
    assert_eq!(one.propose("a", "decision").await, "decision");
    assert_eq!(get(three, "a").await, Some(entry("a", "key", 1)));
    delete(one, "a").await;

    cluster.kill_all();
    cluster.start_all().await;
    for member in cluster.members() {
        assert_eq!(member.get("a").await.unwrap(), "decision");
        assert_eq!(get(member, "a").await, None);
        assert_eq!(grant(member, "a").await.unwrap().as_ref(), Some(&held));
        assert_eq!(read(member, "a", 0).await.unwrap(), ["entry"]);
    }
}

#[tokio::test]
async fn a_listing_or_watch_of_all_decisions_shows_only_decisions() {
    let cluster = start(1).await;
    let (member, highest) = (cluster.member(1), char::MAX.to_string());
    use_chains(member, "a").await;
    assert!(member.decisions("").await.is_empty());
    member.propose(&highest, "decision").await;
    use_chains(member, &highest).await;
    // A sweep moves the decisions' names into the index that holds the chains too.
    member.retire("old/").await;

    let everything = WatchDecisionsRequest::default();
    let mut watch = member.stub().watch_decisions(everything).await.unwrap().into_inner();
    use_chains(member, "b").await;
    member.propose("last", "decision").await;
    let mut seen = Vec::new();
    while seen.last().is_none_or(|name| name != "last") {
        seen.extend(next(&mut watch).await.decisions.into_iter().map(|it| it.instance));
    }
    assert_eq!(seen, [&highest, "last"]);

    let paged = ListDecisionsRequest { page_size: 2, ..Default::default() };
    let page = member.stub().list_decisions(paged).await.unwrap().into_inner();
    assert_eq!((page.decisions.len(), &*page.next_page_token), (2, ""));
    assert_eq!(key_names(member).await, ["a", "b", &highest]);
}

#[tokio::test]
async fn a_wiped_member_copies_all_four() {
    let cluster = start(3).await;
    let (one, wiped) = (cluster.member(1), cluster.member(3));
    one.propose("a", "decision").await;
    use_chains(one, "a").await;
    for _ in 0..20 {
        put(one, putting("a", "key")).await;
    }
    wiped.kill();
    wiped.wipe();
    cluster.start_all().await;
    eventually("the copy", async || key_names(wiped).await == ["a"]).await;
    let export = async |member: &Member| member.cli(["export"]).run().await.expect_code(0).stdout;
    let expected = export(one).await;
    assert_eq!(expected.lines().count(), 5);
    assert_eq!(export(wiped).await, expected);
    assert_eq!(wiped.metric("yolmt_timers").await, 1.0);
}
