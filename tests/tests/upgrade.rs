//! The released build beside this one: rolling upgrades, going back, and released clients.
//!
//! These tests need the released binary, so only `make test-upgrade` runs them.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use serde_json::Value;
use tokio::task::JoinSet;
use tonic::{Code, Status};
use yolmt_client::{Client, Error};
use yolmt_proto::v1::key_service_client::KeyServiceClient;
use yolmt_proto::v1::lock_service_client::LockServiceClient;
use yolmt_proto::v1::log_service_client::LogServiceClient;
use yolmt_proto::v1::{
    AcquireLockRequest, AppendLogRequest, GetKeyRequest, GetLockRequest, GetLogRequest,
    PutKeyRequest,
};
use yolmt_tests::{
    Cli, Cluster, Counter, FencedCounter, Member, Output, Process, RetryingClient, Rounds,
    SharedLog, assert_mentions, binary, eventually, in_time,
};

type Decisions = BTreeMap<String, Bytes>;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Build {
    Released,
    Current,
}

impl Build {
    fn binary(self) -> PathBuf {
        if self == Build::Current {
            return binary();
        }
        let path = std::env::var_os("YOLMT_RELEASED_BIN").expect("run `make test-upgrade`");
        let same = fs::read(&path).expect("the released binary") == fs::read(binary()).unwrap();
        assert!(!same, "the released binary is the one under test");
        path.into()
    }
}

async fn released_cluster(size: u32, algorithm: &str) -> Cluster {
    let released = Build::Released.binary();
    Cluster::builder(size).algorithm(algorithm).each(|it| it.set_binary(&released)).start().await
}

/// One step of docs/upgrades.md.
async fn switch(cluster: &Cluster, id: u32, build: Build) {
    let member = cluster.member(id);
    assert_eq!(member.terminate().await.code(), Some(0));
    member.set_binary(&build.binary());
    member.start();
    cluster.wait_ready().await;
}

/// Waits until all links are up, and each current member knows which peers are not.
async fn check_links(cluster: &Cluster, builds: &[Build]) {
    for (member, own) in cluster.members().iter().zip(builds) {
        for (peer, theirs) in (1..).zip(builds).filter(|(peer, _)| *peer != member.id()) {
            let of_peer = |metric| format!("{metric}{{peer=\"{peer}\"}}");
            member.wait_metric(&of_peer("yolmt_peer_connected"), |up| up == 1.0).await;
            if *own == Build::Current {
                let wanted = f64::from(*theirs == Build::Released);
                member.wait_metric(&of_peer("yolmt_peer_outdated"), |it| it == wanted).await;
            }
        }
    }
}

/// Small and large decisions, and a retired prefix that held some. Returns those that remain.
async fn fill(member: &Member, tag: &str) -> Decisions {
    let mut decisions = member.decide_many(&format!("kept/{tag}/"), 300).await;
    for (index, length) in [0, 5_000, 70_000, 1 << 20].into_iter().enumerate() {
        let name = format!("kept/{tag}/large-{index}");
        let value: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(length).collect();
        assert_eq!(member.propose(&name, &value).await, value);
        decisions.insert(name, value.into());
    }
    member.decide_many(&format!("gone/{tag}/"), 20).await;
    member.retire(&format!("gone/{tag}/")).await;
    decisions
}

/// Waits until every member holds each of `expected` under `prefix`. A wrong value fails at once.
async fn check_held(cluster: &Cluster, prefix: &str, expected: &Decisions) {
    for member in cluster.members() {
        eventually(&format!("member {} to hold all of {prefix}", member.id()), async || {
            let held = member.decisions(prefix).await;
            expected.iter().all(|(name, value)| {
                held.get(name).inspect(|it| assert!(it == &value, "{name} has changed")).is_some()
            })
        })
        .await;
    }
}

