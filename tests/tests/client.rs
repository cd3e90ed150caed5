//! The Rust client against real members: the calls, failover and deadlines.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use yolmt_client::{Client, Error, MemberState, Watch};
use yolmt_tests::{Cluster, Member, Network, PATIENCE, assert_mentions, eventually, in_time};

fn client(cluster: &Cluster) -> Client {
    Client::new(cluster.endpoints()).unwrap().with_timeout(PATIENCE)
}

async fn calls(member: &Member, method: &str) -> f64 {
    member.metric(&format!("yolmt_calls_total{{method=\"{method}\"}}")).await
}

/// Reads until every one of `names` has come, and returns all that came.
async fn watch_until(watch: &mut Watch, names: &[&str]) -> Vec<String> {
    let mut seen = Vec::new();
    while !names.iter().all(|name| seen.iter().any(|it| it == name)) {
        let batch = in_time("the watch", watch.next()).await.unwrap();
        seen.extend(batch.decisions.into_iter().map(|decision| decision.instance));
    }
    seen
}

#[tokio::test]
async fn every_call_works_and_errors_are_typed() {
    let cluster = Cluster::start(1).await;
    let client = client(&cluster);

    assert_eq!(client.get("a/1").await, Ok(None));
    assert!(client.propose("a/1", "x").await.unwrap().chosen);
    let lost = client.propose("a/1", "y").await.unwrap();
    assert_eq!((lost.chosen, lost.value), (false, "x".into()));
    assert_eq!(client.propose_detached("a/1", "y").await.unwrap().unwrap().value, "x");
    let batch = client.propose_batch([("a/1", "y"), ("a/2", "")]).await.unwrap();
    assert_eq!(batch.iter().map(|it| it.chosen).collect::<Vec<_>>(), [false, true]);
    assert_eq!(client.get("a/2").await, Ok(Some("".into())));
    assert_eq!(client.propose_batch_detached([("a/3", "z"), ("b", "z")]).await.unwrap().len(), 2);
    assert_eq!(client.await_decision("a/3").await.unwrap(), "z");

    let mut pages = client.list("a/").page_size(2);
    for expected in [&["a/1", "a/2"][..], &["a/3"]] {
        let page = pages.next().await.unwrap().unwrap();
        assert_eq!(page.iter().map(|it| &it.instance).collect::<Vec<_>>(), expected);
    }
    assert_eq!(pages.next().await, Ok(None));

    let mut watch = client.watch("a/");
    let token = loop {
        let batch = watch.next().await.unwrap();
        if batch.caught_up {
            break batch.resume_token;
        }
    };
    client.propose("a/4", "w").await.unwrap();
    assert_eq!(watch_until(&mut watch, &["a/4"]).await, ["a/4"]);
    assert_eq!(watch_until(&mut client.resume_watch("a/", token), &["a/4"]).await, ["a/4"]);

    client.retire("a/").await.unwrap();
    client.retire("c/").await.unwrap();
    let mut pages = client.list_retirements().page_size(1);
    for expected in [Some(vec!["a/".into()]), Some(vec!["c/".into()]), None] {
        assert_eq!(pages.next().await, Ok(expected));
    }
    assert!(matches!(client.get("a/1").await, Err(Error::Retired(_))));
    assert!(matches!(in_time("the end", watch.next()).await, Err(Error::Retired(_))));
    assert!(matches!(client.get("").await, Err(Error::InvalidArgument(_))));
    let huge = (0..5).map(|index| (format!("huge/{index}"), vec![0; 1 << 20]));
    assert!(matches!(client.propose_batch(huge).await, Err(Error::TooLarge(_))));

    let status = client.status().await.unwrap();
    assert!(status.ready && status.members[0].state == MemberState::Voting, "{status:?}");
}

#[tokio::test]
async fn calls_are_spread_over_the_members_that_are_up() {
    let cluster = Cluster::start(3).await;
    let client = client(&cluster);
    cluster.member(3).kill();
    for index in 0..30 {
        assert!(client.propose(format!("a/{index}"), "x").await.unwrap().chosen);
    }
    for id in [1, 2] {
        assert!(calls(cluster.member(id), "Propose").await >= 5.0);
    }
    cluster.member(3).start();
    eventually("calls to return to member 3", async || {
        assert!(client.propose("a/0", "x").await.unwrap().chosen);
        calls(cluster.member(3), "Propose").await >= 5.0
    })
    .await;
}

