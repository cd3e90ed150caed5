//! Members whose algorithm runs in another process, which may be late, hung, dead or wrong.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use nix::sys::signal::Signal;
use tonic::transport::{Channel, Server, server::TcpIncoming};
use tonic::{Request, Response, Status};
use yolmt_proto::v1::algorithm_service_client::AlgorithmServiceClient;
use yolmt_proto::v1::algorithm_service_server::{AlgorithmService, AlgorithmServiceServer};
use yolmt_proto::v1::{
    DescribeRequest, DescribeResponse, ProposeRequest, StepInput, StepRequest, StepResponse,
    step_input,
};
use yolmt_tests::{
    Cli, Cluster, Member, Process, Workload, assert_mentions, assert_no_answer, channel,
    eventually, proposal,
};

/// A cluster that is not started. Member 1 expects its algorithm on a Unix socket, the others on
/// a TCP port each.
fn remote_cluster(size: u32) -> Cluster {
    let cluster = Cluster::builder(size).flag("--algorithm-timeout", "120s").build();
    for member in cluster.members() {
        let url = match member.id() {
            1 => format!("unix://{}", cluster.scratch().join("algorithm.sock").display()),
            _ => format!("http://{}", cluster.host().address()),
        };
        member.set_flag("--algorithm-endpoint", url);
    }
    cluster
}

async fn serve_at(address: &str, name: &str) -> Process {
    let server = Cli::new(["algorithm", "serve", name, "--listen", address]).spawn();
    eventually("the algorithm to listen", async || server.stderr().contains("serving")).await;
    server
}

async fn serve_for(member: &Member, name: &str) -> Process {
    serve_at(&member.flag("--algorithm-endpoint"), name).await
}

async fn start_with_algorithms(cluster: &Cluster, name: &str) -> Vec<Process> {
    let mut servers = Vec::new();
    for member in cluster.members() {
        servers.push(serve_for(member, name).await);
    }
    cluster.start_all().await;
    servers
}

/// Waits until `member` is not ready, says that its algorithm is down, and is suspected.
async fn wait_silent(member: &Member, witness: &Member) {
    member.wait_metric("yolmt_algorithm_up", |up| up == 0.0).await;
    eventually("the member not to be ready", async || !member.is_ready().await).await;
    let suspected = format!("yolmt_peer_suspected{{peer=\"{}\"}}", member.id());
    witness.wait_metric(&suspected, |suspected| suspected == 1.0).await;
}

/// Which steps one member's server fails.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    All,
    /// Those of the test's instances, and not the member's trial step.
    Real,
    /// Those that start with any other value, as an algorithm does that checks its values' form.
    Foreign,
}

/// Passes calls on to a real algorithm, and spoils those that propose certain values.
#[derive(Clone)]
struct Saboteur {
    real: AlgorithmServiceClient<Channel>,
    mended: Arc<AtomicBool>,
    fault: Arc<Mutex<Option<Fault>>>,
    version: u32,
}

impl Saboteur {
    /// Returns it with its URL and the process behind it.
    async fn start(cluster: &Cluster, version: u32) -> (Self, String, Process) {
        let (front, back) = (cluster.host().address(), cluster.host().address().to_string());
        let process = serve_at(&back, "indulgent").await;
        let real = AlgorithmServiceClient::new(channel(&back));
        let saboteur = Self { real, mended: Arc::default(), fault: Arc::default(), version };
        let incoming = TcpIncoming::bind(front).unwrap().with_nodelay(Some(true));
        let service = AlgorithmServiceServer::new(saboteur.clone());
        tokio::spawn(Server::builder().serve_with_incoming(service, incoming));
        (saboteur, format!("http://{front}"), process)
    }
}

#[tonic::async_trait]
impl AlgorithmService for Saboteur {
    async fn describe(
        &self,
        request: Request<DescribeRequest>,
    ) -> Result<Response<DescribeResponse>, Status> {
        let real = self.real.clone().describe(request.into_inner()).await?.into_inner();
        Ok(Response::new(DescribeResponse { version: self.version, ..real }))
    }

