//! Keys: writes, listings and watches.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::join_all;
use tonic::{Code, Streaming};
use yolmt_proto::v1::WriteOutcome::{Applied, Fenced, Mismatch};
use yolmt_proto::v1::watch_keys_request::Target;
use yolmt_proto::v1::*;
use yolmt_tests::Member;

use crate::calls::*;

/// A watch, and all that it has delivered.
struct Watcher {
    stream: Streaming<WatchKeysResponse>,
    entries: Vec<KeyEntry>,
    token: Bytes,
    caught_up: bool,
}

impl Watcher {
    /// Reads until the watch has caught up.
    async fn open(member: &Member, request: WatchKeysRequest) -> Self {
        let stream = keys(member).watch_keys(request).await.unwrap().into_inner();
        let mut watcher = Self { stream, entries: vec![], token: Bytes::new(), caught_up: false };
        watcher.read_until(|watcher| watcher.caught_up).await;
        watcher
    }

    async fn read_until(&mut self, done: impl Fn(&Self) -> bool) {
        while !done(self) {
            let response = next(&mut self.stream).await;
            assert!(response.caught_up || !self.caught_up, "caught_up went back");
            self.entries.extend(response.entries);
            (self.token, self.caught_up) = (response.resume_token, response.caught_up);
        }
    }

    /// Each key's last revision. Panics unless they rose.
    fn revisions(&self) -> BTreeMap<&str, u64> {
        let mut revisions = BTreeMap::new();
        for entry in &self.entries {
            assert!(revisions.insert(&*entry.key, entry.revision) < Some(entry.revision));
        }
        revisions
    }
}

fn tombstone(key: &str, revision: u64) -> KeyEntry {
    KeyEntry { deleted: true, ..entry(key, "", revision) }
}

/// A put that finds the key in its way, which makes a version without a change.
async fn fail_to_create(member: &Member, key: &str, request_id: &'static str) {
    let options = options(request_id, 0);
    let request = PutKeyRequest { expected_revision: Some(0), options, ..putting(key, "late") };
    assert_eq!(put(member, request).await.0, Mismatch);
}

async fn put_all(member: &Member, names: &[String], value: &[u8]) {
    let stub = keys(member);
    for names in names.chunks(100) {
        let puts = names.iter().map(async |key| stub.clone().put_key(putting(key, value)).await);
        join_all(puts).await.into_iter().for_each(|result| drop(result.unwrap()));
    }
}

