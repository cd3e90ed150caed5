//! The Rust client's keys and logs.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::io::{copy, sink};
use tokio::net::{TcpListener, TcpStream};
use yolmt_client::{Client, Error, KeyWatch, LogReader};
use yolmt_tests::{Cluster, assert_mentions, eventually, in_time};

use crate::client;

type Change = (String, u64, Option<Bytes>);

fn change(key: &str, revision: u64, value: Option<&'static str>) -> Change {
    (key.into(), revision, value.map(Bytes::from))
}

/// The next changes, with the token that follows them.
async fn changes(watch: &mut KeyWatch) -> (Vec<Change>, Bytes) {
    loop {
        let batch = in_time("a change", watch.next()).await.unwrap();
        if !batch.changes.is_empty() {
            let changes = batch.changes.into_iter().map(|it| (it.key, it.revision, it.value));
            return (changes.collect(), batch.resume_token);
        }
    }
}

/// Reads `count` entries, and checks that their offsets follow each other.
async fn entries(reader: &mut LogReader, count: usize) -> Vec<Bytes> {
    let (first, mut values) = (reader.offset(), Vec::new());
    while values.len() < count {
        for entry in in_time("an entry", reader.next()).await.unwrap().unwrap() {
            assert_eq!(entry.offset, first + values.len() as u64);
            values.push(entry.value);
        }
    }
    values
}

#[tokio::test]
async fn every_call_about_keys_works_and_errors_are_typed() {
    let cluster = Cluster::start(1).await;
    let client = client(&cluster);

    assert_eq!(client.get_key("a/1").await, Ok(None));
    assert_eq!(client.put_key("a/1", "x").if_revision(1).await, Err(Error::RevisionMismatch(None)));
    assert_eq!(client.put_key("a/1", "x").if_revision(0).await, Ok(1));
    let entry = client.get_key("a/1").await.unwrap().unwrap();
    assert_eq!((&*entry.key, &entry.value[..], entry.revision), ("a/1", &b"x"[..], 1));
    let mismatch = Error::RevisionMismatch(Some(entry));
    assert_eq!(client.put_key("a/1", "y").if_revision(0).await, Err(mismatch.clone()));
    assert_eq!(client.delete_key("a/1").if_revision(2).await, Err(mismatch));
    assert_eq!(client.put_key("a/1", "y").fencing_token(5).await, Ok(2));
    assert_eq!(client.put_key("a/1", "z").fencing_token(4).await, Err(Error::Fenced));
    assert_eq!(client.delete_key("a/1").fencing_token(4).await, Err(Error::Fenced));

    let mut watch = client.watch_keys("a/");
    assert_eq!(changes(&mut watch).await.0, [change("a/1", 2, Some("y"))]);
    client.put_key("a/2", "").await.unwrap();
    let (seen, token) = changes(&mut watch).await;
    assert_eq!(seen, [change("a/2", 1, Some(""))]);
    let mut pages = client.list_keys("a/").page_size(1);
    for key in ["a/1", "a/2"] {
        let page = pages.next().await.unwrap().unwrap();
        assert_eq!(page.iter().map(|it| &it.key).collect::<Vec<_>>(), [key]);
    }
    assert_eq!(pages.next().await, Ok(None));
    assert_eq!(client.delete_key("a/1").if_revision(2).await, Ok(()));
    assert_eq!(client.delete_key("a/none").await, Ok(()));
    let mut resumed = client.watch_keys("a/").resume_after(token);
    assert_eq!(changes(&mut resumed).await.0, [change("a/1", 3, None)]);

    client.put_key("brief", "x").ttl(Duration::from_millis(500)).await.unwrap();
    eventually("the key to expire", async || client.get_key("brief").await == Ok(None)).await;
    let no_ttl = client.put_key("brief", "x").ttl(Duration::ZERO).await;
    assert!(matches!(no_ttl, Err(Error::InvalidArgument(_))), "{no_ttl:?}");
    assert!(matches!(client.put_key("", "x").await, Err(Error::InvalidArgument(_))));

    client.retire("a/").await.unwrap();
    assert!(matches!(client.put_key("a/1", "x").await, Err(Error::Retired(_))));
    assert!(matches!(client.get_key("a/1").await, Err(Error::Retired(_))));
    let end = eventually("the watch to end", async || watch.next().await.err()).await;
    assert!(matches!(end, Error::Retired(_)), "{end:?}");
}