/// Parks a wait and a watch on every member, breaks member 1, and expects all to go on.
async fn outlasts(cluster: &Cluster, break_member_1: impl FnOnce()) {
    let client = client(cluster);
    client.propose("w/old", "x").await.unwrap();
    // Calls take turns among good members, so member 1 soon has one of each kind.
    let (mut waits, mut watches) = (Vec::new(), Vec::new());
    eventually("a wait on member 1", async || {
        let client = client.clone();
        waits.push(tokio::spawn(async move { client.await_decision("w/new").await }));
        cluster.member(1).metric("yolmt_waiters").await > 0.0
    })
    .await;
    for _ in 0..3 {
        watches.push(client.watch("w/"));
        watch_until(watches.last_mut().unwrap(), &["w/old"]).await;
    }
    // This client has not met the fault through any wait, so its first calls run into it.
    let fresh = self::client(cluster);
    break_member_1();

    let start = Instant::now();
    for index in 0..60 {
        assert!(fresh.propose(format!("p/{index}"), "x").await.unwrap().chosen);
    }
    fresh.propose("w/new", "y").await.unwrap();
    for answer in join_all(waits).await {
        assert_eq!(answer.unwrap().unwrap(), "y");
    }
    join_all(watches.iter_mut().map(|watch| watch_until(watch, &["w/new"]))).await;
    // A client that forgot a hung member would lose a second on each of 20 calls.
    assert!(start.elapsed() < Duration::from_secs(18), "it took {:?}", start.elapsed());
}

#[tokio::test]
async fn calls_waits_and_watches_outlast_a_member_that_dies() {
    let cluster = Cluster::start(3).await;
    outlasts(&cluster, || cluster.member(1).kill()).await;
}

#[tokio::test]
async fn calls_waits_and_watches_outlast_a_member_that_hangs() {
    let cluster = Cluster::start(3).await;
    outlasts(&cluster, || cluster.member(1).pause()).await;
}

#[tokio::test]
async fn calls_waits_and_watches_outlast_a_member_that_is_cut_off() {
    let cluster = Cluster::builder(3).build();
    let network = Network::start(&cluster).await;
    outlasts(&cluster, || network.partition(&[1], &[2, 3])).await;
}

#[tokio::test]
async fn calls_waits_and_watches_outlast_a_member_that_nobody_hears() {
    let cluster = Cluster::builder(3).build();
    let network = Network::start(&cluster).await;
    outlasts(&cluster, || [2, 3].into_iter().for_each(|to| network.cut_one_way(1, to))).await;
}

#[tokio::test]
async fn a_member_that_answers_unavailable_is_passed_over() {
    let cluster = Cluster::start(3).await;
    cluster.member(1).propose("a", "x").await;
    cluster.member(2).kill();
    cluster.member(3).wipe();
    cluster.member(3).start();
    cluster.member(3).wait_alive().await;

    let joining = Client::new([cluster.member(3).client_address()]).unwrap().without_retries();
    let Err(Error::Unavailable(cause)) = joining.get("a").await else { panic!("it answered") };
    assert_mentions(&cause, &["joining"]);
    let client = client(&cluster);
    for _ in 0..6 {
        assert_eq!(client.get("a").await, Ok(Some("x".into())));
    }
}

#[tokio::test]
async fn a_long_wait_on_a_sound_member_is_sent_once() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    // The one member stands for three, so that only a resend can raise its count of waiters.
    let client = Client::new(vec![member.client_address(); 3]).unwrap();
    let waits =
        (0..30).map(|_| async { client.with_timeout(Duration::MAX).await_decision("a").await });
    let (answers, ()) = tokio::join!(join_all(waits), async {
        eventually("many probes", async || calls(member, "GetStatus").await >= 27.0).await;
        assert_eq!(member.metric("yolmt_waiters").await, 30.0);
        member.propose("a", "x").await;
    });
    assert!(answers.into_iter().all(|answer| answer.unwrap() == "x"));
}

