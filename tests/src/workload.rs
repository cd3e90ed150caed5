//! Clients that race for fresh names on all members while a test causes faults.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::{Code, Status};
use yolmt_proto::v1::{AwaitDecisionRequest, Decision, GetDecisionRequest};

use crate::calls::is_unavailable;
use crate::process::lock;
use crate::{Cluster, History, Member, Stub, eventually, proposal};

const PREFIX: &str = "race/";
/// The next race begins this long after one is decided.
const PAUSE: Duration = Duration::from_millis(10);
/// The next race begins after this long at the latest.
const LONGEST_GAP: Duration = Duration::from_millis(200);
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How many answers from a member count as progress.
const ANSWERS: usize = 3;

/// A running load. Each name gets rival Proposes, an Await and Gets, all of them recorded.
#[derive(Debug)]
#[must_use = "`finish` checks the history"]
pub struct Workload<'a> {
    cluster: &'a Cluster,
    clients: Arc<Clients>,
    driver: JoinSet<()>,
}

#[derive(Debug)]
struct Clients {
    stubs: Vec<Stub>,
    history: History,
    next_race: AtomicU64,
    unexpected: Mutex<Vec<Status>>,
}

#[derive(Clone, Copy)]
enum Method {
    Propose,
    Await,
    Get,
}

/// A moment in a [`Workload`]: names from it on had not been used before.
#[derive(Debug)]
pub struct Checkpoint(String);

impl<'a> Workload<'a> {
    /// Starts the clients. A cluster can take only one workload.
    pub fn start(cluster: &'a Cluster) -> Workload<'a> {
        let clients = Arc::new(Clients {
            stubs: cluster.members().iter().map(Member::stub).collect(),
            history: History::default(),
            next_race: AtomicU64::new(0),
            unexpected: Mutex::default(),
        });
        let mut driver = JoinSet::new();
        driver.spawn(clients.clone().drive());
        Workload { cluster, clients, driver }
    }

    /// Marks the present.
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint(name_of(self.clients.next_race.load(Ordering::SeqCst)))
    }

    /// How many proposals for names first used after `checkpoint` a member has answered.
    pub fn answers_since(&self, checkpoint: &Checkpoint, member: u32) -> usize {
        self.clients.history.answered_proposals(member, &checkpoint.0)
    }

    /// Waits until each of these members has answered proposals for names not used until now.
    pub async fn progress(&self, members: &[u32]) {
        let checkpoint = self.checkpoint();
        for &id in members {
            eventually(&format!("member {id} to answer new proposals"), async || {
                self.cluster.member(id).assert_running();
                self.answers_since(&checkpoint, id) >= ANSWERS
            })
            .await;
        }
    }

    /// Waits for progress on all members, which must be running, and stops the clients. Then
    /// checks that all hold the same decisions, and that these and the history are linearizable.
    pub async fn finish(mut self) {
        self.progress(&(1..=self.cluster.size()).collect::<Vec<_>>()).await;
        self.driver.shutdown().await;
        let history = &self.clients.history;
        history.check().unwrap_or_else(|violation| panic!("{violation}"));

        let names = history.names();
        let reads: Vec<_> = names.iter().map(|name| history.begin(1, name, None)).collect();
        let mut held = self.cluster.settled_decisions(PREFIX).await;
        for (name, read) in names.iter().zip(reads) {
            read.returned(held.remove(name));
        }
        assert!(held.is_empty(), "nobody proposed {held:?}");
        history.check().unwrap_or_else(|violation| panic!("{violation}"));
        let unexpected = lock(&self.clients.unexpected);
        assert!(unexpected.is_empty(), "calls failed with {unexpected:?}");
    }
}

fn name_of(race: u64) -> String {
    format!("{PREFIX}{race:08}")
}

impl Clients {
    async fn drive(self: Arc<Self>) {
        let mut races = JoinSet::new();
        loop {
            let decided = Arc::new(Notify::new());
            let name = name_of(self.next_race.fetch_add(1, Ordering::SeqCst));
            races.spawn(self.clone().race(name, decided.clone()));
            let _ = timeout(LONGEST_GAP, decided.notified()).await;
            sleep(PAUSE).await;
            while races.try_join_next().is_some() {}
        }
    }

    async fn race(self: Arc<Self>, name: String, decided: Arc<Notify>) {
        let methods = [Method::Propose, Method::Propose, Method::Await, Method::Get];
        join_all(methods.map(async |method| {
            sleep(Duration::from_millis(fastrand::u64(..3))).await;
            if self.call(method, &name).await.is_some() {
                decided.notify_one();
                // A read right after an answer is the one most likely to be stale.
                if matches!(method, Method::Propose) {
                    self.call(Method::Get, &name).await;
                }
            }
        }))
        .await;
    }

    /// Makes one call on a random member, and returns the decision if it got one.
    async fn call(&self, method: Method, name: &str) -> Option<Decision> {
        let index = fastrand::usize(..self.stubs.len());
        let mut stub = self.stubs[index].clone();
        let value = Bytes::from(format!("{:016x}", fastrand::u64(..)));
        let proposed = matches!(method, Method::Propose).then(|| value.clone());
        let call = self.history.begin(index as u32 + 1, name, proposed);
        let instance = name.to_owned();
        let answer = timeout(CALL_TIMEOUT, async {
            Ok::<_, Status>(match method {
                Method::Propose => stub.propose(proposal(name, value)).await?.into_inner().decision,
                Method::Await => {
                    let request = AwaitDecisionRequest { instance };
                    stub.await_decision(request).await?.into_inner().decision
                }
                Method::Get => {
                    stub.get_decision(GetDecisionRequest { instance }).await?.into_inner().decision
                }
            })
        });
        match answer.await.ok()? {
            Ok(decision) => {
                if decision.is_none() && !matches!(method, Method::Get) {
                    lock(&self.unexpected).push(Status::ok("an answer without a decision"));
                }
                call.returned(decision.as_ref().map(|decision| decision.value.clone()));
                decision
            }
            Err(status) => {
                if !is_unavailable(&status) && status.code() != Code::ResourceExhausted {
                    lock(&self.unexpected).push(status);
                }
                None
            }
        }
    }
}
