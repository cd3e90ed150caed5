//! Turns each RPC into requests to the engine, and their outcomes into its response.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use yolmt_core::{Name, Outcome, Rejection, Request, limits::MAX_VALUE_BYTES};
use yolmt_proto::v1::{
    AwaitDecisionRequest, AwaitDecisionResponse, Decision, GetDecisionRequest, GetDecisionResponse,
    ProposeBatchRequest, ProposeBatchResponse, ProposeRequest, ProposeResponse,
    RetirePrefixRequest, RetirePrefixResponse,
};

use super::{
    Account, Call, EncodedResponse, Method,
    paged_reader::PagedReader,
    status,
    watch::Watch,
    wire::{self, decode},
};
use crate::engine::Engine;

const MAX_BATCH_PROPOSALS: usize = 1024;

/// `ConsensusService`, without its layers.
#[derive(Clone)]
pub struct Consensus(Arc<Handlers>);

struct Handlers {
    engine: Engine,
    pages: PagedReader,
    stopping: CancellationToken,
}

/// A `ProposeBatchRequest` read only for its length, which takes no memory. Decoded in full, 4 MiB
/// of empty proposals would take over 100 MiB before they could be refused.
#[derive(Message)]
struct BatchOutline {
    #[prost(message, repeated, tag = 1)]
    proposals: Vec<()>,
}

impl Consensus {
    pub(super) fn new(engine: Engine, stopping: CancellationToken) -> Self {
        Self(Arc::new(Handlers { pages: PagedReader::new(engine.clone()), engine, stopping }))
    }
}

impl tower::Service<Call> for Consensus {
    type Response = EncodedResponse;
    type Error = Status;
    type Future = BoxFuture<'static, Result<EncodedResponse, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, Call { method, body, caller, .. }: Call) -> Self::Future {
        let handlers = self.0.clone();
        Box::pin(async move {
            let (message, _room) = wire::read(body, &caller.account).await?;
            handlers.handle(method, message, &caller.account).await
        })
    }
}

impl Handlers {
    async fn handle(
        &self,
        method: Method,
        message: Bytes,
        account: &Arc<Account>,
    ) -> Result<EncodedResponse, Status> {
        let encoded = match method {
            Method::Propose => wire::encode(&self.propose(decode(message)?).await?, account, ()),
            Method::ProposeBatch => wire::encode(&self.propose_batch(message).await?, account, ()),
            Method::AwaitDecision => {
                let AwaitDecisionRequest { instance } = decode(message)?;
                let decision = self.read(instance, Request::Await).await?;
                wire::encode(&AwaitDecisionResponse { decision }, account, ())
            }
            Method::GetDecision => {
                let GetDecisionRequest { instance } = decode(message)?;
                let decision = self.read(instance, Request::Get).await?;
                wire::encode(&GetDecisionResponse { decision }, account, ())
            }
            Method::RetirePrefix => {
                self.retire(decode(message)?).await?;
                wire::encode(&RetirePrefixResponse {}, account, ())
            }
            Method::GetStatus => {
                wire::encode(&self.engine.status().await.map_err(status::of)?, account, ())
            }
            // The rare calls are boxed, so that their large futures do not weigh on every call.
            Method::ListDecisions => {
                Box::pin(self.pages.list_decisions(decode(message)?, account)).await
            }
            Method::ListRetirements => {
                Box::pin(self.pages.list_retirements(decode(message)?, account)).await
            }
            Method::WatchDecisions => {
                let request = decode(message)?;
                Box::pin(self.pages.settle()).await?;
                let watch = Watch::new(request, self.pages.clone(), account.clone())?;
                return Ok(watch.into_response(self.stopping.clone()));
            }
        };
        encoded.map(EncodedResponse::Message)
    }

    async fn call_one(&self, request: Request) -> Result<Outcome, Status> {
        let outcome = self.engine.call(vec![request]).await.map_err(status::of)?.pop();
        outcome.ok_or_else(|| Status::internal("the member gave no outcome"))
    }

    async fn propose(&self, proposal: ProposeRequest) -> Result<ProposeResponse, Status> {
        let outcome = self.call_one(checked(&proposal).map_err(Status::invalid_argument)?).await?;
        Ok(answer(proposal, outcome))
    }

    async fn propose_batch(&self, message: Bytes) -> Result<ProposeBatchResponse, Status> {
        let count = decode::<BatchOutline>(message.clone())?.proposals.len();
        if count > MAX_BATCH_PROPOSALS {
            return Err(Status::invalid_argument(format!(
                "the batch holds {count} proposals, but the limit is {MAX_BATCH_PROPOSALS}"
            )));
        }
        let ProposeBatchRequest { proposals } = decode(message)?;
        if proposals.is_empty() {
            return Ok(ProposeBatchResponse::default());
        }
        let mut requests = Vec::with_capacity(count);
        for (index, proposal) in proposals.iter().enumerate() {
            let invalid = |cause| Status::invalid_argument(format!("proposals[{index}]: {cause}"));
            requests.push(checked(proposal).map_err(invalid)?);
        }
        let outcomes = self.engine.call(requests).await.map_err(status::of)?;
        let results = proposals.into_iter().zip(outcomes).map(|(p, outcome)| answer(p, outcome));
        Ok(ProposeBatchResponse { results: results.collect() })
    }

    async fn read(
        &self,
        instance: String,
        request: fn(Name) -> Request,
    ) -> Result<Option<Decision>, Status> {
        let name = instance_name(&instance).map_err(Status::invalid_argument)?;
        Ok(decision(instance, self.call_one(request(name)).await?))
    }

    async fn retire(&self, request: RetirePrefixRequest) -> Result<(), Status> {
        let prefix = Name::new(&request.prefix)
            .map_err(|error| Status::invalid_argument(format!("the prefix {error}")))?;
        self.call_one(Request::Retire(prefix.clone())).await?;
        tracing::info!(?prefix, "retired a prefix at a client's request");
        Ok(())
    }
}

fn instance_name(instance: &str) -> Result<Name, String> {
    Name::new(instance).map_err(|error| format!("the instance name {error}"))
}

/// The core checks a value too, but by then it would have taken the batch's earlier proposals.
fn checked(proposal: &ProposeRequest) -> Result<Request, String> {
    let name = instance_name(&proposal.instance)?;
    if proposal.value.len() > MAX_VALUE_BYTES {
        return Err(Rejection::ValueTooLong(proposal.value.len()).to_string());
    }
    Ok(Request::Propose { name, value: proposal.value.clone(), detach: proposal.detach })
}

fn decision(instance: String, outcome: Outcome) -> Option<Decision> {
    match outcome {
        Outcome::Decided(value) => Some(Decision { instance, value }),
        Outcome::Stored | Outcome::Undecided | Outcome::Retired => None,
    }
}

fn answer(proposal: ProposeRequest, outcome: Outcome) -> ProposeResponse {
    let decision = decision(proposal.instance, outcome);
    let chosen = decision.as_ref().is_some_and(|decision| decision.value == proposal.value);
    ProposeResponse { decision, chosen }
}