    async fn step(&self, request: Request<StepRequest>) -> Result<Response<StepResponse>, Status> {
        let request = request.into_inner();
        let is_real = |input: &StepInput| !matches!(&input.from, Some(step_input::From::Proposal(value)) if !value.starts_with(b"real"));
        let fault = *self.fault.lock().unwrap();
        if fault.is_some_and(|fault| match fault {
            Fault::All => true,
            Fault::Real => request.inputs.iter().any(is_real),
            Fault::Foreign => !request.inputs.iter().all(is_real),
        }) {
            return Err(Status::internal("out of order"));
        }
        let mut outputs = self.real.clone().step(request.clone()).await?.into_inner().outputs;
        for (index, input) in request.inputs.iter().enumerate().rev() {
            let Some(step_input::From::Proposal(value)) = &input.from else { continue };
            // A spoilt output also decides a value that nobody proposed, which shows if it is used.
            let forged = Some("forged".into());
            match &value[..] {
                _ if self.mended.load(SeqCst) => {}
                b"raise" => return Err(Status::internal("choked on a-users-secret")),
                b"hang" => std::future::pending().await,
                b"count" => {
                    outputs[index].decision = forged;
                    outputs.push(Default::default());
                }
                b"recipient" => {
                    outputs[index].decision = forged;
                    outputs[index].sends.push(Default::default());
                }
                b"size" => {
                    outputs[index].decision = forged;
                    outputs[index].state = vec![0; (16 << 20) + 1].into();
                }
                _ => {}
            }
        }
        Ok(Response::new(StepResponse { outputs }))
    }
}

async fn sabotaged_cluster(size: u32, timeout: &str) -> (Cluster, Saboteur, Process) {
    let cluster = Cluster::builder(size).flag("--algorithm-timeout", timeout).build();
    let (saboteur, url, process) = Saboteur::start(&cluster, 1).await;
    cluster.members().iter().for_each(|member| member.set_flag("--algorithm-endpoint", &url));
    cluster.start_all().await;
    (cluster, saboteur, process)
}

#[tokio::test]
async fn members_wait_for_an_algorithm_that_starts_late() {
    let cluster = remote_cluster(3);
    cluster.members().iter().for_each(Member::start);
    for member in cluster.members() {
        member.wait_log("cannot connect to the algorithm").await;
        member.wait_alive().await;
        assert!(!member.is_ready().await);
        assert_eq!(member.metric("yolmt_algorithm_up").await, 0.0);
    }
    let _servers = start_with_algorithms(&cluster, "chandra-toueg").await;
    let decided = cluster.member(1).decide_many("late/", 50).await;
    assert_eq!(cluster.settled_decisions("late/").await, decided);

    let large = vec![7; 1 << 20];
    assert!(cluster.member(2).propose("large", &large).await == large);
}

#[tokio::test]
async fn a_member_is_silent_while_its_algorithm_is_hung_or_dead_and_then_carries_on() {
    let cluster = remote_cluster(3);
    cluster.member(2).set_flag("--algorithm-timeout", "2s");
    let servers = start_with_algorithms(&cluster, "indulgent").await;
    let workload = Workload::start(&cluster);
    workload.progress(&[1, 2, 3]).await;

    servers[1].signal(Signal::SIGSTOP);
    wait_silent(cluster.member(2), cluster.member(3)).await;
    workload.progress(&[1, 3]).await;
    servers[1].signal(Signal::SIGCONT);
    cluster.wait_ready().await;

    servers[0].kill();
    wait_silent(cluster.member(1), cluster.member(3)).await;
    workload.progress(&[2, 3]).await;

    // With every algorithm dead, what was under way can only go on from the members' own state.
    servers.iter().for_each(Process::kill);
    let _servers = start_with_algorithms(&cluster, "indulgent").await;
    workload.finish().await;
}

