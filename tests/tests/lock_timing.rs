//! When a lock passes on, and to whom.
//!
//! A lock that passes on early always fails a test. One that is late or out of turn fails it too,
//! unless the machine held the members up meanwhile: then the trial is repeated.

use std::cell::RefCell;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use yolmt_proto::v1::AcquireLockRequest;
use yolmt_proto::v1::lock_service_client::LockServiceClient;
use yolmt_tests::{Cluster, PATIENCE, RetryingClient, StallMeter, in_time, is_unavailable, soak};

/// How long after its TTL a dead holder's lock may pass on.
const ALLOWANCE: Duration = Duration::from_millis(250);
/// A hand-over takes several wakings and syncs in a row. If one can take this long, the machine
/// alone may use up the allowance.
const STALL: Duration = Duration::from_millis(40);
/// The same holds if members wait for a core this many times as long as they run.
const WAITING_RATIO: f64 = 8.0;
/// Enough that each member probably orders the writes of some.
const LOCKS: u32 = 6;
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Longer than any test waits, so a lock with this TTL passes on only when it is released.
const FOR_EVER: Duration = Duration::from_secs(3600);

/// Runs `trial`, with a fresh prefix each time, until it has passed often enough.
async fn on_a_steady_machine(cluster: &Cluster, trial: impl AsyncFn(String) -> Result<(), String>) {
    for _ in 0..if soak() { 20 } else { 1 } {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let meter = StallMeter::start(cluster);
            let result = trial(format!("{:08x}/", fastrand::u32(..))).await;
            let stalls = meter.finish();
            println!("{stalls:.1?}");
            let Err(miss) = result else { break };
            let is_busy = stalls.longest >= STALL || stalls.waiting_ratio >= WAITING_RATIO;
            assert!(is_busy, "{miss}, and the machine was steady");
            assert!(Instant::now() < deadline, "{miss}; the machine is too busy to judge that");
            println!("{miss}, but the machine was busy");
        }
    }
}

fn acquisition(lock: &str, holder: &str, wait: bool) -> AcquireLockRequest {
    let (lock, holder, ttl_ms) = (lock.into(), holder.into(), FOR_EVER.as_millis() as u32);
    AcquireLockRequest { lock, holder, ttl_ms, wait, ..Default::default() }
}

