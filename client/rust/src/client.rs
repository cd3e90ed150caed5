//! The calls of `ConsensusService`.

use std::{fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::FutureExt;
use tonic::{Code, Extensions, Request, Response, transport::Channel};
use yolmt_proto::v1;

use crate::{
    Decisions, Error, Retirements, Status, Watch,
    failover::{Failover, Pace},
    stub::Stub,
    write,
};

/// A client of one cluster. Clones are cheap, and share connections and what is known of them.
#[derive(Clone)]
pub struct Client {
    pub(crate) failover: Failover,
}

/// The answer to a proposal.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// The decided value, which may be another client's.
    pub value: Bytes,
    /// Whether it equals the proposed one. To tell rivals apart, make each one's value unique.
    pub chosen: bool,
}

impl Client {
    /// How long a call may take unless another time-out is set.
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

    /// How long a write to a key or a log may take, whatever the time-out. It lies well inside the
    /// time for which members recognise a repeat.
    pub const MAX_WRITE_TIMEOUT: Duration = write::MAX_TIMEOUT;

    /// A clone whose calls may take this long, retries included. [`Duration::MAX`] waits for ever.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { failover: Failover { timeout, ..self.failover.clone() } }
    }

    /// A clone that sends each call once, to one endpoint.
    #[must_use]
    pub fn without_retries(&self) -> Self {
        Self { failover: Failover { retry: false, ..self.failover.clone() } }
    }

    /// Each endpoint's address, with a clone that calls that endpoint only. Its listings show what
    /// the member holds, even without a majority.
    pub fn each_endpoint(&self) -> impl Iterator<Item = (&str, Self)> {
        self.failover.pool.endpoints.iter().map(|endpoint| {
            let pool = Arc::new(self.failover.pool.single_out(endpoint));
            (endpoint.address.as_str(), Self { failover: Failover { pool, ..self.failover } })
        })
    }

    /// Looks up the endpoints' host names, which takes up to 35 s if nameservers are dead.
    ///
    /// Calls do that by themselves, but within their time-out. After this, those of the next 30 s
    /// need not wait for a slow name service.
    pub async fn resolve_names(&self) {
        let lookups = self.failover.pool.endpoints.iter().map(|it| it.dialer.resolve_name());
        futures_util::future::join_all(lookups).await;
    }

    /// The identity of the cluster that this client keeps to, once a member has shown it. Store it
    /// beside a resume token, revision or offset, to notice a restore while your program was down.
    pub fn cluster_id(&self) -> Option<&str> {
        self.failover.pool.cluster.id.get()
    }

    /// Offers a value of up to 1 MiB, and returns the instance's decision.
    pub async fn propose(
        &self,
        instance: impl Into<String>,
        value: impl Into<Bytes>,
    ) -> Result<Outcome, Error> {
        decided(self.propose_one(proposal(instance, value, false)).await?)
    }

    /// Returns once one member has the proposal on disk, with the decision if there is one yet.
    /// That member carries the proposal on, also across its own restarts.
    pub async fn propose_detached(
        &self,
        instance: impl Into<String>,
        value: impl Into<Bytes>,
    ) -> Result<Option<Outcome>, Error> {
        self.propose_one(proposal(instance, value, true)).await
    }

    /// Runs up to 1,024 independent proposals, of 4 MiB in all, and returns their outcomes in
    /// order. It is not a transaction: after an error, some may have been decided.
    pub async fn propose_batch(
        &self,
        proposals: impl IntoIterator<Item = (impl Into<String>, impl Into<Bytes>)>,
    ) -> Result<Vec<Outcome>, Error> {
        let proposals = proposals.into_iter().map(|(name, value)| proposal(name, value, false));
        let proposals = proposals.collect();
        self.propose_many(proposals).await?.map(decided).collect()
    }

    /// [`propose_detached`](Self::propose_detached) for a [batch](Self::propose_batch).
    pub async fn propose_batch_detached(
        &self,
        proposals: impl IntoIterator<Item = (impl Into<String>, impl Into<Bytes>)>,
    ) -> Result<Vec<Option<Outcome>>, Error> {
        let proposals = proposals.into_iter().map(|(name, value)| proposal(name, value, true));
        let proposals = proposals.collect();
        Ok(self.propose_many(proposals).await?.collect())
    }

    /// Waits for the instance's value, even if nothing is proposed yet. The client's time-out
    /// applies: see [`with_timeout`](Self::with_timeout) for long waits.
    pub async fn await_decision(&self, instance: impl Into<String>) -> Result<Bytes, Error> {
        let request = v1::AwaitDecisionRequest { instance: instance.into() };
        let send = |mut stub: Stub, request| async move { stub.await_decision(request).await };
        let (response, _) = self.failover.call(Pace::Patient, None, request, send).await?;
        decided(response.decision).map(|decision| decision.value)
    }

    /// Reads the instance's value without proposing; `None` if it is undecided. Linearizable:
    /// once any client has seen a decision, this never returns `None`.
    pub async fn get(&self, instance: impl Into<String>) -> Result<Option<Bytes>, Error> {
        let request = v1::GetDecisionRequest { instance: instance.into() };
        let send = |mut stub: Stub, request| async move { stub.get_decision(request).await };
        let (response, _) = self.failover.call(Pace::Prompt, None, request, send).await?;
        Ok(response.decision.map(|decision| decision.value))
    }

    /// Follows every decision under a prefix: those that exist, then new ones.
    pub fn watch(&self, prefix: impl Into<String>) -> Watch {
        self.resume_watch(prefix, Bytes::new())
    }

    /// Goes on after the [`resume_token`](crate::WatchBatch::resume_token) of an earlier watch of
    /// the same prefix. Decisions may repeat, but none is skipped.
    pub fn resume_watch(&self, prefix: impl Into<String>, token: impl Into<Bytes>) -> Watch {
        Watch::new(self.failover.clone(), prefix.into(), token.into())
    }

    /// Lists the decisions under a prefix, in byte order of their names. Each page holds what one
    /// member has, which may lack the newest decisions.
    pub fn list(&self, prefix: impl Into<String>) -> Decisions {
        Decisions::new(self.failover.clone(), prefix.into())
    }

    /// Closes every name under a prefix for ever and frees its space. Needs the admin role.
    pub async fn retire(&self, prefix: impl Into<String>) -> Result<(), Error> {
        let request = v1::RetirePrefixRequest { prefix: prefix.into() };
        let send = |mut stub: Stub, request| async move { stub.retire_prefix(request).await };
        self.failover.call(Pace::Prompt, None, request, send).await.map(drop)
    }

    /// Lists the retired prefixes in byte order, without those that a shorter one covers.
    pub fn list_retirements(&self) -> Retirements {
        Retirements::new(self.failover.clone())
    }

    /// One member's view of the cluster. See [`each_endpoint`](Self::each_endpoint) to ask all.
    pub async fn status(&self) -> Result<Status, Error> {
        self.failover.status().await
    }

    /// For `yolmt export` and `yolmt import`: any call that is safe to repeat, through a generated
    /// stub. A status that no other member would mend comes back as it is.
    #[doc(hidden)]
    pub async fn call_stub<M: Clone, T, F: Future<Output = Result<Response<T>, tonic::Status>>>(
        &self,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<Result<T, tonic::Status>, Error> {
        let send = |channel, request| {
            send(channel, request).map(|response| match response {
                Err(status) if is_final(&status) => {
                    let metadata = status.metadata().clone();
                    Ok(Response::from_parts(metadata, Err(status), Extensions::new()))
                }
                response => response.map(|response| response.map(Ok)),
            })
        };
        Ok(self.failover.call(Pace::Prompt, None, message, send).await?.0)
    }

    async fn propose_one(&self, request: v1::ProposeRequest) -> Result<Option<Outcome>, Error> {
        let send = |mut stub: Stub, request| async move { stub.propose(request).await };
        Ok(outcome(self.failover.call(Pace::Prompt, None, request, send).await?.0))
    }

    async fn propose_many(
        &self,
        proposals: Vec<v1::ProposeRequest>,
    ) -> Result<impl Iterator<Item = Option<Outcome>>, Error> {
        let asked = proposals.len();
        let request = v1::ProposeBatchRequest { proposals };
        let send = |mut stub: Stub, request| async move { stub.propose_batch(request).await };
        let results = self.failover.call(Pace::Prompt, None, request, send).await?.0.results;
        if results.len() != asked {
            let answered = results.len();
            return Err(Error::Protocol(format!("{answered} results for {asked} proposals")));
        }
        Ok(results.into_iter().map(outcome))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Client")
            .field("endpoints", &self.failover.pool)
            .field("timeout", &self.failover.timeout)
            .finish_non_exhaustive()
    }
}

fn proposal(
    instance: impl Into<String>,
    value: impl Into<Bytes>,
    detach: bool,
) -> v1::ProposeRequest {
    v1::ProposeRequest { instance: instance.into(), value: value.into(), detach }
}

fn outcome(response: v1::ProposeResponse) -> Option<Outcome> {
    let chosen = response.chosen;
    response.decision.map(|decision| Outcome { value: decision.value, chosen })
}

/// A status with a source was made on this side from a transport error, whatever its code.
fn is_final(status: &tonic::Status) -> bool {
    std::error::Error::source(status).is_none()
        && !matches!(status.code(), Code::Unavailable | Code::ResourceExhausted | Code::Cancelled)
}

fn decided<T>(decision: Option<T>) -> Result<T, Error> {
    decision.ok_or_else(|| Error::Protocol("the decision is missing".into()))
}