#[tokio::test]
async fn a_malformed_reply_is_logged_and_counted_but_never_stored() {
    for (fault, cause) in [
        ("count", "2 outputs for 1 inputs"),
        ("recipient", "it sends to process 0"),
        ("size", "the limit is 16777216"),
    ] {
        // Nothing hangs here, and a large reply must not pass for a hang on a busy machine.
        let (cluster, saboteur, _real) = sabotaged_cluster(1, "120s").await;
        let member = cluster.member(1);
        assert_eq!(member.propose_detached("bad", fault).await, None);
        assert_mentions(&member.wait_log(cause).await, &["malformed", "\"bad\""]);
        member.decide_many("good/", 20).await;
        assert!(member.metric(r#"yolmt_algorithm_failures_total{kind="malformed"}"#).await >= 1.0);
        assert_eq!(member.metric(r#"yolmt_algorithm_failures_total{kind="failed"}"#).await, 0.0);

        member.kill();
        saboteur.mended.store(true, SeqCst);
        member.start();
        assert_eq!(member.await_decision("bad").await, fault);
    }
}

/// Hides `poison` in a batch. The rest is decided, and so is the poison once the fault is mended.
async fn survive(poison: &str, timeout: &str, logged: &str) {
    let (cluster, saboteur, _real) = sabotaged_cluster(3, timeout).await;
    let good = (0..40).map(|index| proposal(&format!("good/{index}"), format!("value {index}")));
    let mut proposals: Vec<_> = good.collect();
    proposals.insert(20, ProposeRequest { detach: true, ..proposal("bad", poison) });
    assert_eq!(cluster.member(1).propose_batch(proposals).await.len(), 40);
    for member in cluster.members() {
        assert_mentions(&member.wait_log("instance=\"bad\"").await, &[logged]);
        assert!(member.metric(r#"yolmt_algorithm_failures_total{kind="failed"}"#).await >= 1.0);
    }
    for member in cluster.members() {
        member.decide_many(&format!("after/{}/", member.id()), 20).await;
        member.wait_ready().await;
        assert!(!member.log().contains("a-users-secret"));
        assert!(member.decisions("bad").await.is_empty());
    }
    saboteur.mended.store(true, SeqCst);
    assert_eq!(cluster.member(2).await_decision("bad").await, poison);
}

#[tokio::test]
async fn an_instance_that_makes_the_algorithm_raise_does_not_stop_the_others() {
    survive("raise", "120s", "status Internal").await;
}

#[tokio::test]
async fn an_instance_that_makes_the_algorithm_hang_does_not_stop_the_others() {
    survive("hang", "2s", "did not answer in time").await;
}

/// Member 3's server still answers `Describe`. Every name is decided, wherever it is proposed.
async fn decide_without_member_3(fault: Fault) -> (Cluster, Saboteur, Process) {
    let cluster = Cluster::builder(3).build();
    let (saboteur, url, process) = Saboteur::start(&cluster, 1).await;
    cluster.member(3).set_flag("--algorithm-endpoint", &url);
    cluster.start_all().await;
    *saboteur.fault.lock().unwrap() = Some(fault);
    let origins = if fault == Fault::All { 2 } else { 3 };
    for index in 0..15 {
        let member = cluster.member(1 + index % origins);
        assert_eq!(member.propose(&format!("one by one/{index}"), "real").await, "real");
    }
    assert!(cluster.member(3).metric("yolmt_algorithm_failures_total").await > 0.0);
    (cluster, saboteur, process)
}

#[tokio::test]
async fn a_member_whose_algorithm_fails_every_step_says_so_and_stops_nobody() {
    let (cluster, saboteur, _real) = decide_without_member_3(Fault::All).await;
    wait_silent(cluster.member(3), cluster.member(1)).await;
    cluster.member(3).wait_log("fails even a trial step").await;
    *saboteur.fault.lock().unwrap() = None;
    cluster.wait_ready().await;
    cluster.member(1).kill();
    cluster.member(3).decide_many("mended/", 10).await;
}

#[tokio::test]
async fn a_member_whose_algorithm_fails_only_some_steps_stops_nobody() {
    let (cluster, _saboteur, _real) = decide_without_member_3(Fault::Real).await;
    assert_eq!(cluster.member(3).metric("yolmt_algorithm_up").await, 1.0);
}

#[tokio::test]
async fn an_algorithm_that_refuses_some_values_is_not_taken_for_a_broken_one() {
    let (cluster, saboteur, _real) = sabotaged_cluster(1, "5s").await;
    *saboteur.fault.lock().unwrap() = Some(Fault::Foreign);
    let member = cluster.member(1);
    // First with no decision to try the algorithm on, then with one, then after a restart.
    for life in 0..3 {
        let failures = member.metric("yolmt_algorithm_failures_total").await;
        member.propose_detached(&format!("malformed/{life}"), "foreign").await;
        member.wait_metric("yolmt_algorithm_failures_total", |count| count > failures + 1.0).await;
        assert_eq!(member.propose(&format!("well formed/{life}"), "real").await, "real");
        member.wait_metric("yolmt_algorithm_up", |up| up == 1.0).await;
        assert!(!member.log().contains("falling silent"));
        if life == 1 {
            member.restart();
            member.wait_ready().await;
        }
    }
}

#[tokio::test]
async fn a_member_that_missed_a_change_of_algorithm_returns_with_the_new_one() {
    let cluster = Cluster::start(3).await;
    let [one, two, three] = [1, 2, 3].map(|id| cluster.member(id));
    one.kill();
    two.kill();
    for name in ["decided since", "known to nobody else"] {
        assert_eq!(three.propose_detached(name, "three").await, None);
    }
    three.kill();
    cluster.members().iter().for_each(|member| member.set_flag("--algorithm", "chandra-toueg"));
    one.start();
    two.start();
    assert_eq!(one.propose("decided since", "one").await, "one");

    cluster.start_all().await;
    let decided = cluster.settled_decisions("").await;
    assert_eq!(decided.into_values().collect::<Vec<_>>(), ["one", "three"]);
    one.kill();
    three.restart();
    three.decide_many("with its vote/", 10).await;
}

#[tokio::test]
async fn members_whose_algorithms_differ_in_name_or_version_refuse_each_other() {
    // A built-in algorithm is the same one, whether it runs in the member or beside it.
    let cluster = Cluster::builder(3).build();
    let (_, same, _real) = Saboteur::start(&cluster, 1).await;
    let odd_one = cluster.member(3);
    odd_one.set_flag("--algorithm-endpoint", &same);
    cluster.start_all().await;
    let decided = odd_one.decide_many("before/", 10).await;
    assert_eq!(cluster.settled_decisions("before/").await, decided);

    let (_, newer, _real) = Saboteur::start(&cluster, 2).await;
    let other = format!("http://{}", cluster.host().address());
    let _other = serve_at(&other, "chandra-toueg").await;
    for (url, difference) in [(newer, "version 2"), (other, "chandra-toueg")] {
        odd_one.set_flag("--algorithm-endpoint", url);
        odd_one.restart();
        assert_mentions(&cluster.member(1).wait_log(difference).await, &["indulgent"]);
        cluster.member(1).wait_metric(r#"yolmt_peer_refused{peer="3"}"#, |is| is == 1.0).await;
        odd_one.wait_metric("yolmt_peer_refused", |peers| peers == 2.0).await;
        assert!(!odd_one.is_ready().await);
        cluster.member(1).propose(difference, "by the others").await;
        assert!(odd_one.decisions(difference).await.is_empty());
    }

    odd_one.set_flag("--algorithm-endpoint", same);
    odd_one.restart();
    assert_eq!(odd_one.await_decision("chandra-toueg").await, "by the others");
}

#[tokio::test]
async fn a_directory_with_open_instances_refuses_another_algorithm() {
    let cluster = remote_cluster(3);
    let servers = start_with_algorithms(&cluster, "indulgent").await;
    let member = cluster.member(1);
    cluster.member(2).kill();
    cluster.member(3).kill();
    assert_eq!(member.propose_detached("open", "kept").await, None);
    member.kill();
    servers[0].kill();

    let other = serve_for(member, "chandra-toueg").await;
    member.start();
    assert_mentions(&member.wait_fatal().await, &["open", "indulgent", "chandra-toueg"]);
    other.kill();

    let _same = serve_for(member, "indulgent").await;
    cluster.start_all().await;
    assert_eq!(cluster.member(2).await_decision("open").await, "kept");
}

#[tokio::test]
async fn an_algorithm_that_is_swapped_under_a_running_member_takes_no_step() {
    let cluster = remote_cluster(1);
    let servers = start_with_algorithms(&cluster, "indulgent").await;
    let member = cluster.member(1);
    member.propose("before", "a").await;
    servers[0].kill();

    // Alone, this algorithm would decide at once.
    let other = serve_for(member, "chandra-toueg").await;
    assert_no_answer(member.stub().propose(proposal("during", "b"))).await;
    assert_mentions(&member.wait_log("chandra-toueg").await, &["indulgent"]);
    assert!(!member.is_ready().await);
    assert!(member.decisions("during").await.is_empty());
    other.kill();

    let _same = serve_for(member, "indulgent").await;
    assert_eq!(member.propose("during", "b").await, "b");
}