#[tokio::test]
async fn a_time_out_says_what_stood_in_the_way() {
    let cluster = Cluster::builder(3).flag("--max-open-instances", "1").start().await;
    let limit = Duration::from_secs(2);
    let client = client(&cluster).with_timeout(limit);
    cluster.member(2).kill();
    cluster.member(3).kill();
    let dead = Client::new(&cluster.endpoints()[1..]).unwrap().with_timeout(limit);
    assert_eq!(client.with_timeout(PATIENCE).propose_detached("open", "x").await, Ok(None));

    let start = Instant::now();
    let (waiting, full, unreachable) =
        tokio::join!(client.await_decision("open"), client.propose("b", "x"), dead.get("a"));
    assert!((limit..limit * 3).contains(&start.elapsed()), "{:?}", start.elapsed());
    let Err(Error::DeadlineExceeded(cause)) = waiting else { panic!("{waiting:?}") };
    assert_mentions(&cause, &["2s", "majority"]);
    let Err(Error::Overloaded(cause)) = full else { panic!("{full:?}") };
    assert_mentions(&cause, &["--max-open-instances"]);
    let Err(Error::Unavailable(cause)) = unreachable else { panic!("{unreachable:?}") };
    assert_mentions(&cause, &[&cluster.endpoints()[1], &cluster.endpoints()[2], "refused"]);

    cluster.member(1).wait_metric("yolmt_waiters", |waiters| waiters == 0.0).await;
    let tries = calls(cluster.member(1), "Propose").await;
    assert!((3.0..20.0).contains(&tries), "{tries} tries do not look like a back-off");
}

#[tokio::test]
async fn a_wait_a_watch_and_a_listing_outlast_a_restart_of_every_member() {
    let cluster = Cluster::start(3).await;
    let client = client(&cluster);
    client.propose_batch([("a/1", "x"), ("a/2", "x")]).await.unwrap();
    cluster.settled_decisions("").await;
    let (mut watch, mut pages) = (client.watch("a/"), client.list("a/").page_size(1));
    watch_until(&mut watch, &["a/1", "a/2"]).await;
    assert_eq!(pages.next().await.unwrap().unwrap()[0].instance, "a/1");

    cluster.kill_all();
    let (value, _, page, ()) = tokio::join!(
        client.await_decision("a/3"),
        watch_until(&mut watch, &["a/3"]),
        pages.next(),
        async {
            cluster.start_all().await;
            cluster.member(2).propose("a/3", "y").await;
        }
    );
    assert_eq!(value.unwrap(), "y");
    assert_eq!(page.unwrap().unwrap()[0].instance, "a/2");
}

#[tokio::test]
async fn tls_with_a_token_or_a_certificate_works_in_the_client_and_the_commands() {
    let cluster = Cluster::builder(1).build();
    let member = cluster.member(1);
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, "test authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let file = |name: &str, content: &str| {
        let path = cluster.scratch().join(name);
        std::fs::write(&path, content).unwrap();
        path.to_str().unwrap().to_owned()
    };
    let issue = |name: &str| {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new([name.to_owned()]).unwrap();
        let certificate = params.signed_by(&key, &authority).unwrap();
        (file(&format!("{name}.pem"), &certificate.pem()), file(name, &key.serialize_pem()))
    };
    let (ca, server, user) =
        (file("ca", &authority.pem()), issue("server.test"), issue("user.test"));
    let token = "0123456789abcdef0123456789abcdef";
    member.set_flag("--tls-cert", &server.0);
    member.set_flag("--tls-key", &server.1);
    member.set_flag("--client-ca", &ca);
    let policy = format!("token propose {token}\ncertificate admin user.test\n");
    member.set_flag("--auth-file", file("auth", &policy));
    cluster.start_all().await;

    let tls = || Client::builder(cluster.endpoints()).ca_certificates(authority.pem());
    let named = || tls().server_name("server.test");
    let proposer = named().token(token).build().unwrap();
    assert!(proposer.propose("a", "x").await.unwrap().chosen);
    assert!(matches!(proposer.retire("a").await, Err(Error::PermissionDenied(_))));
    assert!(matches!(named().build().unwrap().get("a").await, Err(Error::Unauthenticated(_))));
    let wrong_name = tls().build().unwrap().without_retries().get("a").await.unwrap_err();
    assert_mentions(&wrong_name.to_string(), &["certificate not valid for name"]);

    let run = |args: &[&str]| {
        cluster.cli(args).env("YOLMT_CA_FILE", &ca).env("YOLMT_SERVER_NAME", "server.test")
    };
    let token_file = file("token", &format!("\u{feff}{token}\r\n"));
    assert_eq!(run(&["get", "a", "--token-file", &token_file]).run().await.stdout, "x");
    assert_eq!(run(&["get", "a"]).env("YOLMT_TOKEN", token).run().await.stdout, "x");
    assert_mentions(&run(&["get", "a"]).run().await.expect_code(1).stderr, &["not authenticated"]);
    let retire = ["retire", "a", "--yes", "--cert-file", &user.0, "--key-file", &user.1];
    run(&retire).run().await.expect_code(0);
}
