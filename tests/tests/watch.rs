//! `WatchDecisions`: nothing missed, whatever happens to the reader or to its member.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use tonic::{Code, Status, Streaming};
use yolmt_proto::v1::{WatchDecisionsRequest, WatchDecisionsResponse};
use yolmt_tests::{Cluster, Member, copy_directory, eventually, in_time, proposal, soak};

/// A watch, and all that it has delivered.
struct Reader {
    stream: Streaming<WatchDecisionsResponse>,
    names: Vec<String>,
    token: Bytes,
    caught_up: bool,
}

impl Reader {
    async fn open(member: &Member, prefix: &str, token: Bytes) -> Reader {
        let request = WatchDecisionsRequest { prefix: prefix.into(), resume_token: token.clone() };
        let stream = member.stub().watch_decisions(request).await.unwrap().into_inner();
        Reader { stream, names: Vec::new(), token, caught_up: false }
    }

    async fn read(&mut self) -> Result<(), Status> {
        let response = in_time("a response", self.stream.message()).await?.expect("no end");
        for decision in response.decisions {
            assert!(decision.value.starts_with(decision.instance.as_bytes()));
            self.names.push(decision.instance);
        }
        assert!(response.caught_up || !self.caught_up, "caught_up went back");
        (self.token, self.caught_up) = (response.resume_token, response.caught_up);
        Ok(())
    }

    async fn read_until(&mut self, done: impl Fn(&Reader) -> bool) {
        while !done(self) {
            self.read().await.unwrap();
        }
    }

    async fn end(mut self) -> Status {
        loop {
            if let Err(status) = self.read().await {
                return status;
            }
        }
    }
}

/// Later numbers are scattered among earlier ones in name order.
fn names(prefix: &str, numbers: Range<u32>) -> Vec<String> {
    numbers.map(|number| format!("{prefix}{:08x}", number.reverse_bits())).collect()
}

fn sorted(mut names: Vec<String>) -> Vec<String> {
    names.sort();
    names
}

async fn decide(member: &Member, names: &[String], value_bytes: usize) {
    for batch in names.chunks(((1 << 20) / value_bytes).min(200)) {
        let value = |name: &String| {
            name.bytes().cycle().take(name.len()).chain(vec![0; value_bytes]).collect::<Vec<_>>()
        };
        member.propose_batch(batch.iter().map(|name| proposal(name, value(name))).collect()).await;
    }
}

async fn wait_for_log(member: &Member, length: u64) {
    eventually("the log to be stored", async || member.status().await.log_length == length).await;
}

#[tokio::test]
async fn existing_decisions_come_first_and_none_is_missed_or_repeated_while_more_are_made() {
    let cluster = Cluster::start(3).await;
    let (old, new) = (names("a/", 0..1500), names("a/", 1500..3000));
    decide(cluster.member(1), &[&old[..], &names("b/", 0..100)].concat(), 200).await;
    wait_for_log(cluster.member(2), 1600).await;

    let mut reader = Reader::open(cluster.member(2), "a/", Bytes::new()).await;
    let write = async {
        for (index, chunk) in new.chunks(50).enumerate() {
            decide(cluster.member(index as u32 % 3 + 1), chunk, 200).await;
        }
    };
    let read = async {
        reader.read_until(|reader| reader.caught_up).await;
        assert_eq!(reader.names, sorted(old.clone()));
        reader.read_until(|reader| reader.names.len() >= 3000).await;
    };
    tokio::join!(write, read);
    assert_eq!(sorted(reader.names), sorted([old, new].concat()));
}

#[tokio::test]
async fn a_member_lists_and_streams_every_decision_that_it_has_answered() {
    let cluster = Cluster::start(3).await;
    let member = cluster.member(1);
    // For some of these the member learns the decision from a peer, and answers before it stores.
    for (index, name) in names("a/", 0..30).iter().enumerate() {
        let (decided, _) =
            tokio::join!(member.await_decision(name), cluster.member(2).propose(name, name));
        if index % 2 == 0 {
            assert_eq!(member.decisions(name).await.get(name), Some(&decided));
        } else {
            let mut reader = Reader::open(member, name, Bytes::new()).await;
            reader.read_until(|reader| reader.caught_up).await;
            assert_eq!(reader.names, [name.as_str()]);
        }
    }
}

