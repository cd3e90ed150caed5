//! Past its limits a member says so at once, stays in bounded memory, and still answers health
//! checks and its peers.

use std::time::Duration;

use futures_util::future::join_all;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use prost::Message;
use tokio::io::AsyncReadExt;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tonic::transport::Channel;
use tonic::{Code, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use yolmt_proto::v1::*;
use yolmt_tests::{
    Cluster, Member, RawConnection, Shim, Stub, eventually, in_time, proposal, soak,
};

const MIB: usize = 1 << 20;

#[track_caller]
fn assert_exhausted<T>(result: Result<T, Status>, option: &str) {
    let Err(status) = result else { panic!("{option} was passed") };
    assert!(
        status.code() == Code::ResourceExhausted && status.message().contains(option),
        "{status:?}"
    );
}

#[track_caller]
fn assert_peak_below(member: &Member, limit_mib: u64, what: &str) {
    let peak_mib = member.peak_rss_bytes() >> 20;
    println!("{what}: member {} peaked at {peak_mib} MiB", member.id());
    assert!(peak_mib < limit_mib, "{what}: {peak_mib} MiB");
}

async fn health(channel: Channel) -> ServingStatus {
    let mut client = HealthClient::new(channel);
    let response = in_time("a health check", client.check(HealthCheckRequest::default())).await;
    response.unwrap().into_inner().status()
}

/// Calls that wait for `instance` until the set is dropped.
fn waiters(stub: &Stub, instance: &str, count: usize) -> JoinSet<Result<(), Status>> {
    let wait = |_| {
        let (mut stub, request) =
            (stub.clone(), AwaitDecisionRequest { instance: instance.into() });
        async move { stub.await_decision(request).await.map(drop) }
    };
    (0..count).map(wait).collect()
}

async fn wait_for_waiters(member: &Member, count: usize) {
    member.wait_metric("yolmt_waiters", |waiters| waiters == count as f64).await;
}

fn allow_many_sockets() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
}

#[tokio::test]
async fn past_a_limit_on_calls_health_checks_and_peers_still_get_through() {
    let cluster = Cluster::builder(3).build();
    let member = cluster.member(1);
    cluster.start_all().await;
    for option in ["--max-calls", "--max-streams", "--max-waiters"] {
        member.set_flag(option, "20");
        member.restart();
        member.wait_ready().await;
        let channel = member.channel();
        let stub = Stub::new(channel.clone());
        let held = waiters(&stub, option, 20);
        wait_for_waiters(member, 20).await;

        assert_exhausted(waiters(&stub, "one more", 1).join_all().await.remove(0), option);
        eventually("health", async || health(channel.clone()).await == ServingStatus::Serving)
            .await;
        // Only its peers can tell the full member of this decision.
        cluster.member(2).propose(option, "v").await;
        assert!(held.join_all().await.iter().all(Result::is_ok));
        stub.clone().propose(proposal("afterwards", "v")).await.unwrap();
        member.remove_flag(option);
    }
}

#[tokio::test]
async fn a_watch_counts_until_it_is_cancelled() {
    let cluster = Cluster::builder(1).flag("--max-watches", "1").start().await;
    let mut stub = cluster.member(1).stub();
    let watch = stub.watch_decisions(WatchDecisionsRequest::default()).await.unwrap();
    assert_exhausted(stub.watch_decisions(WatchDecisionsRequest::default()).await, "--max-watches");
    stub.propose(proposal("a", "b")).await.unwrap();
    drop(watch);
    eventually("room", async || stub.watch_decisions(WatchDecisionsRequest::default()).await).await;
}

#[tokio::test]
async fn a_connection_past_the_limit_is_told_so_and_silent_ones_are_closed() {
    let cluster = Cluster::builder(1).flag("--max-connections", "2").start().await;
    let member = cluster.member(1);
    let mut first = member.stub();
    first.propose(proposal("a", "b")).await.unwrap();
    let mut silent = tokio::net::TcpStream::connect(member.client_address()).await.unwrap();

    assert_exhausted(member.stub().propose(proposal("a", "b")).await, "--max-connections");
    assert_eq!(health(member.channel()).await, ServingStatus::Serving);
    first.propose(proposal("a", "b")).await.unwrap();

    in_time("the silent connection's end", silent.read_to_end(&mut Vec::new())).await.unwrap();
    eventually("room", async || member.stub().propose(proposal("a", "b")).await).await;
}

