//! A yolmt member as a target. One proposal goes through `Propose`, and more through `ProposeBatch`.

use yolmt_load::{Answer, Failure, Proposal, Target};
use yolmt_proto::v1::{ProposeBatchRequest, ProposeBatchResponse, ProposeRequest, ProposeResponse};

use crate::transport::{Connection, failure};

const PROPOSE: &str = "/yolmt.v1.ConsensusService/Propose";
pub const PROPOSE_BATCH: &str = "/yolmt.v1.ConsensusService/ProposeBatch";

pub struct Yolmt(pub Connection);

impl Target for Yolmt {
    async fn propose(
        &self,
        proposals: &[Proposal],
        answers: &mut Vec<Answer>,
    ) -> Result<(), Failure> {
        if let [proposal] = proposals {
            let response = self.0.unary(PROPOSE, request(proposal)).await.map_err(failure)?;
            answers.push(answer(Some(proposal), response)?);
            return Ok(());
        }
        let batch = ProposeBatchRequest { proposals: proposals.iter().map(request).collect() };
        let ProposeBatchResponse { results } =
            self.0.unary(PROPOSE_BATCH, batch).await.map_err(failure)?;
        for (index, result) in results.into_iter().enumerate() {
            answers.push(answer(proposals.get(index), result)?);
        }
        Ok(())
    }
}

fn request(proposal: &Proposal) -> ProposeRequest {
    ProposeRequest { instance: proposal.name.clone(), value: proposal.value.clone(), detach: false }
}

fn answer(proposal: Option<&Proposal>, response: ProposeResponse) -> Result<Answer, Failure> {
    match (proposal, response.decision) {
        (Some(proposal), Some(decision)) if decision.instance == proposal.name => {
            Ok(Answer { chosen: response.chosen, value: decision.value })
        }
        _ => Err(Failure::Fatal("an answer lacks the decision of the proposed name".into())),
    }
}
