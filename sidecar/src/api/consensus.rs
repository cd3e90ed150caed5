//! `ConsensusService`.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use tonic::Status;
use yolmt_core::{Name, Outcome, Rejection, Request, limits::MAX_VALUE_BYTES};
use yolmt_proto::v1::{
    AwaitDecisionRequest, AwaitDecisionResponse, Decision, GetDecisionRequest, GetDecisionResponse,
    ProposeBatchRequest, ProposeBatchResponse, ProposeRequest, ProposeResponse,
    RetirePrefixRequest, RetirePrefixResponse,
};

use super::{
    EncodedResponse, Method,
    backend::Backend,
    listing,
    permission::Permission,
    status, watch,
    wire::{self, decode},
};

const MAX_BATCH_PROPOSALS: usize = 1024;

struct Handlers<'a> {
    backend: &'a Backend,
    permission: &'a Permission,
}

/// A `ProposeBatchRequest` read only for its length, which takes no memory. Decoded in full, 4 MiB
/// of empty proposals would take over 100 MiB before they could be refused.
#[derive(Message)]
struct BatchOutline {
    #[prost(message, repeated, tag = 1)]
    proposals: Vec<()>,
}

pub async fn handle(
    backend: &Arc<Backend>,
    method: Method,
    request: super::Request,
) -> Result<EncodedResponse, Status> {
    let (message, account) = (request.message.clone(), &request.account);
    let handlers = Handlers { backend, permission: &request.permission };
    let encoded = match method {
        Method::Propose => wire::encode(&handlers.propose(decode(message)?).await?, account, ()),
        Method::ProposeBatch => wire::encode(&handlers.propose_batch(message).await?, account, ()),
        Method::AwaitDecision => {
            let AwaitDecisionRequest { instance } = decode(message)?;
            let decision = handlers.read(instance, Request::Await).await?;
            wire::encode(&AwaitDecisionResponse { decision }, account, ())
        }
        Method::GetDecision => {
            let GetDecisionRequest { instance } = decode(message)?;
            let decision = handlers.read(instance, Request::Get).await?;
            wire::encode(&GetDecisionResponse { decision }, account, ())
        }
        Method::RetirePrefix => {
            handlers.retire(decode(message)?).await?;
            wire::encode(&RetirePrefixResponse {}, account, ())
        }
        Method::GetStatus => {
            wire::encode(&backend.engine.status().await.map_err(status::of)?, account, ())
        }
        // The rare calls are boxed, so that their large futures do not weigh on every call.
        Method::ListDecisions => Box::pin(listing::decisions(backend, request)).await,
        Method::ListRetirements => Box::pin(listing::retirements(backend, request)).await,
        Method::WatchDecisions => return Box::pin(watch::decisions(backend, request)).await,
    };
    encoded.map(EncodedResponse::Message)
}

impl Handlers<'_> {
    async fn call_one(&self, request: Request) -> Result<Outcome, Status> {
        self.permission.check(request.name())?;
        let outcome = self.backend.call(vec![request]).await?.pop();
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
            self.permission.check(&proposal.instance)?;
        }
        let outcomes = self.backend.call(requests).await?;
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
