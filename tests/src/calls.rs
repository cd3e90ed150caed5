//! gRPC calls to one member, through the generated stubs and not through our client.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::Duration;

use bytes::Bytes;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Response, Status};
use yolmt_proto::v1::consensus_service_client::ConsensusServiceClient;
use yolmt_proto::v1::{
    AwaitDecisionRequest, GetDecisionRequest, GetStatusRequest, GetStatusResponse,
    ListDecisionsRequest, ListRetirementsRequest, ProposeBatchRequest, ProposeRequest,
    RetirePrefixRequest,
};

use crate::{Member, eventually};

/// The generated client of `ConsensusService`.
pub type Stub = ConsensusServiceClient<Channel>;

/// A plain-text channel to `HOST:PORT`. It connects on first use, and again after a failure.
pub fn channel(address: &str) -> Channel {
    Endpoint::from_shared(format!("http://{address}")).expect("a valid address").connect_lazy()
}

/// A stub on a connection of its own to `HOST:PORT`.
pub fn stub(address: &str) -> Stub {
    Stub::new(channel(address))
}

/// A proposal that waits for the decision.
pub fn proposal(name: &str, value: impl AsRef<[u8]>) -> ProposeRequest {
    ProposeRequest {
        instance: name.into(),
        value: Bytes::copy_from_slice(value.as_ref()),
        detach: false,
    }
}

/// A request that carries a gRPC deadline.
pub fn with_deadline<T>(message: T, deadline: Duration) -> Request<T> {
    let mut request = Request::new(message);
    request.set_timeout(deadline);
    request
}

/// Whether the member said `UNAVAILABLE`, or the connection to it failed.
pub fn is_unavailable(status: &Status) -> bool {
    // A status with a source was made here, from a transport error.
    status.code() == Code::Unavailable || std::error::Error::source(status).is_some()
}

/// Asserts that a call which must not succeed stays unanswered for a while, or is told
/// `UNAVAILABLE`. The while is dozens of ticks, and a healthy cluster answers within a few.
pub async fn assert_no_answer<T: Debug>(call: impl Future<Output = Result<T, Status>>) {
    match tokio::time::timeout(Duration::from_millis(400), call).await {
        Ok(Ok(answer)) => panic!("the call must not succeed, but returned {answer:?}"),
        Ok(Err(status)) => assert_eq!(status.code(), Code::Unavailable, "{status}"),
        Err(_) => {}
    }
}

/// These calls must succeed. They are repeated while the member is unavailable or cannot be
/// reached, and panic on any other error. To look at errors, use [`Member::stub`].
impl Member {
    /// A plain-text channel of its own to the client port.
    pub fn channel(&self) -> Channel {
        channel(&self.client_address())
    }

    /// A stub on a connection of its own.
    pub fn stub(&self) -> Stub {
        stub(&self.client_address())
    }

    /// Proposes a value and returns the decision.
    pub async fn propose(&self, name: &str, value: impl AsRef<[u8]>) -> Bytes {
        let request = proposal(name, value);
        let what = format!("Propose {name:?}");
        let response = self.call(&what, async || self.stub().propose(request.clone()).await).await;
        let decision = response.decision.expect("Propose returns a decision");
        assert_eq!(decision.instance, name);
        assert_eq!(response.chosen, decision.value == request.value, "`chosen` of {name:?}");
        decision.value
    }

    /// Proposes with `detach`, and returns the decision if there is one already.
    pub async fn propose_detached(&self, name: &str, value: impl AsRef<[u8]>) -> Option<Bytes> {
        let request = ProposeRequest { detach: true, ..proposal(name, value) };
        let what = format!("detached Propose {name:?}");
        let response = self.call(&what, async || self.stub().propose(request.clone()).await).await;
        response.decision.map(|decision| decision.value)
    }

    /// Sends one batch and returns its decisions in order, leaving out the undecided.
    pub async fn propose_batch(&self, proposals: Vec<ProposeRequest>) -> Vec<Bytes> {
        let request = ProposeBatchRequest { proposals };
        let call = async || self.stub().propose_batch(request.clone()).await;
        let results = self.call("ProposeBatch", call).await.results;
        results.into_iter().filter_map(|result| Some(result.decision?.value)).collect()
    }

    /// Decides `count` fresh names under `prefix`, each with a value of its own, in one batch.
    pub async fn decide_many(&self, prefix: &str, count: usize) -> BTreeMap<String, Bytes> {
        let wanted: BTreeMap<_, _> = (0..count)
            .map(|index| {
                (format!("{prefix}{index}"), Bytes::from(format!("{prefix}{index}'s value")))
            })
            .collect();
        let proposals = wanted.iter().map(|(name, value)| proposal(name, value)).collect();
        let decided = self.propose_batch(proposals).await;
        assert!(decided.iter().eq(wanted.values()), "unrivalled proposals lost to {decided:?}");
        wanted
    }

    /// Waits for the decision.
    pub async fn await_decision(&self, name: &str) -> Bytes {
        let request = AwaitDecisionRequest { instance: name.into() };
        let call = async || self.stub().await_decision(request.clone()).await;
        let response = self.call(&format!("AwaitDecision {name:?}"), call).await;
        response.decision.expect("AwaitDecision returns a decision").value
    }

    /// Reads the decision, or `None` if the instance is undecided.
    pub async fn get(&self, name: &str) -> Option<Bytes> {
        let request = GetDecisionRequest { instance: name.into() };
        let call = async || self.stub().get_decision(request.clone()).await;
        let response = self.call(&format!("GetDecision {name:?}"), call).await;
        response.decision.map(|decision| decision.value)
    }

    /// Retires a prefix.
    pub async fn retire(&self, prefix: &str) {
        let request = RetirePrefixRequest { prefix: prefix.into() };
        self.call("RetirePrefix", async || self.stub().retire_prefix(request.clone()).await).await;
    }

    /// Every decision under `prefix` that this member holds. Listing asks no peer.
    pub async fn decisions(&self, prefix: &str) -> BTreeMap<String, Bytes> {
        let mut all = BTreeMap::new();
        let mut request = ListDecisionsRequest { prefix: prefix.into(), ..Default::default() };
        loop {
            let call = async || self.stub().list_decisions(request.clone()).await;
            let page = self.call("ListDecisions", call).await;
            all.extend(page.decisions.into_iter().map(|found| (found.instance, found.value)));
            if page.next_page_token.is_empty() {
                return all;
            }
            request.page_token = page.next_page_token;
        }
    }

    /// The first page of the retired prefixes that this member holds.
    pub async fn retirements(&self) -> Vec<String> {
        let call = async || self.stub().list_retirements(ListRetirementsRequest::default()).await;
        self.call("ListRetirements", call).await.prefixes
    }

    /// What the member says of itself and its peers.
    pub async fn status(&self) -> GetStatusResponse {
        self.call("GetStatus", async || self.stub().get_status(GetStatusRequest {}).await).await
    }

    async fn call<T>(&self, what: &str, call: impl AsyncFn() -> Result<Response<T>, Status>) -> T {
        let what = format!("{what:.100} on member {}", self.id());
        eventually(&what, async || match call().await {
            Ok(response) => Ok(response.into_inner()),
            Err(status) if is_unavailable(&status) => {
                self.assert_running();
                Err(status)
            }
            Err(status) => panic!("{what} failed: {status}"),
        })
        .await
    }
}