#[tokio::test]
async fn thousands_of_cancellations_free_their_waiters_and_keep_the_connection() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    let stub = member.stub();
    let bystander = waiters(&stub, "stub", 1);
    let cancelled = waiters(&stub, "never", 5000);
    wait_for_waiters(member, 5001).await;
    drop(cancelled);
    wait_for_waiters(member, 1).await;

    // These are reset while the member cannot even accept them.
    let raw = RawConnection::open(&member.client_address(), 65_535).await;
    let request = AwaitDecisionRequest { instance: "raw".into() }.encode_to_vec();
    let raw_bystander = raw.call("AwaitDecision", &[], &request).await;
    wait_for_waiters(member, 2).await;
    member.pause();
    for _ in 0..3000 {
        let (_response, mut body) = raw.begin("AwaitDecision", &[]).await;
        body.send_data(RawConnection::framed(&request), false).unwrap();
        tokio::task::yield_now().await;
        body.send_reset(h2::Reason::CANCEL);
    }
    member.resume();
    member.wait_metric(r#"yolmt_calls_total{status="CANCELLED"}"#, |calls| calls > 5020.0).await;
    wait_for_waiters(member, 2).await;

    member.propose_batch(vec![proposal("stub", "v"), proposal("raw", "v")]).await;
    bystander.join_all().await.remove(0).unwrap();
    let answer = raw_bystander.await.unwrap().into_body().data().await.unwrap().unwrap();
    assert!(AwaitDecisionResponse::decode(&answer[5..]).unwrap().decision.is_some());
}

/// Sends all batches at once, until `answers` have come. Returns how many were accepted, and the
/// messages of the refusals.
async fn flood(
    member: &Member,
    batches: impl Iterator<Item = Vec<ProposeRequest>>,
    answers: usize,
) -> (usize, String) {
    let stub = member.stub();
    let send = |proposals| {
        let mut stub = stub.clone();
        async move { stub.propose_batch(ProposeBatchRequest { proposals }).await }
    };
    let mut calls: JoinSet<_> = batches.map(send).collect();
    let (mut accepted, mut refusals) = (0, String::new());
    for _ in 0..answers {
        match in_time("an answer", calls.join_next()).await.unwrap().unwrap() {
            Ok(_) => accepted += 1,
            Err(status) if status.code() == Code::ResourceExhausted => refusals += status.message(),
            Err(status) => panic!("{status}"),
        }
    }
    (accepted, refusals)
}

/// Three members, with the default limits in a soak and an eighth of them otherwise.
fn limited() -> (Cluster, usize) {
    let scale = if soak() { 8 } else { 1 };
    let cluster = Cluster::builder(3)
        .flag("--max-open-instances", (12_500 * scale).to_string())
        .flag("--max-open-bytes", format!("{}MiB", 8 * scale))
        .flag("--max-buffered-bytes", format!("{}MiB", 16 * scale))
        .flag("--suspect-after-ticks", "10000");
    (cluster.build(), scale)
}

/// Leaves member 1 with no majority that can vote. Its peers stay connected and unsuspected, or
/// it would end the calls that wait.
async fn start_with_hung_peers(cluster: &Cluster) -> [Shim<'_>; 2] {
    let peers = [2, 3].map(|id| Shim::install(cluster.member(id)));
    cluster.start_all().await;
    peers.iter().for_each(Shim::hold_syncs);
    peers
}

