//! A generated stub that knows only a load balancer gets away from a member without a majority.

use std::time::Duration;

use tokio::time::{Instant, timeout};
use tonic::{Code, Request, Status, Streaming};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use yolmt_proto::{
    backup::{Kind, ListStatesRequest, backup_service_client::BackupServiceClient},
    v1::{
        key_service_client::KeyServiceClient, lock_service_client::LockServiceClient,
        log_service_client::LogServiceClient, *,
    },
};
use yolmt_tests::{
    Balancer, Cluster, Member, Network, PATIENCE, Stub, assert_mentions, channel, eventually,
    in_time, proposal, stub, with_deadline,
};

async fn balance(cluster: &Cluster) -> Balancer {
    Balancer::start(cluster.host().address(), cluster.endpoints()).await
}

#[track_caller]
fn assert_no_majority<T>(result: Result<T, Status>) {
    let Err(status) = result else { panic!("the member answered") };
    assert_eq!(status.code(), Code::Unavailable, "{status}");
    assert_mentions(status.message(), &["cannot reach a majority"]);
    assert_eq!(status.metadata().get("yolmt-no-majority").unwrap(), "true");
}

async fn end_of<T>(mut stream: Streaming<T>) -> Result<(), Status> {
    while stream.message().await?.is_some() {}
    Ok(())
}

fn with_staleness<T>(message: T, allowed: &str) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("yolmt-allow-stale", allowed.parse().unwrap());
    request
}

fn current_only<T>(message: T) -> Request<T> {
    with_staleness(message, "false")
}

async fn wait_cut_off(member: &Member) {
    eventually("the loss of the majority", async || {
        member.status().await.not_ready_reason.contains("majority")
    })
    .await;
}

fn put(key: &str) -> PutKeyRequest {
    PutKeyRequest { key: key.into(), ..Default::default() }
}

fn acquire(holder: &'static str) -> AcquireLockRequest {
    let (lock, holder) = ("l".into(), holder.into());
    AcquireLockRequest { lock, holder, ttl_ms: 600_000, wait: true, ..Default::default() }
}

#[tokio::test]
async fn what_waits_ends_with_the_reason_and_the_same_stub_goes_on_elsewhere() {
    let cluster = Cluster::builder(3).build();
    let network = Network::start(&cluster).await;
    let member = cluster.member(1);
    eventually("a lock", async || {
        LockServiceClient::new(member.channel()).acquire_lock(acquire("first")).await
    })
    .await;
    let balancer = balance(&cluster).await;
    let shared = channel(&balancer.address);
    let (stub, keys) = (|| Stub::new(shared.clone()), || KeyServiceClient::new(shared.clone()));
    let locks = || LockServiceClient::new(shared.clone());
    let logs = || LogServiceClient::new(shared.clone());

    let decisions = stub().watch_decisions(WatchDecisionsRequest::default()).await.unwrap();
    let target = Some(watch_keys_request::Target::Key("k".into()));
    let key = keys().watch_keys(WatchKeysRequest { target, ..Default::default() }).await.unwrap();
    let lock = locks().watch_lock(WatchLockRequest { lock: "l".into() }).await.unwrap();
    let log = logs().read_log(ReadLogRequest { log: "g".into(), offset: 0, follow: true }).await;

    network.partition(&[1], &[2, 3]);
    let began = Instant::now();
    let never = AwaitDecisionRequest { instance: "never".into() };
    let batch = ProposeBatchRequest { proposals: vec![proposal("b", "v")] };
    let retire = RetirePrefixRequest { prefix: "old/".into() };
    let ends = async {
        tokio::join!(
            async { assert_no_majority(end_of(decisions.into_inner()).await) },
            async { assert_no_majority(end_of(key.into_inner()).await) },
            async { assert_no_majority(end_of(lock.into_inner()).await) },
            async { assert_no_majority(end_of(log.unwrap().into_inner()).await) },
            async { assert_no_majority(stub().await_decision(never).await) },
            async { assert_no_majority(stub().propose(proposal("a", "v")).await) },
            async { assert_no_majority(stub().propose_batch(batch).await) },
            async { assert_no_majority(stub().retire_prefix(retire).await) },
            async { assert_no_majority(keys().put_key(put("k")).await) },
            async { assert_no_majority(locks().acquire_lock(acquire("second")).await) },
        )
    };
    in_time("every call to end", ends).await;
    eventually("a decision", async || stub().propose(proposal("a", "v")).await).await;
    println!("the stub decided again {:.1?} after the partition", began.elapsed());
    assert_ne!(stub().get_status(GetStatusRequest {}).await.unwrap().into_inner().member_id, 1);
    member.wait_metric("yolmt_waiters", |waiters| waiters == 0.0).await;
}