async fn check_retired(cluster: &Cluster, tags: &[String]) {
    let mut prefixes: Vec<_> = tags.iter().map(|tag| format!("gone/{tag}/")).collect();
    prefixes.sort();
    for member in cluster.members() {
        eventually("every retirement", async || member.retirements().await == prefixes).await;
        assert_eq!(member.decisions("gone/").await, Decisions::new());
        let client = Client::new([member.client_address()]).unwrap();
        let late = client.propose(format!("{}0", prefixes[0]), "late").await;
        assert!(matches!(late, Err(Error::Retired(_))), "{late:?}");
    }
}

/// Rival proposals and reads through our client with its default time-out. No call may fail.
struct Load {
    answered: Arc<Mutex<Decisions>>,
    stopping: Arc<AtomicBool>,
    workers: JoinSet<()>,
}

impl Load {
    fn start(cluster: &Cluster) -> Load {
        let (answered, stopping) = Default::default();
        let mut load = Load { answered, stopping, workers: JoinSet::new() };
        for worker in 0..4 {
            let client = Client::new(cluster.endpoints()).unwrap();
            let (answered, stopping) = (load.answered.clone(), load.stopping.clone());
            load.workers.spawn(async move {
                for index in (0..).take_while(|_| !stopping.load(SeqCst)) {
                    let name = format!("load/{worker}/{index}");
                    let (a, b) =
                        tokio::join!(client.propose(&name, "a"), client.propose(&name, "b"));
                    let (a, b) = (a.unwrap(), b.unwrap());
                    assert!(a.value == b.value && a.chosen != b.chosen, "{name}: {a:?}, {b:?}");
                    assert_eq!(client.get(&name).await.unwrap().as_ref(), Some(&a.value));
                    assert_eq!(client.get(format!("{name}/unused")).await.unwrap(), None);
                    answered.lock().unwrap().insert(name, a.value);
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
            });
        }
        load
    }

    /// Waits for some more answers, and returns all so far.
    async fn progress(&mut self) -> Decisions {
        let wanted = self.answered.lock().unwrap().len() + 50;
        eventually("more answers", async || {
            assert!(self.workers.try_join_next().is_none(), "a call failed");
            let answered = self.answered.lock().unwrap();
            (answered.len() >= wanted).then(|| answered.clone())
        })
        .await
    }

    async fn finish(self) -> Decisions {
        self.stopping.store(true, SeqCst);
        in_time("the last calls", self.workers.join_all()).await;
        self.answered.lock().unwrap().clone()
    }
}

async fn roll_there_and_back(size: u32, algorithm: &str) {
    let cluster = released_cluster(size, algorithm).await;
    let mut builds = vec![Build::Released; size as usize];
    let mut tags = vec!["first".to_owned()];
    let mut kept = fill(cluster.member(1), &tags[0]).await;
    let mut load = Load::start(&cluster);
    load.progress().await;

    for build in [Build::Current, Build::Released] {
        for id in 1..=size {
            switch(&cluster, id, build).await;
            builds[id as usize - 1] = build;
            check_links(&cluster, &builds).await;
            let tag = format!("{build:?}-{id}");
            kept.extend(fill(cluster.member(id), &tag).await);
            tags.push(tag);
            check_held(&cluster, "load/", &load.progress().await).await;
            check_held(&cluster, "kept/", &kept).await;
            check_retired(&cluster, &tags).await;
        }
    }
    let answered = load.finish().await;
    println!("{size} members, {algorithm}: {} calls, and none failed", 4 * answered.len());
    kept.extend(answered);
    assert!(cluster.settled_decisions("").await == kept);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run by `make test-upgrade`"]
async fn three_members_upgrade_and_go_back_under_load() {
    roll_there_and_back(3, "indulgent").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "run by `make test-upgrade`"]
async fn five_members_with_the_other_algorithm_do_too() {
    roll_there_and_back(5, "chandra-toueg").await;
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn instances_that_one_build_left_open_are_decided_by_the_other() {
    let cluster = released_cluster(3, "indulgent").await;
    let mut expected = Decisions::new();
    // The last round goes back, beside a peer of the other build.
    for (id, build) in [(1, Build::Current), (2, Build::Current), (1, Build::Released)] {
        let member = cluster.member(id);
        cluster.members().iter().filter(|other| other.id() != id).for_each(Member::kill);
        for index in 0..12 {
            let name = format!("open/{build:?}-{id}/{index}");
            let value = Bytes::from(name.repeat(1 + index * 500));
            assert_eq!(member.propose_detached(&name, &value).await, None);
            expected.insert(name, value);
        }
        member.kill();
        member.set_binary(&build.binary());
        member.start();
        member.wait_metric("yolmt_open_instances", |open| open == 12.0).await;
        cluster.start_all().await;
        check_held(&cluster, "open/", &expected).await;
        assert!(cluster.settled_decisions("").await == expected);
    }
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn a_wiped_member_of_either_build_joins_peers_of_the_other() {
    use Build::{Current, Released};
    let cluster = released_cluster(3, "indulgent").await;
    let (mut kept, mut tags) = (Decisions::new(), Vec::new());
    for builds in
        [[Released, Released, Current], [Current, Released, Current], [Current, Current, Released]]
    {
        switch(&cluster, 1, builds[0]).await;
        switch(&cluster, 2, builds[1]).await;
        let newcomer = cluster.member(3);
        newcomer.wipe();
        tags.push(tags.len().to_string());
        kept.extend(fill(cluster.member(1), tags.last().unwrap()).await);
        newcomer.set_binary(&builds[2].binary());
        cluster.start_all().await;
        check_links(&cluster, &builds).await;
        check_held(&cluster, "kept/", &kept).await;
        check_retired(&cluster, &tags).await;

        // It votes: with member 1 down there is no majority without it.
        cluster.member(1).kill();
        kept.extend(newcomer.decide_many(&format!("kept/voted-{}/", tags.len()), 10).await);
        cluster.start_all().await;
    }
    assert!(cluster.settled_decisions("").await == kept);
}

/// The errors of one write and one read of each of a key, a lock and a log.
async fn refusals(member: &Member) -> [Status; 6] {
    let mut keys = KeyServiceClient::new(member.channel());
    let mut locks = LockServiceClient::new(member.channel());
    let mut logs = LogServiceClient::new(member.channel());
    let name = || "early".to_owned();
    let acquire =
        AcquireLockRequest { lock: name(), holder: name(), ttl_ms: 60_000, ..Default::default() };
    let append = AppendLogRequest { log: name(), entries: vec!["a".into()], ..Default::default() };
    [
        keys.put_key(PutKeyRequest { key: name(), ..Default::default() }).await.unwrap_err(),
        keys.get_key(GetKeyRequest { key: name() }).await.unwrap_err(),
        locks.acquire_lock(acquire).await.unwrap_err(),
        locks.get_lock(GetLockRequest { lock: name() }).await.unwrap_err(),
        logs.append_log(append).await.unwrap_err(),
        logs.get_log(GetLogRequest { log: name() }).await.unwrap_err(),
    ]
}

/// Checks that every current member refuses the new calls, and names the one released member.
async fn check_refused(cluster: &Cluster, released: u32) {
    let build = |id| if id == released { Build::Released } else { Build::Current };
    check_links(cluster, &Vec::from_iter((1..=cluster.size()).map(build))).await;
    for member in cluster.members().iter().filter(|member| member.id() != released) {
        for status in in_time("the refusals", refusals(member)).await {
            assert_eq!(status.code(), Code::FailedPrecondition, "{status}");
            assert_mentions(status.message(), &[&format!("member {released}")]);
        }
    }
    let report = cluster.cli(["inspect", "--timeout=60s"]).run().await.expect_code(0).stdout;
    assert_mentions(
        &report,
        &[&format!("member {released} runs a release that cannot be inspected")],
    );
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn a_member_that_waits_to_stop_counts_on_released_peers() {
    let cluster = released_cluster(3, "indulgent").await;
    let (released, current) = (cluster.member(1), cluster.member(3));
    current.set_flag("--shutdown-wait", "1h");
    switch(&cluster, 3, Build::Current).await;
    released.kill();
    current.process().signal(nix::sys::signal::Signal::SIGTERM);
    current.wait_log("waiting to stop: ").await;
    current.decide_many("meanwhile/", 100).await;
    released.start();
    assert_eq!(current.wait_exit().await.code(), Some(0));
    assert_eq!(released.propose("afterwards", "decided").await, "decided");
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn a_released_cluster_gets_its_identity_with_the_last_upgrade_and_keeps_it() {
    let cluster = released_cluster(3, "indulgent").await;
    switch(&cluster, 1, Build::Current).await;
    switch(&cluster, 2, Build::Current).await;
    assert_eq!(cluster.member(1).status().await.cluster_id, "");
    switch(&cluster, 3, Build::Current).await;
    let identity = async |id| {
        let known =
            async || Some(cluster.member(id).status().await.cluster_id).filter(|it| it.len() == 32);
        eventually("the cluster's identity", known).await
    };
    let first = identity(1).await;
    assert_eq!([identity(2).await, identity(3).await], [first.clone(), first.clone()]);

    // The directory that the released build fills anew learns it from the others.
    switch(&cluster, 3, Build::Released).await;
    cluster.member(3).kill();
    cluster.member(3).wipe();
    cluster.member(3).start();
    cluster.wait_ready().await;
    for id in [1, 3] {
        switch(&cluster, id, Build::Released).await;
        switch(&cluster, id, Build::Current).await;
        assert_eq!(identity(id).await, first);
    }
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn keys_locks_and_logs_are_refused_while_a_member_is_too_old() {
    let cluster = released_cluster(3, "indulgent").await;
    let mut kept = cluster.member(1).decide_many("before/", 20).await;
    switch(&cluster, 1, Build::Current).await;
    switch(&cluster, 2, Build::Current).await;
    check_refused(&cluster, 3).await;

    // A member that has gone back counts as too old again, whatever it said before.
    switch(&cluster, 3, Build::Current).await;
    check_links(&cluster, &[Build::Current; 3]).await;
    for member in cluster.members() {
        assert_eq!(RetryingClient::new([member]).get_key("early").await, None);
    }
    switch(&cluster, 2, Build::Released).await;
    check_refused(&cluster, 2).await;

    // Neither the reads nor the refused writes have moved a directory to format 2.
    switch(&cluster, 1, Build::Released).await;
    switch(&cluster, 3, Build::Released).await;
    kept.extend(cluster.member(1).decide_many("after/", 20).await);
    assert_eq!(cluster.settled_decisions("").await, kept);
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn an_upgraded_cluster_uses_keys_locks_and_logs_and_then_cannot_go_back() {
    let cluster = released_cluster(3, "indulgent").await;
    let kept = fill(cluster.member(1), "first").await;
    for id in 1..=3 {
        switch(&cluster, id, Build::Current).await;
    }
    check_links(&cluster, &[Build::Current; 3]).await;

    let (mut counter, mut fenced) = (Counter::default(), FencedCounter::default());
    let mut log = SharedLog::default();
    for member in cluster.members() {
        let client = RetryingClient::new([member]);
        tokio::join!(counter.round(&client), fenced.round(&client), log.round(&client));
    }

    for member in cluster.members() {
        assert_eq!(member.terminate().await.code(), Some(0));
        member.set_binary(&Build::Released.binary());
        member.start();
        assert_mentions(&member.wait_fatal().await, &["format version 2", "upgrade yolmt"]);

        // The refusal has done the directory no harm.
        member.set_binary(&Build::Current.binary());
        cluster.start_all().await;
        let client = RetryingClient::new([member]);
        tokio::join!(counter.verify(&client), fenced.verify(&client), log.verify(&client));
    }
    assert!(cluster.settled_decisions("").await == kept);
    check_retired(&cluster, &["first".into()]).await;
}

fn released_cli(endpoints: &[String], args: &[&str]) -> Cli {
    Cli::of(&Build::Released.binary(), args).env("YOLMT_ENDPOINTS", endpoints.join(","))
}

async fn run_released(cluster: &Cluster, args: &[&str], code: i32) -> Output {
    released_cli(&cluster.endpoints(), args).run().await.expect_code(code)
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn the_released_command_line_still_reports_a_time_out_without_a_majority() {
    let cluster = Cluster::start(3).await;
    cluster.member(2).kill();
    cluster.member(3).kill();
    let run = async |seconds: u32| {
        run_released(&cluster, &["propose", "a", "v", &format!("--timeout={seconds}s")], 4).await
    };
    futures_util::future::join_all([1, 4, 5, 7, 10].map(run)).await;
}

async fn wait_printed(watch: &Process, decisions: &Decisions) {
    eventually("the watch to print every decision", async || {
        assert_eq!(watch.exit_status(), None);
        let printed = watch.stdout();
        decisions.keys().all(|name| printed.contains(&format!("{name}\t")))
    })
    .await;
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn a_released_watch_skips_nothing_across_the_upgrade_and_back() {
    let cluster = released_cluster(3, "indulgent").await;
    let file = cluster.scratch().join("resume");
    let resume = || {
        let args = ["watch", "--resume-file", file.to_str().unwrap()];
        released_cli(&cluster.endpoints()[..1], &args).spawn()
    };
    let running = released_cli(&cluster.endpoints(), &["watch"]).spawn();
    let mut all = cluster.member(1).decide_many("before/", 50).await;
    let mut watch = resume();
    wait_printed(&watch, &all).await;
    eventually("a saved position", async || file.exists()).await;

    for build in [Build::Current, Build::Released] {
        let saved = fs::read(&file).unwrap();
        watch.kill();
        let mut missed = Decisions::new();
        for id in 1..=3 {
            switch(&cluster, id, build).await;
            missed.extend(cluster.member(id).decide_many(&format!("{build:?}-{id}/"), 20).await);
        }
        watch = resume();
        wait_printed(&watch, &missed).await;
        eventually("a new position", async || fs::read(&file).unwrap() != saved).await;
        all.extend(missed);
        wait_printed(&running, &all).await;
    }
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn the_released_command_line_works_with_new_members() {
    let cluster = Cluster::start(3).await;
    let run = async |args: &[&str], code| run_released(&cluster, args, code).await.stdout;
    let waiting = released_cli(&cluster.endpoints(), &["await", "jobs/1"]).spawn();
    run(&["get", "jobs/1"], 5).await;
    assert_eq!(run(&["propose", "jobs/1", "a"], 0).await, "a");
    assert_eq!(run(&["propose", "jobs/1", "b"], 3).await, "a");
    assert_eq!(run(&["get", "jobs/1"], 0).await, "a");
    assert_eq!((waiting.wait_exit().await.code(), waiting.stdout().as_str()), (Some(0), "a"));
    run(&["propose", "--detach", "old/1", "c"], 0).await;
    assert_eq!(run(&["await", "old/1"], 0).await, "c");
    cluster.settled_decisions("").await;
    assert_eq!(run(&["list"], 0).await, "jobs/1\ta\nold/1\tc\n");
    run(&["retire", "--yes", "old/"], 0).await;
    eventually("the retirement", async || run(&["list", "--retired"], 0).await == "old/\n").await;
    run(&["propose", "old/2", "d"], 6).await;

    assert_mentions(&run(&["status"], 0).await, &["algorithm indulgent", "voting"]);
    let status: Value = run(&["status", "--json"], 0).await.parse().unwrap();
    assert_eq!(status["ready"], true);
    assert_eq!(status["members"].as_array().unwrap().len(), 3);

    fill(cluster.member(1), "export").await;
    let decisions = cluster.settled_decisions("").await;
    let file = cluster.scratch().join("backup.jsonl");
    let file = file.to_str().unwrap();
    run(&["export", "--output", file], 0).await;
    for importer in [Build::Released, Build::Current] {
        let restored = Cluster::start(1).await;
        let args = ["import", file, "--endpoints", &restored.endpoints()[0]];
        Cli::of(&importer.binary(), args).run().await.expect_code(0);
        assert!(restored.settled_decisions("").await == decisions);
        assert_eq!(restored.member(1).retirements().await, ["gone/export/", "old/"]);
    }
}
