//! `yolmt inspect`, and the debug log that follows an instance.

use std::convert::Infallible;
use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll};

use serde_json::{Value, json};
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service};
use tonic::server::NamedService;
use tonic::transport::{Channel, Server, server::TcpIncoming};
use tonic::{Request, Response, Status};
use yolmt_proto::v1::algorithm_service_server::{AlgorithmService, AlgorithmServiceServer};
use yolmt_proto::v1::algorithm_text_service_server::{
    AlgorithmTextService, AlgorithmTextServiceServer,
};
use yolmt_proto::v1::key_service_client::KeyServiceClient;
use yolmt_proto::v1::lock_service_client::LockServiceClient;
use yolmt_proto::v1::log_service_client::LogServiceClient;
use yolmt_proto::v1::*;
use yolmt_tests::{Cli, Cluster, Member, assert_mentions, eventually};

async fn text(cli: Cli) -> String {
    cli.arg("--timeout=60s").run().await.expect_code(0).stdout
}

async fn json(cli: Cli) -> Value {
    text(cli.arg("--json")).await.parse().unwrap()
}

/// Runs `inspect --json` with `args` until its report satisfies `holds`.
async fn report_where(cluster: &Cluster, args: &[&str], holds: impl Fn(&Value) -> bool) -> Value {
    eventually("the report", async || {
        let output = cluster.cli(["inspect", "--json"].iter().chain(args)).run().await;
        let report = output.stdout.parse().unwrap_or(Value::String(output.stderr));
        if holds(&report) { Ok(report) } else { Err(report) }
    })
    .await
}

/// The first instance of the first member in the report on a name.
fn first(report: &Value) -> &Value {
    &report["members"][0]["instances"][0]
}

fn each(list: &Value, field: &str) -> Value {
    list.as_array().into_iter().flatten().map(|item| item[field].clone()).collect()
}

/// Writes to a key, a lock and a log, until the member gives up for lack of a majority.
async fn fail_to_write(member: &Member) {
    let put = PutKeyRequest { key: "config".into(), value: "new".into(), ..Default::default() };
    let (lock, holder) = ("billing".into(), "worker".into());
    let acquire = AcquireLockRequest { lock, holder, ttl_ms: 60_000, ..Default::default() };
    let (log, entries) = ("events".into(), vec!["entry".into()]);
    let append = AppendLogRequest { log, entries, ..Default::default() };
    tokio::join!(
        async { KeyServiceClient::new(member.channel()).put_key(put).await.unwrap_err() },
        async { LockServiceClient::new(member.channel()).acquire_lock(acquire).await.unwrap_err() },
        async { LogServiceClient::new(member.channel()).append_log(append).await.unwrap_err() },
    );
}