#[tokio::test]
async fn writes_compare_fence_and_apply_once_on_any_member() {
    let cluster = start(3).await;
    let [one, two, three] = [1, 2, 3].map(|id| cluster.member(id));
    one.propose("k", "a decision").await;
    assert_eq!(get(one, "k").await, None);

    let first = PutKeyRequest { options: options("first", 5), ..putting("k", "a") };
    for member in [one, two] {
        assert_eq!(put(member, first.clone()).await, (Applied, Some(entry("k", "a", 1))));
    }
    let reused = keys(three).put_key(PutKeyRequest { value: "b".into(), ..first }).await;
    assert_fails(reused, Code::InvalidArgument, "request id");
    let swap = |revision| PutKeyRequest { expected_revision: Some(revision), ..putting("k", "b") };
    assert_eq!(put(three, swap(0)).await, (Mismatch, Some(entry("k", "a", 1))));
    assert_eq!(put(three, swap(1)).await, (Applied, Some(entry("k", "b", 2))));
    assert_eq!(put(one, PutKeyRequest { options: options("", 4), ..swap(2) }).await.0, Fenced);

    let stale = DeleteKeyRequest { key: "k".into(), expected_revision: Some(1), options: None };
    let refused = keys(two).delete_key(stale).await.unwrap().into_inner();
    assert_eq!((refused.outcome(), refused.entry), (Mismatch, Some(entry("k", "b", 2))));
    delete(two, "k").await;
    assert_eq!(get(one, "k").await, None);
    assert_eq!(put(one, swap(0)).await, (Applied, Some(entry("k", "b", 4))));
    assert_eq!(two.get("k").await.unwrap(), "a decision");
    assert_eq!(Vec::from_iter(one.decisions("").await.into_keys()), ["k"]);
    assert_eq!(one.metric(r#"yolmt_calls_total{method="GetKey",status="OK"}"#).await, 2.0);
}

#[tokio::test]
async fn bad_requests_name_their_fault() {
    let cluster = start(1).await;
    let (mut stub, code) = (keys(cluster.member(1)), Code::InvalidArgument);
    assert_fails(stub.get_key(GetKeyRequest::default()).await, code, "the key name is 0 bytes");
    assert_fails(stub.put_key(putting(&"k".repeat(1025), "")).await, code, "1025 bytes");
    assert_fails(stub.put_key(putting("k", vec![0; (1 << 20) + 1])).await, code, "the value");
    assert_fails(stub.watch_keys(WatchKeysRequest::default()).await, code, "neither a key nor");
    let listing = ListKeysRequest { page_size: 10_001, ..Default::default() };
    assert_fails(stub.list_keys(listing).await, code, "page_size");

    let resume_token = Watcher::open(cluster.member(1), under("k")).await.token;
    let of_key = WatchKeysRequest { target: Some(Target::Key("k".into())), resume_token };
    assert_fails(stub.watch_keys(of_key.clone()).await, code, "resume_token");
    let of_decisions =
        WatchDecisionsRequest { prefix: "k".into(), resume_token: of_key.resume_token };
    assert_fails(
        cluster.member(1).stub().watch_decisions(of_decisions).await,
        code,
        "resume_token",
    );
}

#[tokio::test]
async fn a_listing_pages_through_the_keys_that_exist() {
    let cluster = start(1).await;
    let member = cluster.member(1);
    let names = Vec::from_iter((0..40).map(|index| format!("a/{index:02}")));
    put_all(member, &names, b"v").await;
    put_all(member, &["a".into(), "b/1".into()], b"v").await;
    acquire(member, acquiring("a/lock", "me")).await;
    for name in &names[3..35] {
        delete(member, name).await;
    }
    let large = Vec::from_iter((0..5).map(|index| format!("large/{index}")));
    put_all(member, &large, &vec![7; 1 << 20]).await;

    let list = async |prefix: &str, page_size| {
        let mut request =
            ListKeysRequest { prefix: prefix.into(), page_size, ..Default::default() };
        let mut pages = Vec::new();
        while pages.is_empty() || !request.page_token.is_empty() {
            let page = keys(member).list_keys(request.clone()).await.unwrap().into_inner();
            pages.push(Vec::from_iter(page.entries.into_iter().map(|entry| entry.key)));
            request.page_token = page.next_page_token;
        }
        pages
    };
    let existing = [&names[..3], &names[35..]].concat();
    assert_eq!(list("a/", 2).await, Vec::from_iter(existing.chunks(2)));
    assert_eq!(list("a/", 0).await, [existing]);
    assert_eq!(list("large/", 0).await.concat(), large);
}

#[tokio::test]
async fn a_watch_sends_the_existing_keys_and_then_each_change_once() {
    let cluster = start(1).await;
    let member = cluster.member(1);
    put_all(member, &["a/1".into(), "a/10".into(), "a/gone".into(), "b".into()], b"x").await;
    delete(member, "a/gone").await;
    let one_key = WatchKeysRequest { target: Some(Target::Key("a/1".into())), ..under("") };
    let mut all = Watcher::open(member, under("a/")).await;
    let mut one = Watcher::open(member, one_key).await;
    assert_eq!(all.entries, [entry("a/1", "x", 1), entry("a/10", "x", 1)]);

    fail_to_create(member, "a/1", "first").await;
    put(member, putting("a/10", "y")).await;
    put(member, putting("b", "y")).await;
    append(member, appending("a/1", &["y"])).await;
    put(member, PutKeyRequest { ttl_ms: 100, ..putting("a/1", "y") }).await;
    let changes = [entry("a/10", "y", 2), entry("a/1", "y", 2), tombstone("a/1", 3)];
    all.read_until(|all| all.entries.len() >= 5).await;
    assert_eq!(all.entries[2..], changes);
    one.read_until(|one| one.entries.len() >= 3).await;
    assert_eq!(one.entries, [entry("a/1", "x", 1), entry("a/1", "y", 2), tombstone("a/1", 3)]);
}

#[tokio::test]
async fn a_watch_has_every_key_when_it_has_caught_up_although_they_change_meanwhile() {
    let cluster = start(1).await;
    let member = cluster.member(1);
    // More than HTTP/2 lets the member send ahead, so the listing stops halfway.
    let names = Vec::from_iter((0..120).map(|index| format!("a/{index:03}")));
    put_all(member, &names, &[0; 48 << 10]).await;
    let stream = keys(member).watch_keys(under("a/")).await.unwrap().into_inner();
    put_all(member, &names[..5], b"changed").await;
    put_all(member, &names[110..119], b"changed").await;
    fail_to_create(member, "a/119", "first").await;

    let mut watcher = Watcher { stream, entries: vec![], token: Bytes::new(), caught_up: false };
    watcher.read_until(|watcher| watcher.caught_up).await;
    assert_eq!(Vec::from_iter(watcher.revisions().into_keys()), names);
    watcher.read_until(|watcher| watcher.revisions().values().sum::<u64>() == 120 + 14).await;
}

#[tokio::test]
async fn a_resumed_watch_learns_of_deletions_on_any_member() {
    let cluster = start(3).await;
    let (one, two) = (cluster.member(1), cluster.member(2));
    put_all(one, &["a/kept".into(), "a/lost".into()], b"x").await;
    let resume_token = Watcher::open(one, under("a/")).await.token;
    delete(one, "a/lost").await;
    assert_eq!((get(two, "a/kept").await.is_some(), get(two, "a/lost").await), (true, None));

    let resumed = WatchKeysRequest { resume_token, ..under("a/") };
    assert_eq!(Watcher::open(one, resumed.clone()).await.entries, [tombstone("a/lost", 2)]);
    let elsewhere = Watcher::open(two, resumed).await.entries;
    assert_eq!(elsewhere, [entry("a/kept", "x", 1), tombstone("a/lost", 2)]);
}

#[tokio::test]
async fn a_watch_on_another_member_follows_a_hot_key_to_its_newest_revision() {
    let cluster = start(3).await;
    let key = "k".repeat(1024);
    let mut watcher = Watcher::open(cluster.member(2), under("k")).await;
    put_all(cluster.member(1), &vec![key.clone(); 1000], b"x").await;
    watcher.read_until(|watcher| watcher.revisions().get(&*key) == Some(&1000)).await;
}
