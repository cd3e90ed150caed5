//! One member's address: the connection to it, and whether it is worth calling.

use std::{
    sync::{
        Arc, Mutex, OnceLock, PoisonError,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use hyper_util::client::legacy::connect::{HttpConnector, dns::Name};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tonic::{
    Request,
    metadata::AsciiMetadataValue,
    transport::{self, Channel},
};
use yolmt_proto::v1::GetStatusRequest;

use crate::{
    error::Failure,
    resolver::resolve,
    stub::{Service, Stub},
};

/// For TCP, and again for TLS. It does not cover the name's look-up, which may take longer.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a name's last addresses stand in while the name service is slow or down. No longer,
/// since an old address may lead to another cluster, and a client could not tell.
const MAX_ADDRESS_AGE: Duration = Duration::from_secs(30);
pub(crate) const PROBE_INTERVAL: Duration = Duration::from_millis(250);
const PROBE_TIMEOUT: Duration = Duration::from_millis(750);
/// How long probes cannot clear a member that calls itself ready but let a call hang.
const SHUN: Duration = Duration::from_secs(10);

pub(crate) struct Endpoint {
    pub(crate) address: String,
    transport: transport::Endpoint,
    /// Made on first use, because making it needs a runtime and building a client does not.
    channel: OnceLock<Channel>,
    authorization: Option<AsciiMetadataValue>,
    /// Why the endpoint is bad, if it is. Its receivers are the calls that wait for bad news.
    problem: watch::Sender<Option<String>>,
    shunned_until: Mutex<Option<Instant>>,
    monitored: AtomicBool,
}

impl Endpoint {
    pub(crate) fn new(
        address: String,
        transport: transport::Endpoint,
        authorization: Option<AsciiMetadataValue>,
    ) -> Self {
        Self {
            address,
            transport,
            channel: OnceLock::new(),
            authorization,
            problem: watch::Sender::new(None),
            shunned_until: Mutex::new(None),
            monitored: AtomicBool::new(false),
        }
    }

    pub(crate) fn stub<S: Service>(&self) -> S {
        S::over(self.channel.get_or_init(|| self.connect_lazily()).clone())
    }

    fn connect_lazily(&self) -> Channel {
        let resolver = tower::service_fn(|name: Name| async move {
            // The connector fills in the port.
            resolve(&format!("{name}:0"), MAX_ADDRESS_AGE).await.map(Vec::into_iter)
        });
        let mut connector = HttpConnector::new_with_resolver(resolver);
        connector.enforce_http(false);
        connector.set_nodelay(true);
        connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
        self.transport.connect_with_connector_lazy(connector)
    }

    /// A failure is left for the next call to meet and report.
    pub(crate) async fn resolve_name(&self) {
        if let Some(authority) = self.transport.uri().authority() {
            let _ = resolve(authority.as_str(), MAX_ADDRESS_AGE).await;
        }
    }

    pub(crate) fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(value) = &self.authorization {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }

    pub(crate) fn is_good(&self) -> bool {
        self.problem.borrow().is_none()
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.problem.borrow().clone()
    }

    pub(crate) fn mark_bad(&self, problem: String) {
        self.problem.send_if_modified(|current| current.replace(problem).is_none());
    }

    /// Marks the endpoint bad for a while, whatever it says of itself.
    pub(crate) fn shun(&self) {
        *self.shunned_until.lock().unwrap_or_else(PoisonError::into_inner) =
            Some(Instant::now() + SHUN);
        self.mark_bad("it answers more slowly than the others".into());
    }

    /// Resolves once the endpoint is bad, and has it probed until then.
    pub(crate) async fn turned_bad(self: &Arc<Self>) {
        let mut problem = self.problem.subscribe();
        self.monitor();
        // The sender lives in `self`, so this cannot fail.
        let _ = problem.wait_for(Option::is_some).await;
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
                if endpoint.problem.receiver_count() == 0 || endpoint.monitored.swap(true, SeqCst) {
                    return;
                }
            }
        });
    }

    /// Asks the member whether it is ready, and records the answer.
    pub(crate) async fn probe(&self) {
        let request = self.request(GetStatusRequest {});
        let problem = match timeout(PROBE_TIMEOUT, self.stub::<Stub>().get_status(request)).await {
            Err(_) => Some("it does not answer".into()),
            Ok(Ok(status)) => {
                let status = status.into_inner();
                (!status.ready).then(|| format!("it is not ready: {}", status.not_ready_reason))
            }
            Ok(Err(status)) => match status.into() {
                Failure::Unavailable(cause) => Some(cause),
                Failure::Final(_) | Failure::Overloaded(_) => None,
            },
        };
        let shunned_until = *self.shunned_until.lock().unwrap_or_else(PoisonError::into_inner);
        match problem {
            Some(problem) => self.mark_bad(problem),
            None if shunned_until.is_some_and(|until| Instant::now() < until) => {}
            None => _ = self.problem.send_if_modified(|current| current.take().is_some()),
        }
    }
}