#[tokio::test]
async fn a_flood_of_small_proposals_with_no_majority_is_refused_in_bounded_memory() {
    let (cluster, scale) = limited();
    let _peers = start_with_hung_peers(&cluster).await;
    let member = cluster.member(1);
    let batch = |number| {
        let proposals = (0..500).map(|index| proposal(&format!("{number}/{index}"), [0; 256]));
        proposals.map(|proposal| ProposeRequest { detach: true, ..proposal }).collect()
    };
    let count = 100 * scale;
    let (accepted, refusals) = flood(member, (0..count).map(batch), count).await;
    assert!(accepted > 0 && refusals.contains("--max-open-instances"), "{accepted}");
    assert_eq!(member.metric("yolmt_open_instances").await, (12_500 * scale) as f64);
    cluster.members()[1..].iter().for_each(Member::kill);
    eventually("health", async || health(member.channel()).await == ServingStatus::NotServing)
        .await;
    assert_peak_below(member, 96 + 64 * scale as u64, "small proposals with no majority");
}

#[tokio::test]
async fn a_flood_of_large_proposals_with_no_majority_is_refused_in_bounded_memory() {
    let (cluster, scale) = limited();
    let peers = start_with_hung_peers(&cluster).await;
    let member = cluster.member(1);
    member.propose_detached("first", "v").await;
    let (count, value) = (250 * scale, proposal("", vec![0; MIB]).value);
    let large = |instance, detach| vec![ProposeRequest { instance, value: value.clone(), detach }];

    let fresh = (0..count).map(|index| large(format!("large/{index}"), true));
    let (accepted, refusals) = flood(member, fresh, count).await;
    assert!(accepted <= 8 * scale && refusals.contains("--max-open-bytes"), "{accepted}");
    // Rivals open nothing, but each holds its value for as long as it waits.
    let rivals = (0..count).map(|_| large("first".into(), false));
    let (_, refusals) = flood(member, rivals, count - 16 * scale).await;
    assert!(refusals.contains("--max-buffered-bytes"));
    assert_peak_below(member, 96 + 96 * scale as u64, "1 MiB proposals with no majority");

    peers.iter().for_each(Shim::mend);
    member.wait_metric("yolmt_open_instances", |open| open == 0.0).await;
    assert_eq!(member.get("first").await.unwrap(), "v");
}