/// Asks one member for the lock until it is granted, and the next if that one fails. Without
/// `wait` it polls.
async fn contend(
    cluster: &Cluster,
    first_member: u32,
    lock: &str,
    holder: &str,
    wait: bool,
) -> u64 {
    let request = acquisition(lock, holder, wait);
    let mut id = first_member;
    let mut stub = LockServiceClient::new(cluster.member(id).channel());
    loop {
        match stub.acquire_lock(request.clone()).await.map(|response| response.into_inner()) {
            Ok(response) if response.acquired => return response.grant.unwrap().token,
            Ok(response) => assert!(!wait, "{holder} waited for {lock}, and got {response:?}"),
            Err(status) => {
                assert!(is_unavailable(&status), "{holder} asked for {lock}: {status}");
                id = id % cluster.size() + 1;
                stub = LockServiceClient::new(cluster.member(id).channel());
            }
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// Takes a lock that nobody may hold or wait for.
async fn take_free(client: &RetryingClient, lock: &str, holder: &str) -> u64 {
    let response = client.acquire_lock(acquisition(lock, holder, false)).await;
    assert!(response.acquired, "{holder} asked for {lock}, and got {response:?}");
    response.grant.unwrap().token
}

/// A holder that has renewed its lock once, and will never be heard of again.
struct DeadHolder {
    lock: String,
    token: u64,
    renewal_sent: Instant,
}

impl DeadHolder {
    async fn new(client: RetryingClient, lock: String, ttl: Duration) -> Result<Self, String> {
        let asked = Instant::now();
        let token = client.hold_lock(&lock, "dead", ttl).await;
        // A timer that ran from the grant would end this much too early.
        sleep(ALLOWANCE).await;
        let renewal_sent = Instant::now();
        if client.renew_lock(&lock, token).await {
            return Ok(DeadHolder { lock, token, renewal_sent });
        }
        assert!(asked.elapsed() >= ttl, "{lock} expired after {:?}", asked.elapsed());
        Err(format!("{lock} could not be renewed in time"))
    }
}

/// Lets holders die on all members, and times their successors while `meanwhile` runs. Half of the
/// successors wait, and half poll, which must not restart the timer. They begin at `askable`.
async fn time_successors(
    cluster: &Cluster,
    prefix: &str,
    ttl: Duration,
    askable: &[u32],
    meanwhile: impl AsyncFnOnce(Instant) -> Result<(), String>,
) -> Result<(), String> {
    cluster.start_all().await;
    let holders = join_all((0..LOCKS).map(|index| {
        let client = RetryingClient::new([cluster.member(index % cluster.size() + 1)]);
        DeadHolder::new(client, format!("{prefix}{index}"), ttl)
    }));
    let holders: Vec<_> = holders.await.into_iter().collect::<Result<_, _>>()?;
    let first_expiry = holders.iter().map(|holder| holder.renewal_sent).min().unwrap() + ttl;
    let successors =
        join_all(holders.iter().enumerate().map(async |(index, dead): (usize, &DeadHolder)| {
            let member = askable[index / 2 % askable.len()];
            let token = contend(cluster, member, &dead.lock, "next", index.is_multiple_of(2)).await;
            let taken = dead.renewal_sent.elapsed();
            assert!(taken >= ttl, "{} passed on after {taken:?} of {ttl:?}", dead.lock);
            assert!(token > dead.token, "{}: token {token} after {}", dead.lock, dead.token);
            taken - ttl
        }));
    let (delays, faults) = tokio::join!(in_time("successors", successors), meanwhile(first_expiry));
    faults?;
    println!("after the TTL: {delays:.0?}");
    let in_time = delays.iter().all(|delay| *delay <= ALLOWANCE);
    in_time.then_some(()).ok_or(format!("locks passed on {delays:.0?} after their TTL"))
}

#[tokio::test]
async fn a_dead_holders_lock_passes_on_just_after_its_ttl() {
    let cluster = Cluster::start(3).await;
    let ttl = Duration::from_millis(700);
    on_a_steady_machine(&cluster, async |prefix| {
        time_successors(&cluster, &prefix, ttl, &[1, 2, 3], async |_| Ok(())).await
    })
    .await;
}

#[tokio::test]
async fn it_does_so_when_a_member_dies_meanwhile() {
    let cluster = Cluster::start(3).await;
    let ttl = Duration::from_millis(700);
    // A death just before the expiry leaves no time to notice it beforehand.
    for before_expiry in [ttl / 2, Duration::from_millis(10)] {
        on_a_steady_machine(&cluster, async |prefix| {
            let kill = async |expiry: Instant| {
                sleep_until(expiry - before_expiry).await;
                cluster.member(fastrand::u32(1..=3)).kill();
                Ok(())
            };
            time_successors(&cluster, &prefix, ttl, &[1, 2, 3], kill).await
        })
        .await;
    }
}

/// A host that dies closes no connections, so its peers have to wait for a time-out.
#[tokio::test]
async fn it_does_so_when_a_member_falls_silent_meanwhile() {
    let cluster = Cluster::start(3).await;
    let ttl = Duration::from_millis(700);
    for before_expiry in [ttl / 2, Duration::from_millis(10)] {
        on_a_steady_machine(&cluster, async |prefix| {
            let mut ids = [1, 2, 3];
            fastrand::shuffle(&mut ids);
            let victim = cluster.member(ids[0]);
            let pause = async |expiry: Instant| {
                sleep_until(expiry - before_expiry).await;
                victim.pause();
                Ok(())
            };
            let result = time_successors(&cluster, &prefix, ttl, &ids[1..], pause).await;
            victim.kill();
            result
        })
        .await;
    }
}

#[tokio::test]
async fn it_does_so_when_all_members_restart_in_turn() {
    let cluster = Cluster::start(3).await;
    let ttl = Duration::from_secs(4);
    on_a_steady_machine(&cluster, async |prefix| {
        let restart = async |expiry: Instant| {
            // A timer that began anew with a restart would end at least this much too late.
            sleep(2 * ALLOWANCE).await;
            for member in cluster.members() {
                member.restart();
                cluster.wait_ready().await;
            }
            (Instant::now() < expiry).then_some(()).ok_or("the restarts outlasted the TTL".into())
        };
        time_successors(&cluster, &prefix, ttl, &[1, 2, 3], restart).await
    })
    .await;
}

#[tokio::test]
async fn waiters_are_served_in_order_and_one_that_has_gone_is_skipped() {
    const WAITERS: u32 = 7;
    const GONE: u32 = 2;
    const GAP: Duration = Duration::from_millis(150);
    let cluster = Cluster::start(3).await;
    let client = RetryingClient::new(cluster.members()).one_attempt_at_a_time();
    on_a_steady_machine(&cluster, async |lock| {
        let token = client.hold_lock(&lock, "first", FOR_EVER).await;
        let served = RefCell::new(Vec::new());
        let waiters = join_all((0..WAITERS).map(async |index| {
            sleep(index * GAP).await;
            let holder = format!("waiter {index}");
            let waiting = contend(&cluster, index % 3 + 1, &lock, &holder, true);
            if index == GONE {
                assert!(timeout(2 * GAP, waiting).await.is_err(), "{lock} has two holders");
                return;
            }
            let token = waiting.await;
            served.borrow_mut().push(index);
            client.release_lock(&lock, token).await;
        }));
        let release = async {
            sleep(WAITERS * GAP).await;
            assert!(served.borrow().is_empty(), "{lock} has two holders");
            client.release_lock(&lock, token).await;
        };
        tokio::join!(in_time("every waiter's turn", waiters), release);
        assert_eq!(client.get_lock(&lock).await, None);
        let served = served.into_inner();
        served.is_sorted().then_some(()).ok_or(format!("waiters were served as {served:?}"))
    })
    .await;
}

#[tokio::test]
async fn a_waiter_whose_member_has_died_is_skipped() {
    let cluster = Cluster::start(3).await;
    let client = RetryingClient::new(cluster.members()).one_attempt_at_a_time();
    for (victim, survivor) in [(1, 2), (2, 3), (3, 1)] {
        let token = take_free(&client, "lock", "first").await;
        // The victim is killed while the call is open, so it cannot withdraw the waiter.
        tokio::select! {
            _ = contend(&cluster, victim, "lock", "gone", true) => panic!("the lock has two holders"),
            () = async {
                cluster.member(victim).wait_metric("yolmt_waiters", |count| count > 0.0).await;
                sleep(ALLOWANCE).await;
                cluster.member(victim).kill();
            } => {}
        }
        let suspected = format!("yolmt_peer_suspected{{peer=\"{victim}\"}}");
        for member in cluster.members().iter().filter(|member| member.id() != victim) {
            member.wait_metric(&suspected, |suspected| suspected == 1.0).await;
        }
        let next = in_time("the living waiter", contend(&cluster, survivor, "lock", "next", true));
        let (token, ()) = tokio::join!(next, client.release_lock("lock", token));
        client.release_lock("lock", token).await;

        // The waiter does not come back with its member.
        cluster.start_all().await;
        let token = take_free(&client, "lock", "after the restart").await;
        client.release_lock("lock", token).await;
    }
}
