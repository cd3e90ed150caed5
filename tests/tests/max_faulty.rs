//! An algorithm that survives fewer crashes than a minority, and so decides with fewer members.

use tonic::transport::{Server, server::TcpIncoming};
use tonic::{Code, Request, Response, Status};
use yolmt_proto::v1::algorithm_service_server::{AlgorithmService, AlgorithmServiceServer};
use yolmt_proto::v1::{
    DescribeRequest, DescribeResponse, Envelope, RetirePrefixRequest, StepInput, StepOutput,
    StepRequest, StepResponse, step_input,
};
use yolmt_tests::{Cluster, Network, assert_no_answer, proposal};

/// The dictator of docs/algorithms.md: process 1 tells all its proposal, and all decide that.
struct Dictator;

fn step(input: StepInput) -> StepOutput {
    let to_all = |payload: bytes::Bytes| {
        (1..=input.process_count).map(|peer| Envelope { peer, payload: payload.clone() }).collect()
    };
    let sends = match input.from {
        Some(step_input::From::Proposal(value)) if input.process == 1 => to_all(value),
        _ => Vec::new(),
    };
    let decision = input.received.map(|decree| decree.payload);
    StepOutput { state: "started".into(), sends, decision, ..StepOutput::default() }
}

#[tonic::async_trait]
impl AlgorithmService for Dictator {
    async fn describe(
        &self,
        _: Request<DescribeRequest>,
    ) -> Result<Response<DescribeResponse>, Status> {
        Ok(Response::new(DescribeResponse { name: "dictator".into(), version: 1, max_faulty: 0 }))
    }

    async fn step(&self, request: Request<StepRequest>) -> Result<Response<StepResponse>, Status> {
        let outputs = request.into_inner().inputs.into_iter().map(step).collect();
        Ok(Response::new(StepResponse { outputs }))
    }
}

/// Member 3 can decide alone, so a majority without it cannot close a name.
#[tokio::test]
async fn a_retirement_waits_for_all_but_max_faulty_members() {
    let cluster = Cluster::builder(3).build();
    let address = cluster.host().address();
    let incoming = TcpIncoming::bind(address).unwrap().with_nodelay(Some(true));
    let service = AlgorithmServiceServer::new(Dictator);
    tokio::spawn(Server::builder().serve_with_incoming(service, incoming));
    for member in cluster.members() {
        member.set_flag("--algorithm-endpoint", format!("http://{address}"));
    }
    let network = Network::start(&cluster).await;
    cluster.member(1).decide_many("old/", 10).await;

    network.partition(&[3], &[1, 2]);
    let retire = async |id| {
        cluster.member(id).stub().retire_prefix(RetirePrefixRequest { prefix: "old/".into() }).await
    };
    assert_no_answer(retire(1)).await;
    // Nor does a repeat return, once the majority is known to have the retirement.
    for id in [1, 2] {
        cluster.member(id).wait_metric("yolmt_retired_prefixes", |count| count == 1.0).await;
        assert_no_answer(retire(id)).await;
    }

    network.heal();
    cluster.member(1).retire("old/").await;
    network.partition(&[3], &[1, 2]);
    for index in 0..10 {
        let late = proposal(&format!("old/late/{index}"), "value");
        let refusal = cluster.member(3).stub().propose(late).await.unwrap_err();
        assert_eq!(refusal.code(), Code::FailedPrecondition);
    }
}