#[tokio::test]
async fn every_call_about_logs_works_and_errors_are_typed() {
    let cluster = Cluster::start(1).await;
    let client = client(&cluster);

    assert_eq!(client.read_log("a", 0).next().await, Ok(None));
    assert_eq!(client.append_log("a", ["x", ""]).if_offset(0).await, Ok(0));
    assert_eq!(client.append_log("a", ["y"]).if_offset(0).await, Err(Error::OffsetMismatch(2)));
    assert_eq!(client.append_log("a", ["y"]).fencing_token(5).await, Ok(2));
    assert_eq!(client.append_log("a", ["z"]).fencing_token(4).await, Err(Error::Fenced));
    let mut reader = client.read_log("a", 1);
    assert_eq!(entries(&mut reader, 2).await, ["", "y"]);
    assert_eq!((reader.next().await, reader.next().await), (Ok(None), Ok(None)));

    client.trim_log("a", 2).await.unwrap();
    let bounds = client.get_log("a").await.unwrap();
    assert_eq!((bounds.first_offset, bounds.next_offset), (2, 3));
    let trimmed = client.read_log("a", 1).next().await;
    let Err(Error::OutOfRange(cause)) = trimmed else { panic!("{trimmed:?}") };
    assert_mentions(&cause, &["2"]);
    assert!(matches!(client.trim_log("a", 4).await, Err(Error::OutOfRange(_))));
    assert!(matches!(client.append_log("a", [""; 0]).await, Err(Error::InvalidArgument(_))));
    let huge = vec![Bytes::from(vec![0; 1 << 20]); 5];
    assert!(matches!(client.append_log("a", huge).await, Err(Error::TooLarge(_))));
}

/// Passes requests on to `member`, and throws its answers away.
async fn swallow_answers(listener: TcpListener, member: String) {
    loop {
        let (mut caller, _) = listener.accept().await.unwrap();
        let (mut answers, mut requests) = TcpStream::connect(&member).await.unwrap().into_split();
        tokio::spawn(async move { copy(&mut caller, &mut requests).await });
        tokio::spawn(async move { copy(&mut answers, &mut sink()).await });
    }
}

#[tokio::test]
async fn a_write_whose_answer_is_lost_is_applied_once() {
    let cluster = Cluster::start(3).await;
    let direct = client(&cluster);
    direct.append_log("warm-up", ["x"]).await.unwrap();
    let listener = TcpListener::bind(cluster.host().address()).await.unwrap();
    let proxy = listener.local_addr().unwrap().to_string();
    tokio::spawn(swallow_answers(listener, cluster.member(1).client_address()));

    let unheard = Client::new([&proxy]).unwrap().with_timeout(Duration::from_millis(500));
    let unknown = unheard.put_key("unheard", "x").await;
    assert!(matches!(unknown, Err(Error::OutcomeUnknown(_))), "{unknown:?}");
    eventually("the put all the same", async || direct.get_key("unheard").await.unwrap()).await;

    // Calls take turns, so half of each kind go to the proxy first.
    let lossy = Client::new([proxy, cluster.member(2).client_address()]).unwrap();
    let appends = join_all((0..4).map(|_| lossy.append_log("log", ["x"]).into_future()));
    let puts = join_all((0..4).map(|_| lossy.put_key("key", "x").into_future()));
    let (offsets, revisions) = tokio::join!(appends, puts);
    let sorted = |results: Vec<Result<u64, Error>>| {
        let mut numbers: Vec<_> = results.into_iter().map(Result::unwrap).collect();
        numbers.sort();
        numbers
    };
    assert_eq!((sorted(offsets), sorted(revisions)), (vec![0, 1, 2, 3], vec![1, 2, 3, 4]));
    assert_eq!(direct.get_log("log").await.unwrap().next_offset, 4);
    assert_eq!(direct.get_key("key").await.unwrap().unwrap().revision, 4);
    assert!(cluster.member(1).metric(r#"yolmt_calls_total{method="AppendLog"}"#).await >= 2.0);
}

#[tokio::test]
async fn watches_and_readers_outlast_a_member_without_repeats() {
    let cluster = Cluster::start(3).await;
    let client = client(&cluster);
    client.put_key("a/same", "x").await.unwrap();
    client.append_log("log", ["old"]).await.unwrap();
    let guard = client.lock("lock").ttl(Duration::from_secs(60)).acquire().await.unwrap();
    // Calls take turns, so each member gets one stream of each kind.
    let mut watches = [(); 3].map(|()| client.watch_keys("a/"));
    let mut readers = [(); 3].map(|()| client.follow_log("log", 0));
    let mut holders = [(); 3].map(|()| client.watch_lock("lock"));
    for watch in &mut watches {
        assert_eq!(changes(watch).await.0, [change("a/same", 1, Some("x"))]);
    }
    for reader in &mut readers {
        assert_eq!(entries(reader, 1).await, ["old"]);
    }
    for holder in &mut holders {
        assert_eq!(holder.next().await.unwrap().as_ref(), Some(guard.grant()));
    }

    cluster.member(1).kill();
    client.put_key("a/new", "y").await.unwrap();
    client.append_log("log", ["new"]).await.unwrap();
    guard.release().await.unwrap();
    for watch in &mut watches {
        assert_eq!(changes(watch).await.0, [change("a/new", 1, Some("y"))]);
    }
    for reader in &mut readers {
        assert_eq!(entries(reader, 1).await, ["new"]);
    }
    for holder in &mut holders {
        assert_eq!(in_time("the release", holder.next()).await, Ok(None));
    }
}