#[tokio::test]
async fn an_impatient_client_is_moved_on_too_but_not_one_that_asks_about_the_member() {
    let cluster = Cluster::builder(3).build();
    let network = Network::start(&cluster).await;
    let (probes, calls) = (balance(&cluster).await, balance(&cluster).await);
    network.partition(&[1], &[2, 3]);
    wait_cut_off(cluster.member(1)).await;

    let probe = channel(&probes.address);
    let look = async || {
        let status = Stub::new(probe.clone()).get_status(GetStatusRequest {}).await.unwrap();
        let health = HealthClient::new(probe.clone()).check(HealthCheckRequest::default()).await;
        (status.into_inner().member_id, health.unwrap().into_inner().status())
    };
    eventually("health", async || look().await == (1, ServingStatus::NotServing)).await;

    // It gives up each call before the member would, and so never sees an error of the member's.
    let stub = stub(&calls.address);
    eventually("a decision", async || {
        let (mut stub, limit) = (stub.clone(), Duration::from_millis(300));
        timeout(limit, stub.propose(proposal("a", "v"))).await.ok()?.ok()
    })
    .await;
    assert_eq!(look().await, (1, ServingStatus::NotServing));
    assert_eq!(probes.connections(), 1);
}

/// Clients of the first release tell a time-out from an outage by whether their last attempt hung.
#[tokio::test]
async fn a_call_whose_deadline_may_be_near_is_left_to_run_out() {
    let cluster = Cluster::start(3).await;
    let member = cluster.member(1);
    cluster.member(2).kill();
    cluster.member(3).kill();
    wait_cut_off(member).await;
    let propose = async |deadline| {
        member.stub().propose(with_deadline(proposal("a", "v"), deadline)).await.map(drop)
    };
    let (near, far) = tokio::join!(propose(Duration::from_secs(3)), propose(PATIENCE));
    assert_no_majority(far);
    // The stub's own timer says CANCELLED.
    let code = near.unwrap_err().code();
    assert!([Code::DeadlineExceeded, Code::Cancelled].contains(&code), "{code}");

    let mut stub = member.stub();
    let unstated = timeout(Duration::from_secs(3), stub.propose(proposal("a", "v"))).await;
    assert!(unstated.is_err(), "{unstated:?}");
}

#[tokio::test]
async fn a_member_without_a_majority_marks_its_listings_or_refuses_them() {
    let cluster = Cluster::start(3).await;
    let member = cluster.member(1);
    member.propose("held", "v").await;
    let keys = || KeyServiceClient::new(member.channel());
    eventually("a key", async || keys().put_key(put("k")).await).await;
    let all = ListDecisionsRequest::default;
    let current = eventually("a listing", async || member.stub().list_decisions(all()).await).await;
    assert_eq!(current.metadata().get("yolmt-stale"), None);
    cluster.member(2).kill();
    cluster.member(3).kill();
    wait_cut_off(member).await;

    let states = ListStatesRequest { kind: Kind::Key.into(), ..Default::default() };
    let target = Some(watch_keys_request::Target::Key("k".into()));
    let watch_key = WatchKeysRequest { target, ..Default::default() };
    tokio::join!(
        async { assert_no_majority(member.stub().list_decisions(current_only(all())).await) },
        async {
            let request = ListRetirementsRequest::default();
            assert_no_majority(member.stub().list_retirements(current_only(request)).await)
        },
        async {
            let request = WatchDecisionsRequest::default();
            assert_no_majority(member.stub().watch_decisions(current_only(request)).await)
        },
        async {
            assert_no_majority(keys().list_keys(current_only(ListKeysRequest::default())).await)
        },
        async { assert_no_majority(keys().watch_keys(current_only(watch_key)).await) },
        async {
            assert_no_majority(
                BackupServiceClient::new(member.channel()).list_states(current_only(states)).await,
            )
        },
    );
    for request in [with_staleness(all(), "true"), Request::new(all())] {
        let stale = member.stub().list_decisions(request).await.unwrap();
        assert_eq!(stale.metadata().get("yolmt-stale").unwrap(), "true");
        assert_eq!(stale.get_ref(), current.get_ref());
    }
    let listed = tokio::join!(member.cli(["list"]).run(), member.cli(["key", "list"]).run());
    for (output, name) in [(listed.0.expect_code(0), "held"), (listed.1.expect_code(0), "k")] {
        assert!(output.stdout.starts_with(name), "{output:?}");
        assert_mentions(&output.stderr, &["warning", "may be far behind"]);
    }
    let unclear = member.stub().list_decisions(with_staleness(all(), "yes")).await.unwrap_err();
    assert_eq!(unclear.code(), Code::InvalidArgument);

    // What needs no majority goes on.
    assert_eq!(member.propose("held", "rival").await, "v");
    assert_eq!(member.get("held").await.unwrap(), "v");
    assert_eq!(member.propose_detached("detached", "v").await, None);

    // A caller that wants nothing stale gets nothing, even if it comes while the member starts.
    member.restart();
    eventually("the start to end without a majority", async || {
        let refusal = member.stub().list_decisions(current_only(all())).await.unwrap_err();
        refusal.metadata().contains_key("yolmt-no-majority")
    })
    .await;

    // A survivor that is started alone can be read by programs that do not know the header.
    member.restart();
    let alone = eventually("a listing", async || member.stub().list_decisions(all()).await).await;
    assert_eq!(alone.metadata().get("yolmt-stale").unwrap(), "true");
    assert_no_majority(member.stub().list_decisions(current_only(all())).await);
}
