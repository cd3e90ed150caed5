//! The Rust client's locks.

use std::time::{Duration, Instant};

use tokio::time::timeout;
use yolmt_client::{Error, LockGuard};
use yolmt_tests::{Cluster, assert_mentions, eventually, in_time};

use crate::client;

/// No lock with this TTL expires during a test, so whatever frees it is a release.
const LONG: Duration = Duration::from_secs(3600);
const SHORT: Duration = Duration::from_secs(2);

async fn wait_for_waiters(cluster: &Cluster, count: f64) {
    cluster.member(1).wait_metric("yolmt_waiters", |waiters| waiters == count).await;
}

/// Returns once the guard has outlived the TTL that it had at the start.
async fn outlive_a_ttl(guard: &LockGuard) {
    let later = guard.held_until() + guard.grant().ttl;
    in_time("renewals", guard.renewed_beyond(later)).await.unwrap();
}

#[tokio::test]
async fn a_lock_passes_on_in_order_when_its_guard_is_released_or_dropped() {
    let cluster = Cluster::start(1).await;
    let client = client(&cluster);
    let lock = client.lock("a").ttl(LONG).label("host").value("address");
    let first = lock.try_acquire().await.unwrap();
    let grant = client.get_lock("a").await.unwrap().unwrap();
    assert_eq!((&grant, &grant.value[..], grant.ttl), (first.grant(), &b"address"[..], LONG));
    assert!(grant.holder.starts_with("host/"), "{grant:?}");
    assert_eq!(lock.try_acquire().await.unwrap_err(), Error::LockHeld(Box::new(grant)));

    let mut waiters = Vec::new();
    for count in [1.0, 2.0] {
        let lock = lock.clone();
        waiters.push(tokio::spawn(async move { lock.acquire().await.unwrap() }));
        wait_for_waiters(&cluster, count).await;
    }
    let first_token = first.token();
    first.release().await.unwrap();
    let second = in_time("the first waiter", waiters.remove(0)).await.unwrap();
    let second_token = second.token();
    drop(second);
    let third = in_time("the second waiter", waiters.remove(0)).await.unwrap();
    assert!(first_token < second_token && second_token < third.token());
    assert_eq!(client.renew_lock("a", second_token).await, Ok(false));
    assert_eq!(client.renew_lock("a", third.token()).await, Ok(true));

    let brief = client.lock("b").ttl(Duration::from_millis(499)).acquire().await;
    assert!(matches!(brief, Err(Error::InvalidArgument(_))), "{brief:?}");
    let verbose = client.lock("b").label("x".repeat(224)).acquire().await;
    assert_mentions(&verbose.unwrap_err().to_string(), &["label", "223"]);
    assert!(client.lock("b").label("x".repeat(223)).acquire().await.unwrap().is_held());
}

#[tokio::test]
async fn a_waiter_that_gives_up_leaves_no_grant_behind() {
    let cluster = Cluster::start(1).await;
    let client = client(&cluster);
    let lock = client.lock("a").ttl(LONG);
    let wait_until_free =
        async || eventually("a free lock", async || client.get_lock("a").await == Ok(None)).await;

    let holder = lock.acquire().await.unwrap();
    let impatient = client.with_timeout(Duration::from_millis(300)).lock("a").ttl(LONG);
    assert!(matches!(impatient.acquire().await, Err(Error::DeadlineExceeded(_))));
    let gave_up = lock.acquire_until(wait_for_waiters(&cluster, 1.0)).await;
    assert!(matches!(gave_up, Ok(Err(()))), "{gave_up:?}");
    assert_eq!(client.get_lock("a").await.unwrap().as_ref(), Some(holder.grant()));
    wait_for_waiters(&cluster, 0.0).await;

    // This waiter is granted the lock, but is dropped before it reads the answer.
    let mut waiter = Box::pin(lock.acquire());
    tokio::select! {
        result = &mut waiter => panic!("{result:?}"),
        () = wait_for_waiters(&cluster, 1.0) => {}
    }
    holder.release().await.unwrap();
    eventually("the waiter's grant", async || client.get_lock("a").await.unwrap()).await;
    drop(waiter);
    wait_until_free().await;
}

#[tokio::test]
async fn a_guard_outlasts_one_member_and_gives_up_in_time_without_a_majority() {
    let cluster = Cluster::start(3).await;
    let client = client(&cluster);
    let ttl = SHORT * 2;
    let guard = client.lock("a").ttl(ttl).acquire().await.unwrap();
    let rival = client.lock("a").ttl(ttl);
    let mut rival = Box::pin(rival.acquire());
    cluster.member(1).kill();
    tokio::select! {
        result = &mut rival => panic!("{result:?}"),
        () = outlive_a_ttl(&guard) => {}
    }

    cluster.member(2).pause();
    let cut_at = Instant::now();
    let loss = in_time("the loss", guard.lost()).await;
    assert!(cut_at.elapsed() < ttl, "it took {:?}", cut_at.elapsed());
    assert!(matches!(loss, Error::LockLost(_)) && !guard.is_held(), "{loss:?}");

    // The rival has waited for longer than a TTL, so only a renewal gives it a guard that holds.
    cluster.member(2).resume();
    let token = guard.token();
    drop(guard);
    let rival = in_time("the rival", rival).await.unwrap();
    assert!(rival.is_held() && rival.token() > token);
}

#[tokio::test]
async fn a_guard_learns_of_a_release_by_another_and_of_its_own_stall() {
    let cluster = Cluster::start(1).await;
    let client = client(&cluster);
    let released = client.lock("a").ttl(SHORT).acquire().await.unwrap();
    client.release_lock("a", released.token()).await.unwrap();
    assert_mentions(&in_time("the loss", released.lost()).await.to_string(), &["released"]);

    let stalled = client.lock("b").ttl(Duration::from_secs(1)).acquire().await.unwrap();
    // This is the runtime's only thread, so nothing renews the lock meanwhile.
    std::thread::sleep(stalled.held_until().saturating_duration_since(Instant::now()));
    assert!(!stalled.is_held());
    assert!(timeout(Duration::ZERO, stalled.lost()).await.is_ok());
    eventually("the expiry", async || client.get_lock("b").await == Ok(None)).await;
    assert!(!stalled.is_held());
}