#[tokio::test]
async fn a_minority_shows_what_is_open_decided_retired_and_unknown() {
    let cluster = Cluster::start(4).await;
    let member = cluster.member(1);
    text(member.cli(["key", "put", "config", "old"])).await;
    text(member.cli(["key", "put", "both", "of the key"])).await;
    member.propose("both", "of the decision").await;
    member.retire("gone/").await;
    report_where(&cluster, &[], |it| each(&it["members"], "open_instances") == json!([0, 0, 0, 0]))
        .await;
    assert_mentions(&text(cluster.cli(["inspect"])).await, &["No instance is open"]);

    cluster.member(3).kill();
    cluster.member(4).kill();
    let odd = "stuck\x1b[2J";
    member.propose_detached(odd, "alice").await;
    report_where(&cluster, &[], |it| each(&it["members"], "open_instances") == json!([1, 1])).await;
    let oldest = eventually("a version of each kind to be open on both members", async || {
        fail_to_write(member).await;
        let oldest = json(cluster.cli(["inspect"])).await;
        let is_on_both = each(&oldest["members"], "open_instances") == json!([4, 4]);
        if is_on_both { Ok(oldest) } else { Err(oldest) }
    })
    .await;
    assert_eq!(oldest["instances"][0]["name"], odd);
    assert_eq!(each(&oldest["instances"][0]["members"], "id"), json!([1, 2]));
    let table = text(cluster.cli(["inspect"])).await;
    let versions = ["key, version ", "lock, version 1", "log, version 1"];
    assert_mentions(&table, &versions);
    assert_mentions(
        &table,
        &["stuck\\u{1b}[2J", "1,2", "reach a majority", "members that are not shown: 3,4"],
    );
    let cut = text(cluster.cli(["inspect", "--limit", "1"])).await;
    assert_mentions(&cut, &["stuck", "the oldest 1 of at least 4"]);
    let under = json(cluster.cli(["inspect", "--prefix", "bill"])).await;
    assert_eq!(each(&under["instances"], "name"), json!(["billing"]));

    let has_voted = |it: &Value| first(it)["peers"][2]["unacknowledged_count"].as_u64() > Some(0);
    let is_settled = |it: &Value| {
        has_voted(it)
            && first(it)["suspects"].to_string().ends_with("3,4]")
            && each(&first(it)["peers"], "started") == json!([true, false, false])
    };
    let report = report_where(&cluster, &[odd], is_settled).await;
    let open = first(&report);
    assert_eq!((&open["phase"], &open["value"]), (&json!("open"), &json!("alice")));
    assert!(open["age_ms"].as_u64() > Some(0) && open["round"].as_u64() > Some(0), "{open}");
    assert_eq!((&open["restored"], &open["last_failure"]), (&json!(false), &Value::Null));
    assert_mentions(open["peers"][2]["unacknowledged"][0]["text"].as_str().unwrap(), &["Vote("]);
    let page = text(cluster.cli(["inspect", odd])).await;
    assert_mentions(&page, &["member 1 at", "member 2 at", r#"estimate "alice""#, "Vote(round"]);
    assert!(!(page + &table).contains('\x1b'));

    for (name, parts) in [
        ("config", &["open key, version ", r#"revision 2, value "new""#][..]),
        ("billing", &["open lock, version 1", r#"held by "worker""#]),
        ("events", &["open log, version 1", "next offset 1"]),
        ("both", &["decided\n", "of the decision", "decided key, version ", "of the key"]),
        ("gone/1", &["retired, under the prefix gone/"]),
        ("never", &[": unknown\n"]),
    ] {
        assert_mentions(&text(cluster.cli(["inspect", name])).await, parts);
    }
    assert_mentions(&cluster.cli(["inspect", ""]).run().await.expect_code(2).stderr, &["0 bytes"]);

    member.restart();
    report_where(&cluster, &[odd], |it| first(it)["restored"] == true).await;
    assert_mentions(&text(member.cli(["inspect", odd])).await, &["over "]);
    assert_mentions(
        &text(member.cli(["inspect", "both"])).await,
        &["of the decision", "of the key"],
    );
    cluster.member(3).start();
    report_where(&cluster, &[odd], |it| first(it)["phase"] == "decided").await;
}

#[tokio::test]
async fn only_admins_see_values_and_a_prefix_hides_other_names() {
    let cluster = Cluster::builder(2).build();
    let roles = "token admin root-token\ntoken propose writer-token\n\
        token admin team-token prefix=a/\ntoken read team-token prefix=b/\n";
    let path = cluster.scratch().join("auth");
    fs::write(&path, roles).unwrap();
    cluster.members().iter().for_each(|member| member.set_flag("--auth-file", &path));
    cluster.start_all().await;
    let by = |who: &str, args: &[&str]| {
        cluster.member(1).cli(args).env("YOLMT_TOKEN", format!("{who}-token"))
    };
    text(by("root", &["propose", "b/decided", "secret"])).await;
    text(by("root", &["key", "put", "b/key", "secret"])).await;
    cluster.member(2).kill();
    for name in ["a/1", "b/1", "c/1"] {
        text(by("root", &["propose", name, "secret", "--detach"])).await;
    }

    for (who, names) in [("writer", json!(["a/1", "b/1", "c/1"])), ("team", json!(["a/1", "b/1"]))]
    {
        let oldest = json(by(who, &["inspect"])).await;
        assert_eq!(each(&oldest["instances"], "name"), names);
        assert_eq!(oldest["members"][0]["open_instances"], names.as_array().unwrap().len());
        assert!(!oldest.to_string().contains("secret"), "{oldest}");
    }
    for name in ["a/1", "b/1", "b/decided", "b/key"] {
        for (who, is_admin) in [("root", true), ("writer", false), ("team", name == "a/1")] {
            let report = json(by(who, &["inspect", name])).await;
            assert_eq!(report.to_string().contains("secret"), is_admin, "{who}: {report}");
            assert_eq!(
                first(&report)["state"]["text"].is_string(),
                is_admin && name.ends_with('1')
            );
        }
    }
    let hidden = text(by("writer", &["inspect", "a/1"])).await;
    assert_mentions(&hidden, &["round", " bytes", "only to the admin role"]);
    for args in [&["inspect", "c/1"][..], &["inspect", "--prefix", "c/"]] {
        assert_mentions(
            &by("team", args).run().await.expect_code(1).stderr,
            &["limited to a prefix"],
        );
    }
    assert_mentions(&by("nobody", &["inspect"]).run().await.expect_code(1).stderr, &["token"]);
}

/// An algorithm for one process that never decides. Its state is its input.
#[derive(Clone, Default)]
struct Undecided {
    is_mended: Arc<AtomicBool>,
}

#[tonic::async_trait]
impl AlgorithmService for Undecided {
    async fn describe(
        &self,
        _: Request<DescribeRequest>,
    ) -> Result<Response<DescribeResponse>, Status> {
        Ok(Response::new(DescribeResponse { name: "undecided".into(), version: 1, max_faulty: 0 }))
    }

    async fn step(&self, request: Request<StepRequest>) -> Result<Response<StepResponse>, Status> {
        let mut outputs = Vec::new();
        for input in request.into_inner().inputs {
            let (step_input::From::Proposal(state) | step_input::From::State(state)) =
                input.from.unwrap();
            match &state[..] {
                b"raise" if !self.is_mended.load(SeqCst) => return Err(Status::internal("secret")),
                b"hang" => std::future::pending().await,
                _ => outputs.push(StepOutput { state, round: 7, ..StepOutput::default() }),
            }
        }
        Ok(Response::new(StepResponse { outputs }))
    }
}

#[tonic::async_trait]
impl AlgorithmTextService for Undecided {
    async fn to_text(&self, _: Request<ToTextRequest>) -> Result<Response<ToTextResponse>, Status> {
        if !self.is_mended.load(SeqCst) {
            std::future::pending::<()>().await;
        }
        Ok(Response::new(ToTextResponse { texts: vec!["waits\nfor ever".into()] }))
    }
}

async fn undecided_cluster(has_texts: bool) -> (Cluster, Undecided) {
    let cluster = Cluster::builder(1).flag("--algorithm-timeout", "1h").build();
    let (algorithm, address) = (Undecided::default(), cluster.host().address());
    let server = Server::builder()
        .add_service(AlgorithmServiceServer::new(algorithm.clone()))
        .add_optional_service(
            has_texts.then(|| AlgorithmTextServiceServer::new(algorithm.clone())),
        );
    tokio::spawn(server.serve_with_incoming(TcpIncoming::bind(address).unwrap()));
    cluster.member(1).set_flag("--algorithm-endpoint", format!("http://{address}"));
    cluster.start_all().await;
    (cluster, algorithm)
}

#[tokio::test]
async fn the_last_failure_is_shown_and_a_server_without_texts_leaves_sizes() {
    let (cluster, algorithm) = undecided_cluster(false).await;
    cluster.member(1).propose_detached("job", "raise").await;
    let has_failed_twice = |it: &Value| first(it)["last_failure"]["count"].as_u64() > Some(1);
    let report = report_where(&cluster, &["job"], has_failed_twice).await;
    assert_eq!(first(&report)["last_failure"]["persists"], true);
    let page = text(cluster.cli(["inspect", "job"])).await;
    assert_mentions(&page, &["the algorithm failed: status Internal", "tried again", "none yet"]);
    assert!(!page.contains("secret"));
    let table = text(cluster.cli(["inspect"])).await;
    assert!(
        table.split_whitespace().rev().take(5).eq(["job", "decision", "1", "1", "1"]),
        "{table}"
    );

    algorithm.is_mended.store(true, SeqCst);
    report_where(&cluster, &["job"], |it| {
        first(it)["round"] == 7 && it["problems"].to_string().contains("gives no text")
    })
    .await;
    let page = text(cluster.cli(["inspect", "job"])).await;
    assert_mentions(&page, &["status Internal", "a later step succeeded", "5 bytes"]);
}

#[tokio::test]
async fn an_algorithm_that_hangs_does_not_hang_the_command() {
    let (cluster, algorithm) = undecided_cluster(true).await;
    cluster.member(1).propose_detached("job", "value").await;
    let report = report_where(&cluster, &["job"], |it| first(it)["round"] == 7).await;
    assert_eq!(first(&report)["state"], json!({"size_bytes": 5, "text": null}));
    assert_mentions(&report["problems"].to_string(), &["did not answer within 2s"]);

    algorithm.is_mended.store(true, SeqCst);
    report_where(&cluster, &["job"], |it| first(it)["state"]["text"] == "waits\\nfor ever").await;
    let _proposer = cluster.cli(["propose", "hung", "hang"]).spawn();
    report_where(&cluster, &["hung"], |it| first(it)["stepping"] == true).await;
}

/// Offers only the service that the first release has, and passes its calls on to a member.
#[derive(Clone)]
struct FirstRelease(Channel);

impl NamedService for FirstRelease {
    const NAME: &str = "yolmt.v1.ConsensusService";
}

impl Service<http::Request<Body>> for FirstRelease {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.0.poll_ready(context).map_err(|error| panic!("{error}"))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let response = self.0.call(request);
        Box::pin(async { Ok(response.await.unwrap()) })
    }
}

#[tokio::test]
async fn a_member_without_the_call_is_named() {
    let cluster = Cluster::start(2).await;
    let old = cluster.host().address();
    let incoming = TcpIncoming::bind(old).unwrap();
    let service = FirstRelease(cluster.member(2).channel());
    tokio::spawn(Server::builder().add_service(service).serve_with_incoming(incoming));
    let cause = format!("{old}: member 2 runs a release that cannot be inspected");
    let both = format!("{},{old}", cluster.member(1).client_address());
    let page = text(Cli::new(["inspect", "a", "--endpoints", &both])).await;
    assert_mentions(&page, &["member 1 at", &cause]);
    let alone = Cli::new(["inspect", "--timeout=60s", "--endpoints", &old.to_string()]);
    assert_mentions(&alone.run().await.expect_code(1).stderr, &[&cause]);
}

#[tokio::test]
async fn the_debug_log_follows_an_instance_without_its_value() {
    let cluster = Cluster::builder(2).build();
    let (verbose, quiet) = (cluster.member(1), cluster.member(2));
    verbose.set_flag("--log-level", "debug");
    cluster.start_all().await;
    quiet.pause();
    verbose.propose_detached("job\n1", "secret").await;
    verbose.wait_log("synced its state").await;
    quiet.resume();
    verbose.await_decision("job\n1").await;
    text(verbose.cli(["key", "put", "config", "secret"])).await;
    verbose.wait_log(r#"instance=version 1 of key "config""#).await;

    let log = verbose.log();
    let lines: Vec<_> = log.lines().filter(|line| line.contains(r#"instance="job\n1""#)).collect();
    assert_mentions(lines[0], &["DEBUG", "opened", "origin=1"]);
    assert_mentions(lines[1], &["took a step", "round=1", "sent_to=", "suspects="]);
    let last = lines.last().unwrap();
    assert!(last.contains("decided") || last.contains("learned the decision"), "{log}");
    assert!(!log.contains("secret"), "{log}");
    assert!(!quiet.log().contains("instance="), "{}", quiet.log());

    quiet.kill();
    verbose.propose_detached("given-up", "secret").await;
    verbose.restart();
    verbose.wait_log(r#"loaded from the disk instance="given-up""#).await;
    let _retirement = verbose.cli(["retire", "given", "-y", "--timeout=10m"]).spawn();
    verbose.wait_log(r#"closed by a retirement instance="given-up""#).await;
}
