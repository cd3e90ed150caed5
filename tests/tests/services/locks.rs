//! Locks.

use tonic::Code;
use yolmt_proto::v1::*;

use crate::calls::*;

#[tokio::test]
async fn a_lock_passes_on_by_release_and_by_expiry_and_a_watch_shows_only_that() {
    let cluster = start(3).await;
    let [one, two, three] = [1, 2, 3].map(|id| cluster.member(id));
    let lock = || "leader".to_owned();
    let watch = async || locks(three).watch_lock(WatchLockRequest { lock: lock() }).await;
    let renew = async |token| renew(two, "leader", token).await.unwrap();
    let mut early = watch().await.unwrap().into_inner();
    assert_eq!(next(&mut early).await.grant, None);

    let first = AcquireLockRequest { value: "host-a".into(), ..acquiring("leader", "a") };
    let first = acquire(one, first).await;
    assert_eq!((&*first.lock, &*first.holder, &*first.value), ("leader", "a", &b"host-a"[..]));
    let mut late = watch().await.unwrap().into_inner();
    assert_eq!(next(&mut late).await.grant.as_ref(), Some(&first));
    assert_eq!(next(&mut early).await.grant.as_ref(), Some(&first));
    let rival = locks(two).acquire_lock(acquiring("leader", "b")).await.unwrap().into_inner();
    assert_eq!(rival, AcquireLockResponse { acquired: false, grant: Some(first.clone()) });
    assert_eq!((renew(first.token).await, renew(first.token + 1).await), (true, false));
    assert_eq!(grant(two, "leader").await.unwrap().as_ref(), Some(&first));

    for _ in 0..2 {
        release(two, "leader", first.token).await.unwrap();
    }
    assert_eq!(next(&mut early).await.grant, None);
    let brief = acquire(two, AcquireLockRequest { ttl_ms: 500, ..acquiring("leader", "b") }).await;
    let last = acquire(one, AcquireLockRequest { wait: true, ..acquiring("leader", "c") }).await;
    assert!(first.token < brief.token && brief.token < last.token);
    assert!(!renew(brief.token).await);
    let mut grants = Vec::new();
    while grants.last() != Some(&last) {
        grants.extend(next(&mut early).await.grant);
    }
    assert_eq!(grants, [brief, last]);
}

#[tokio::test]
async fn bad_requests_name_their_fault() {
    let cluster = start(1).await;
    let (mut stub, code) = (locks(cluster.member(1)), Code::InvalidArgument);
    assert_fails(stub.acquire_lock(acquiring("", "a")).await, code, "the lock name");
    assert_fails(stub.acquire_lock(acquiring("l", "")).await, code, "the holder is empty");
    let brief = AcquireLockRequest { ttl_ms: 499, ..acquiring("l", "a") };
    assert_fails(stub.acquire_lock(brief).await, code, "at least 500 ms");
    assert_fails(stub.watch_lock(WatchLockRequest::default()).await, code, "the lock name");
}