#[tokio::test]
async fn a_token_resumes_exactly_after_any_response_and_across_a_restart() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    decide(member, &names("a/", 0..500), 1000).await;

    // A new watch for every response, with new decisions on both sides of the last name sent.
    let (mut seen, mut token, mut decided) = (Vec::new(), Bytes::new(), 500);
    for round in 0.. {
        let mut reader = Reader::open(member, "a/", token).await;
        reader.read().await.unwrap();
        seen.append(&mut reader.names);
        token = reader.token;
        if round < 12 {
            decide(member, &names("a/", decided..decided + 40), 1000).await;
            decided += 40;
        } else if reader.caught_up {
            break;
        }
        if round == 3 {
            member.restart();
            member.wait_ready().await;
        }
    }
    assert_eq!(sorted(seen), sorted(names("a/", 0..decided)));

    let request = WatchDecisionsRequest { prefix: "b/".into(), resume_token: token };
    let status = member.stub().watch_decisions(request).await.unwrap_err();
    assert_eq!(status.code(), Code::InvalidArgument);
}

#[tokio::test]
async fn a_token_from_before_a_restore_of_every_member_skips_nothing() {
    let cluster = Cluster::start(3).await;
    let member = cluster.member(1);
    let copy = |member: &Member| cluster.scratch().join(format!("copy-{}", member.id()));
    decide(member, &names("a/", 0..10), 10).await;
    cluster.kill_all();
    cluster.members().iter().for_each(|it| copy_directory(it.data_dir(), &copy(it)));
    cluster.start_all().await;
    decide(member, &names("a/", 10..60), 10).await;
    let mut before = Reader::open(member, "a/", Bytes::new()).await;
    before.read_until(|reader| reader.caught_up).await;

    cluster.kill_all();
    cluster.members().iter().for_each(|it| copy_directory(&copy(it), it.data_dir()));
    cluster.start_all().await;
    // One at a time, so that the new history passes the old in writes as well as in positions.
    let new = names("a/", 100..201);
    for name in new.chunks(1) {
        decide(member, name, 10).await;
    }
    let mut after = Reader::open(member, "a/", before.token).await;
    after.read_until(|reader| reader.caught_up).await;
    assert_eq!(sorted(after.names), sorted([names("a/", 0..10), new].concat()));
}

#[tokio::test]
async fn after_failover_a_watch_skips_nothing_and_a_member_that_is_cut_off_says_so() {
    let cluster = Cluster::start(3).await;
    // Member 3 learns the first decisions late, so its log is in another order than member 1's.
    cluster.member(3).kill();
    decide(cluster.member(1), &names("a/", 0..400), 1000).await;
    let mut first = Reader::open(cluster.member(1), "a/", Bytes::new()).await;
    first.read_until(|reader| reader.names.len() >= 100).await;

    cluster.member(3).start();
    cluster.member(3).wait_ready().await;
    cluster.member(1).kill();
    decide(cluster.member(3), &names("a/", 400..500), 1000).await;
    let mut second = Reader::open(cluster.member(3), "a/", first.token).await;
    let all =
        |second: &Reader| first.names.iter().chain(&second.names).cloned().collect::<BTreeSet<_>>();
    second.read_until(|second| all(second).len() >= 500).await;
    assert_eq!(Vec::from_iter(all(&second)), sorted(names("a/", 0..500)));

    cluster.member(2).kill();
    let status = second.end().await;
    assert!(
        status.code() == Code::Unavailable && status.message().contains("majority"),
        "{status}"
    );
}

#[tokio::test]
async fn a_watch_ends_when_its_whole_prefix_is_retired() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    let mut inner = Reader::open(member, "a/b/c", Bytes::new()).await;
    let mut outer = Reader::open(member, "a/", Bytes::new()).await;
    inner.read_until(|reader| reader.caught_up).await;
    member.retire("a/b/").await;
    assert_eq!(inner.end().await.code(), Code::FailedPrecondition);
    let late = Reader::open(member, "a/b/", Bytes::new()).await;
    assert_eq!(late.end().await.code(), Code::FailedPrecondition);

    decide(member, &["a/c".into()], 1).await;
    outer.read_until(|reader| reader.names == ["a/c"]).await;
}

#[tokio::test]
async fn slow_readers_cost_little_memory_slow_no_one_and_miss_nothing() {
    const VALUE_BYTES: usize = 32 << 10;
    let count = if soak() { 8192 } else { 512 };
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    let mut asleep = Vec::new();
    for _ in 0..50 {
        asleep.push(Reader::open(member, "", Bytes::new()).await);
    }
    let mut awake = Reader::open(member, "", Bytes::new()).await;
    let all = names("a/", 0..count);
    let read = awake.read_until(|reader| reader.names.len() >= all.len());
    tokio::join!(decide(member, &all, VALUE_BYTES), read);

    // A queue for each reader would hold 50 times 16 MiB.
    let peak_mib = member.peak_rss_bytes() >> 20;
    println!("peak with 50 sleeping readers: {peak_mib} MiB");
    assert!(peak_mib < 256, "{peak_mib} MiB");
    asleep[0].read_until(|reader| reader.names.len() >= all.len()).await;
    assert_eq!(asleep[0].names, awake.names);
    assert_eq!(sorted(awake.names), sorted(all));
}
