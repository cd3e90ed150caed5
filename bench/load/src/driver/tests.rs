//! Runs against a store in memory. Times are only ever bounded in the direction that a busy
//! machine cannot break.

use std::{cell::Cell, collections::BTreeMap, future::pending};

use bytes::Bytes;

use super::*;
use crate::Answer;

type Store = Rc<RefCell<BTreeMap<String, Bytes>>>;

#[derive(Clone, Copy)]
enum Manner {
    Healthy,
    PausesOnce { at_call: u64, pause: Duration },
    Hangs,
    Unavailable,
    Refuses,
}

#[derive(Clone)]
struct Member {
    store: Store,
    manner: Manner,
    calls: Rc<Cell<u64>>,
}

impl Target for Member {
    async fn propose(&self, proposals: &[Proposal], out: &mut Vec<Answer>) -> Result<(), Failure> {
        self.calls.set(self.calls.get() + 1);
        match self.manner {
            Manner::PausesOnce { at_call, pause } if at_call == self.calls.get() => {
                sleep(pause).await;
            }
            Manner::Healthy | Manner::PausesOnce { .. } => tokio::task::yield_now().await,
            Manner::Hangs => pending().await,
            Manner::Unavailable => return Err(Failure::Transient("no majority".into())),
            Manner::Refuses => return Err(Failure::Fatal("retired".into())),
        }
        let mut store = self.store.borrow_mut();
        for Proposal { name, value } in proposals {
            let decided = store.entry(name.clone()).or_insert_with(|| value.clone());
            out.push(Answer { chosen: decided == value, value: decided.clone() });
        }
        Ok(())
    }
}

fn cluster(manners: &[Manner]) -> Vec<Member> {
    let store = Store::default();
    let member = |&manner| Member { store: Rc::clone(&store), manner, calls: Rc::default() };
    manners.iter().map(member).collect()
}

fn count(names: u64) -> Workload {
    Workload::new("run/".into(), Length::Count(names))
}

async fn finish(members: &[Member], workload: Workload) -> Result<Report, LoadError> {
    run(members.to_vec(), &workload, |_| ControlFlow::Continue(())).await
}

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[tokio::test]
async fn names_are_fresh_prefixed_and_exactly_as_many_as_asked() {
    let members = cluster(&[Manner::Healthy; 3]);
    let workload = Workload { clients: 8, batch: 7, value_bytes: 33, ..count(1000) };
    let report = finish(&members, workload).await.unwrap();
    assert_eq!((report.decisions, report.calls, report.retries), (1000, 143, 0));
    let store = members[0].store.borrow();
    assert_eq!(store.len(), 1000);
    assert!(store.iter().all(|(name, value)| name.starts_with("run/") && value.len() == 33));
}

#[tokio::test]
async fn even_one_client_spreads_its_calls_over_all_members() {
    let members = cluster(&[Manner::Healthy; 3]);
    finish(&members, count(30)).await.unwrap();
    assert!(members.iter().all(|member| member.calls.get() == 10));
}

#[tokio::test]
async fn the_warm_up_is_sent_but_not_measured() {
    let members = cluster(&[Manner::Healthy]);
    let workload = Workload { rate: Some(1000), warm_up: ms(20), ..count(30) };
    assert_eq!(finish(&members, workload).await.unwrap().decisions, 30);
    assert_eq!(members[0].store.borrow().len(), 50);
}

#[tokio::test]
async fn a_fixed_rate_does_not_omit_the_calls_that_a_pause_held_up() {
    let pausing = [Manner::PausesOnce { at_call: 10, pause: ms(400) }];

    // A closed loop sends nothing during the pause, so only one call in 500 shows it.
    let closed = finish(&cluster(&pausing), count(500)).await.unwrap();
    assert!(closed.latency_ms.p90 < 200.0, "{closed:?}");
    assert!(closed.latency_ms.max >= 400.0 && closed.longest_stall_ms >= 400.0, "{closed:?}");

    // 400 of these 500 calls fall due during the pause, and 300 wait at least 100 ms.
    let fixed = finish(&cluster(&pausing), Workload { rate: Some(1000), ..count(500) }).await;
    let fixed = fixed.unwrap();
    assert!(fixed.latency_ms.p50 >= 100.0 && fixed.latency_ms.p90 >= 300.0, "{fixed:?}");
    assert!(fixed.decisions_per_second <= 1003.0, "{fixed:?}");
}

#[tokio::test]
async fn calls_that_a_pause_kept_from_being_sent_at_all_still_count() {
    let members = cluster(&[Manner::PausesOnce { at_call: 1, pause: ms(500) }]);
    let workload = Workload { rate: Some(1000), length: Length::Time(ms(400)), ..count(1) };
    let report = finish(&members, workload).await.unwrap();
    assert_eq!(report.calls + report.unsent_calls, 400);
    assert!(report.calls <= 1 && report.latency_ms.p50 >= 199.0, "{report:?}");
}

#[tokio::test]
async fn rivals_propose_each_name_on_different_members() {
    let members = cluster(&[Manner::Healthy; 3]);
    let report = finish(&members, Workload { clients: 6, rivals: 3, ..count(20) }).await.unwrap();
    assert_eq!((report.decisions, report.calls), (20, 60));
    assert_eq!(members[0].store.borrow().len(), 20);
    assert!(members.iter().all(|member| member.calls.get() == 20));
}

#[tokio::test]
async fn a_split_brain_fails_the_run() {
    let members = [cluster(&[Manner::Healthy]), cluster(&[Manner::Healthy])].concat();
    let error = finish(&members, Workload { clients: 2, rivals: 2, ..count(20) }).await;
    assert!(matches!(error, Err(LoadError::WrongAnswer(WrongAnswer::Disagreement(_)))));
}

#[tokio::test]
async fn a_failed_attempt_moves_on_and_its_time_counts() {
    let members = cluster(&[Manner::Hangs, Manner::Unavailable, Manner::Healthy]);
    let report = finish(&members, Workload { attempt_timeout: ms(30), ..count(1) }).await.unwrap();
    assert_eq!((report.decisions, report.retries), (1, 2));
    assert!(report.latency_ms.max >= 30.0, "{report:?}");
}

#[tokio::test]
async fn a_run_that_cannot_go_on_ends_with_the_cause() {
    for (manners, cause) in [
        (&[Manner::Unavailable][..], "no answer after 20ms; its last attempt: no majority"),
        (&[Manner::Hangs], "timed out"),
        (&[Manner::Refuses], "a call failed: retired"),
        (&[], "no member"),
    ] {
        let error = finish(&cluster(manners), Workload { timeout: ms(20), ..count(9) }).await;
        let error = error.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn the_observer_sees_progress_and_can_end_the_run() {
    let workload = Workload { clients: 500, rate: Some(1), ..count(1000) };
    let observe = |progress: Progress| {
        assert_eq!(progress.fraction, progress.decisions as f64 / 1000.0);
        if progress.decisions > 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let report = run(cluster(&[Manner::Healthy]), &workload, observe).await.unwrap();
    assert!((1..100).contains(&report.decisions), "{report:?}");
}
