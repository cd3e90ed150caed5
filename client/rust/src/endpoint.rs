//! One address: the connection to it, the member that this leads to, and whether that is worth
//! calling. Behind a load balancer, each new connection may lead to another member.

use std::{
    error::Error as _,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tonic::{Request, Response, metadata::AsciiMetadataValue, transport::Channel};
use yolmt_proto::v1::GetStatusRequest;

use crate::{
    Status,
    cluster_id::ClusterId,
    dialer::{CONNECT_TIMEOUT, Dialer, Order},
    error::Failure,
    stub::{Service, Stub},
    tls,
};

pub(crate) const PROBE_INTERVAL: Duration = Duration::from_millis(250);
const PROBE_TIMEOUT: Duration = Duration::from_millis(750);
/// How long probes cannot clear a member that calls itself ready but let a call hang.
const SHUN: Duration = Duration::from_secs(10);
/// The least time between two connections that look for another member.
const REDIAL_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct Endpoint {
    pub(crate) address: String,
    pub(crate) dialer: Dialer,
    /// Made on first use, because making it needs a runtime and building a client does not.
    channel: Mutex<Option<Channel>>,
    authorization: Option<AsciiMetadataValue>,
    cluster_id: Arc<ClusterId>,
    /// Its receivers are the calls that wait for bad news.
    health: watch::Sender<Health>,
    redialed_at: Mutex<Option<Instant>>,
    monitored: AtomicBool,
}

#[derive(Default)]
struct Health {
    /// Why the endpoint is bad, if it is.
    problem: Option<String>,
    shunned_until: Option<Instant>,
    route: Route,
}

/// Where an endpoint led at some time.
#[derive(Clone, Copy, Default)]
pub(crate) struct Route {
    /// The member's id, or 0 before the first answer.
    pub(crate) member: u32,
    /// How often the endpoint had left a bad member for another.
    moves: u64,
}

impl Health {
    /// Whether the endpoint still leads to the same member. Learning who that is changes nothing.
    fn is_on(&self, route: Route) -> bool {
        self.route.member == route.member || route.member == 0 && self.route.moves == route.moves
    }

    /// Returns whether the calls that wait should look again.
    fn lead_to(&mut self, member: u32) -> bool {
        let is_new = std::mem::replace(&mut self.route.member, member) != member;
        let has_moved = is_new && self.problem.is_some();
        self.route.moves += u64::from(has_moved);
        self.shunned_until.take_if(|_| is_new);
        has_moved
    }
}

impl Endpoint {
    pub(crate) fn new(
        address: String,
        dialer: Dialer,
        authorization: Option<AsciiMetadataValue>,
        cluster_id: Arc<ClusterId>,
    ) -> Self {
        Self {
            address,
            dialer,
            channel: Mutex::new(None),
            authorization,
            cluster_id,
            health: watch::Sender::default(),
            redialed_at: Mutex::new(None),
            monitored: AtomicBool::new(false),
        }
    }

    pub(crate) fn stub<S: Service>(&self) -> S {
        let mut channel = lock(&self.channel);
        S::over(channel.get_or_insert_with(|| self.dialer.channel(Order::System)).clone())
    }

    pub(crate) fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(value) = &self.authorization {
            request.metadata_mut().insert("authorization", value.clone());
        }
        self.cluster_id.attach(request.metadata_mut());
        request
    }

    /// The answer in a response, provided that it comes from the client's cluster.
    pub(crate) fn accept<T>(
        &self,
        response: Result<Response<T>, tonic::Status>,
    ) -> Result<T, Failure> {
        let response = response.map_err(|status| self.failure(status))?;
        self.cluster_id.check(&self.address, response.metadata()).map_err(Failure::Final)?;
        Ok(response.into_inner())
    }

    pub(crate) fn failure(&self, status: tonic::Status) -> Failure {
        if let Err(error) = self.cluster_id.check_failure(&self.address, &status) {
            return Failure::Final(error);
        }
        let (uses_tls, has_answered) = (self.dialer.uses_tls(), self.route().member != 0);
        let hint = status.source().and_then(|error| tls::hint(error, uses_tls, has_answered));
        match (status.into(), hint) {
            (Failure::Unavailable(cause), Some(hint)) => {
                Failure::Unavailable(format!("{cause}: {hint}"))
            }
            (failure, _) => failure,
        }
    }

    pub(crate) fn route(&self) -> Route {
        self.health.borrow().route
    }

    pub(crate) fn is_on(&self, route: Route) -> bool {
        self.health.borrow().is_on(route)
    }

    pub(crate) fn is_good(&self) -> bool {
        self.health.borrow().problem.is_none()
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.health.borrow().problem.clone()
    }

    /// Blames the member on `route`, which says nothing of the endpoint if that leads to another by now.
    pub(crate) fn mark_bad(&self, route: Route, problem: String) {
        self.health.send_if_modified(|health| {
            health.is_on(route) && health.problem.replace(problem).is_none()
        });
    }

    /// Takes the member on this route for bad, whatever it says of itself.
    pub(crate) fn shun(&self, route: Route) {
        self.health.send_modify(|health| {
            if !health.is_on(route) {
                health.route.moves = health.route.moves.max(route.moves + 1);
            } else if health.problem.is_none() {
                health.shunned_until = Some(Instant::now() + SHUN);
                health.problem = Some("it answers more slowly than the others".into());
            }
        });
    }

    /// Whether the endpoint has left a bad member since it had this route.
    pub(crate) fn has_left(&self, route: Route) -> bool {
        self.route().moves != route.moves
    }

    /// Resolves once the endpoint is bad or [has left](Self::has_left) the route, and has it probed
    /// until then.
    pub(crate) async fn turned_bad(self: &Arc<Self>, route: Route) {
        let mut health = self.health.subscribe();
        self.monitor();
        // The sender lives in `self`, so this cannot fail.
        let _ = health.wait_for(|it| it.problem.is_some() || it.route.moves != route.moves).await;
    }

    /// Probes in the background: once, and then for as long as a call waits for bad news. So an
    /// idle client sends nothing, and a dropped one leaves no task behind.
    pub(crate) fn monitor(self: &Arc<Self>) {
        if self.monitored.swap(true, SeqCst) {
            return;
        }
        let endpoint = Arc::clone(self);
        tokio::spawn(async move {
            loop {
                endpoint.probe().await;
                sleep(PROBE_INTERVAL).await;
                // Cleared first: a call that starts to wait now is either counted here or starts
                // the next monitor itself.
                endpoint.monitored.store(false, SeqCst);
                if endpoint.health.receiver_count() == 0 || endpoint.monitored.swap(true, SeqCst) {
                    return;
                }
            }
        });
    }

    /// Asks the member whether it is ready, and records the answer or its absence.
    pub(crate) async fn probe(&self) -> Option<Status> {
        let asked = self.route();
        let silence = |_| Err(Failure::Unavailable("it does not answer".into()));
        match timeout(PROBE_TIMEOUT, self.status()).await.unwrap_or_else(silence) {
            Ok(status) => return Some(status),
            Err(Failure::Unavailable(cause) | Failure::NoMajority(cause)) => {
                self.mark_bad(asked, cause);
            }
            Err(Failure::Final(_) | Failure::Overloaded(_)) => self.update(asked, None, None),
        }
        None
    }

    /// Asks for the member's status, and records the answer.
    pub(crate) async fn status(&self) -> Result<Status, Failure> {
        let asked = self.route();
        let status = self.ask(self.stub()).await?;
        self.update(asked, Some(status.member_id), status.problem());
        Ok(status)
    }

    /// Takes in the answer to a question that was sent on the route `asked`.
    fn update(&self, asked: Route, answered: Option<u32>, problem: Option<String>) {
        self.health.send_if_modified(|health| {
            if !health.is_on(asked) {
                return false;
            }
            let has_moved = answered.is_some_and(|member| health.lead_to(member));
            let is_shunned = health.shunned_until.is_some_and(|until| Instant::now() < until);
            if problem.is_some() || !is_shunned {
                health.problem = problem;
            }
            has_moved || health.problem.is_some()
        });
    }

    /// Opens a new connection in the background, and turns to it if it leads to another member,
    /// which is ready. Calls on the old connection go on.
    pub(crate) fn redial(self: &Arc<Self>) {
        let mut redialed_at = lock(&self.redialed_at);
        if redialed_at.is_some_and(|at| at.elapsed() < REDIAL_INTERVAL) {
            return;
        }
        *redialed_at = Some(Instant::now());
        let (endpoint, old) = (Arc::clone(self), self.route());
        tokio::spawn(async move {
            let channel = endpoint.dialer.channel(Order::Random);
            let answer = timeout(CONNECT_TIMEOUT, endpoint.ask(Stub::over(channel.clone()))).await;
            if let Ok(Ok(Status { ready: true, member_id, .. })) = answer
                && member_id != endpoint.route().member
                && endpoint.is_on(old)
            {
                *lock(&endpoint.channel) = Some(channel);
                endpoint.update(old, Some(member_id), None);
            }
        });
    }

    async fn ask(&self, mut stub: Stub) -> Result<Status, Failure> {
        let answer = stub.get_status(self.request(GetStatusRequest {})).await;
        let response = answer.map_err(|status| self.failure(status))?;
        self.cluster_id.learn(response.metadata());
        Ok(Status::from_wire(response.into_inner()))
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