#[tokio::test]
async fn a_thousand_clients_that_never_read_neither_fill_memory_nor_lock_others_out() {
    allow_many_sockets();
    let (budget, limit_mib) = if soak() { ("128MiB", 512) } else { ("32MiB", 320) };
    let cluster = Cluster::builder(1).flag("--max-buffered-bytes", budget).start().await;
    let member = cluster.member(1);
    let value = member.propose("large", vec![1; MIB]).await;
    let request = GetDecisionRequest { instance: "large".into() };
    member.restart();
    member.wait_ready().await;

    let mut deaf = Vec::new();
    for _ in 0..1000 {
        deaf.push(RawConnection::open(&member.client_address(), 1024).await);
    }
    let mut unread = Vec::new();
    member.pause();
    for _ in 0..if soak() { 4 } else { 2 } {
        for connection in &deaf {
            unread.push(connection.call("GetDecision", &[], &request.encode_to_vec()).await);
        }
    }
    member.resume();
    // A call ends in the headers of a response that is then left unread, or with its connection.
    let _unread = in_time("every call to be taken up", join_all(unread)).await;
    assert!(member.metric(r#"yolmt_calls_total{status="RESOURCE_EXHAUSTED"}"#).await > 0.0);

    assert_eq!(member.propose("small", "v").await, "v");
    assert_eq!(health(member.channel()).await, ServingStatus::Serving);
    member.wait_log("--max-buffered-bytes").await;
    let read = eventually("room", async || member.stub().get_decision(request.clone()).await).await;
    assert_eq!(read.into_inner().decision.unwrap().value, value);
    assert_peak_below(member, limit_mib, "1,000 clients that never read");
}

#[tokio::test]
async fn clients_that_never_finish_their_requests_do_not_lock_others_out() {
    let cluster = Cluster::builder(1).flag("--max-buffered-bytes", "8MiB").start().await;
    let member = cluster.member(1);
    let slow = RawConnection::open(&member.client_address(), 65_535).await;
    let slow_request = RawConnection::framed(&proposal("slow", vec![0; MIB]).encode_to_vec());
    let (slow_response, mut slow_body) = slow.begin("Propose", &[]).await;
    slow_body.send_data(slow_request.slice(..100), false).unwrap();
    // Once this is answered, the member has the beginning of the slow request too.
    slow.call("GetStatus", &[], &[]).await.await.unwrap();

    let raw = RawConnection::open(&member.client_address(), 65_535).await;
    let mut unfinished = Vec::new();
    for _ in 0..6 {
        let (response, mut body) = raw.begin("Propose", &[]).await;
        body.send_data(RawConnection::framed(&[0; MIB]).slice(..100), false).unwrap();
        unfinished.push((response, body));
    }
    let (last, _body) = unfinished.pop().unwrap();
    assert_exhausted(Err::<(), _>(RawConnection::refusal(last).await), "--max-buffered-bytes");

    // Neither a client that is only slow nor one that waits for the member is to blame.
    slow_body.send_data(slow_request.slice(100..MIB / 2), false).unwrap();
    let patient = waiters(&member.stub(), "large", 1);
    wait_for_waiters(member, 1).await;
    eventually("room", async || member.stub().propose(proposal("large", [0; MIB])).await).await;
    slow_body.send_data(slow_request.slice(MIB / 2..), true).unwrap();
    assert!(Status::from_header_map(slow_response.await.unwrap().headers()).is_none());
    patient.join_all().await.remove(0).unwrap();
}

#[tokio::test]
async fn ten_times_the_sustainable_load_is_shed_in_bounded_memory() {
    // A short run fills only smaller limits.
    let (cluster, limit_mib, least_time) = if soak() {
        (Cluster::builder(3), 1024, Duration::from_secs(60))
    } else {
        (Cluster::builder(3).flag("--max-open-instances", "2000"), 256, Duration::from_secs(1))
    };
    let cluster = cluster.start().await;
    let stubs: Vec<_> = cluster.members().iter().map(Member::stub).collect();
    let send = |number: usize| {
        let mut stub = stubs[number % 3].clone();
        let proposals = (0..200).map(|index| proposal(&format!("{number}/{index}"), [0; 256]));
        let request = ProposeBatchRequest { proposals: proposals.collect() };
        async move { stub.propose_batch(request).await.map(drop) }
    };
    let began = Instant::now();
    assert!(join_all((0..9).map(send)).await.iter().all(Result::is_ok));
    let sustainable_interval = began.elapsed() / 9;

    let (mut calls, mut results, mut reports) = (JoinSet::new(), Vec::new(), Vec::new());
    let mut schedule = tokio::time::interval(sustainable_interval / 10);
    while results.len() + calls.len() < 200 || began.elapsed() < least_time {
        schedule.tick().await;
        calls.spawn(send(9 + results.len() + calls.len()));
        // This many pass all the members' limits. More would only queue up in this process.
        if calls.len() > 10_000 {
            results.push(in_time("an answer", calls.join_next()).await.unwrap().unwrap());
        }
        if began.elapsed().as_secs() >= 10 * (reports.len() as u64 + 1) {
            reports.push(cluster.member(1).metric("yolmt_sent_messages_total").await);
        }
    }
    // A report may be as old as the one before it, but no older.
    assert!(reports.windows(3).all(|three| three[0] < three[2]), "stale reports: {reports:?}");
    for member in cluster.members() {
        health(member.channel()).await;
    }
    results.extend(in_time("every answer", calls.join_all()).await);
    let refusals: Vec<_> = results.iter().filter_map(|result| result.as_ref().err()).collect();
    let (refused, sent) = (refusals.len(), results.len());
    println!("{refused} of {sent} batches refused; one in {sustainable_interval:?} was sustained");
    assert_eq!(
        refusals
            .iter()
            .find(|status| status.code() != Code::ResourceExhausted)
            .map(ToString::to_string),
        None
    );
    assert!(0 < refused && refused < sent);
    for member in cluster.members() {
        eventually("room", async || member.stub().propose(proposal("afterwards", "v")).await).await;
        assert_peak_below(member, limit_mib, "ten times the sustainable load");
    }
}
