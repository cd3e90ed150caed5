//! An etcd member as a target: `Txn(create_revision == 0, put)`, in its cheapest form.
//!
//! A batch is one flat transaction that compares all its keys and puts them all. That is less
//! work for etcd than independent claims, and with fresh names it always succeeds. Where it
//! does not, each name is claimed in a nested transaction that reads the winner.

pub mod messages;

use bytes::Bytes;
use messages::*;
use prost::Message;
use tonic::Status;
use yolmt_load::{Answer, Failure, Proposal, Target};

use crate::transport::{Connection, failure};

/// etcd allows 128 operations by default, and a nested transaction's own count against them.
const MAX_NESTED: usize = 127;

pub struct Etcd {
    pub connection: Connection,
    /// Whether names may be taken, by a rival or an earlier attempt. The flat transaction is
    /// then skipped, as it would cost etcd a second round.
    pub expects_taken_names: bool,
}

impl Etcd {
    async fn txn<R: Message + Default>(&self, txn: TxnRequest) -> Result<R, Failure> {
        self.connection.unary(TXN, txn).await.map_err(failure)
    }
}

impl Target for Etcd {
    async fn propose(
        &self,
        proposals: &[Proposal],
        answers: &mut Vec<Answer>,
    ) -> Result<(), Failure> {
        if !self.expects_taken_names {
            let outcome: TxnOutcome = self.txn(create_all(proposals)).await?;
            if outcome.succeeded {
                answers.extend(proposals.iter().map(won));
                return Ok(());
            }
        }
        if let [proposal] = proposals {
            let response = self.txn(create_or_read(proposal)).await?;
            answers.push(answer(proposal, response)?);
            return Ok(());
        }
        for chunk in proposals.chunks(MAX_NESTED) {
            let nest = |one| RequestOp { txn: Some(create_or_read(one)), ..Default::default() };
            let txn =
                TxnRequest { success: chunk.iter().map(nest).collect(), ..Default::default() };
            let response: TxnResponse = self.txn(txn).await?;
            for (proposal, operation) in chunk.iter().zip(response.responses) {
                answers.push(answer(proposal, operation.txn.unwrap_or_default())?);
            }
        }
        Ok(())
    }
}

/// Whether this member leads, or `None` while it knows of no leader.
pub async fn leads(connection: &Connection) -> Result<Option<bool>, Status> {
    let status: StatusResponse = connection.unary(STATUS, ()).await?;
    let member = status.header.unwrap_or_default().member_id;
    Ok((status.leader != 0).then_some(status.leader == member))
}

fn create_all(proposals: &[Proposal]) -> TxnRequest {
    let mut compare = Vec::with_capacity(proposals.len());
    let mut success = Vec::with_capacity(proposals.len());
    for Proposal { name, value } in proposals {
        let key = Bytes::copy_from_slice(name.as_bytes());
        compare.push(Compare { target: TARGET_CREATE, key: key.clone(), create_revision: Some(0) });
        let put = Some(PutRequest { key, value: value.clone() });
        success.push(RequestOp { put, ..Default::default() });
    }
    TxnRequest { compare, success, failure: Vec::new() }
}

fn create_or_read(proposal: &Proposal) -> TxnRequest {
    let mut txn = create_all(std::slice::from_ref(proposal));
    let range = Some(RangeRequest { key: txn.compare[0].key.clone() });
    txn.failure.push(RequestOp { range, ..Default::default() });
    txn
}

fn won(proposal: &Proposal) -> Answer {
    Answer { chosen: true, value: proposal.value.clone() }
}

fn answer(proposal: &Proposal, mut response: TxnResponse) -> Result<Answer, Failure> {
    if response.succeeded {
        return Ok(won(proposal));
    }
    let read = response.responses.pop().and_then(|operation| operation.range?.kvs.pop());
    let KeyValue { value, .. } =
        read.ok_or_else(|| Failure::Fatal("etcd neither created a key nor read it".into()))?;
    Ok(Answer { chosen: value == proposal.value, value })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_compares_the_create_revision_with_an_explicit_zero() {
        let txn = create_or_read(&Proposal { name: "k".into(), value: "v".into() });
        let compare = b"\x0a\x07\x10\x01\x1a\x01k\x28\x00".as_slice();
        let put = b"\x12\x08\x12\x06\x0a\x01k\x12\x01v";
        let range = b"\x1a\x05\x0a\x03\x0a\x01k";
        assert_eq!(txn.encode_to_vec(), [compare, put, range].concat());
    }

    #[test]
    fn a_taken_name_is_won_only_by_the_value_that_it_holds() {
        let holding_w = || TxnResponse::decode(&b"\x1a\x07\x0a\x05\x12\x03\x2a\x01w"[..]).unwrap();
        for (value, chosen) in [("v", false), ("w", true)] {
            let proposal = Proposal { name: "k".into(), value: value.into() };
            assert_eq!(
                answer(&proposal, holding_w()).unwrap(),
                Answer { chosen, value: "w".into() }
            );
        }
    }
}
