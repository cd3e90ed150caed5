//! `yolmt algorithm serve` and `yolmt algorithm check`. The Python package's tests run the checker
//! on algorithms with planted faults.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;
use yolmt_tests::{Cli, Host, Process, assert_mentions, channel, eventually};

const SERVICE: &str = "yolmt.v1.AlgorithmService";

async fn serve(name: &str, address: &str) -> Process {
    let server = Cli::new(["algorithm", "serve", name, "--listen", address]).spawn();
    eventually("the algorithm to listen", async || server.stderr().contains("serving")).await;
    server
}

#[tokio::test]
async fn serve_offers_health_and_reflection_and_exits_cleanly_with_a_call_open() {
    let host = Host::reserve();
    let address = host.address().to_string();
    let server = serve("indulgent", &address).await;

    let request = HealthCheckRequest { service: SERVICE.into() };
    let mut watch = HealthClient::new(channel(&address)).watch(request).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::Serving);

    let message_request = Some(MessageRequest::ListServices(String::new()));
    let requests = tokio_stream::once(ServerReflectionRequest { host: "".into(), message_request });
    let mut reflection = ServerReflectionClient::new(channel(&address));
    let mut replies = reflection.server_reflection_info(requests).await.unwrap().into_inner();
    let reply = replies.message().await.unwrap().unwrap().message_response;
    let Some(MessageResponse::ListServicesResponse(list)) = reply else { panic!("{reply:?}") };
    assert!(list.service.iter().any(|service| service.name == SERVICE));

    let second = Cli::new(["algorithm", "serve", "indulgent", "--listen", &address]).run().await;
    assert_mentions(&second.expect_code(1).stderr, &[&address, "in use"]);

    server.signal(Signal::SIGTERM);
    assert_eq!(server.wait_exit().await.code(), Some(0));
}

#[tokio::test]
async fn check_gives_one_report_for_an_algorithm_by_name_and_by_url() {
    for name in ["indulgent", "chandra-toueg"] {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("socket");
        let url = format!("unix://{}", socket.display());
        let server = serve(name, &url).await;
        let check = async |what| {
            let command = Cli::new(["algorithm", "check", what, "--runs", "100", "--seed", "7"]);
            command.run().await.expect_code(0).stdout
        };
        let report = check(name).await;
        assert_mentions(&report, &[name, "evidence, not proof"]);
        assert_eq!(check(&url).await, report);

        server.signal(Signal::SIGINT);
        assert_eq!(server.wait_exit().await.code(), Some(0));
        assert!(!socket.exists());
    }
}

#[tokio::test]
async fn check_keeps_to_the_sizes_and_the_time_that_it_is_given() {
    let check = async |options: &str| {
        let words = ["algorithm", "check", "Indulgent"].into_iter().chain(options.split(' '));
        Cli::new(words).run().await.expect_code(0).stdout
    };
    assert_mentions(&check("--size 9,2 --runs 20 --time 1h").await, &["20 runs with 2 and 9 proc"]);
    assert!(!check("--time 0s").await.contains(" 0 runs"));

    // The default effort would end within a moment with this size, and these runs never.
    for options in ["--size 1 --time 1s", "--size 1 --time 1s --runs 1000000000000"] {
        let started = Instant::now();
        assert_mentions(&check(options).await, &["runs with 1 process "]);
        assert!(started.elapsed() >= Duration::from_secs(1));
    }
}

#[tokio::test]
async fn check_exits_with_2_when_it_cannot_check() {
    let host = Host::reserve();
    let nobody = host.address();
    for (args, cause) in [
        (&["paxos"][..], "indulgent, chandra-toueg"),
        (&[&nobody.to_string()], "the scheme is missing"),
        (&[&format!("http://{nobody}")], "cannot connect"),
        (&[&format!("https://{nobody}")], "--ca-file"),
        (&["indulgent", "--runs", "0"], "--runs"),
        (&["indulgent", "--size", "3,10"], "--size"),
        (&["indulgent", "--time", "soon"], "--time"),
        (&["indulgent", "--report", "/dev/null/page"], "cannot write /dev/null/page"),
    ] {
        let output = Cli::new(["algorithm", "check"].iter().chain(args)).run().await.expect_code(2);
        assert_mentions(&output.stderr, &[cause]);
        assert_eq!((output.stdout.as_str(), output.stderr.lines().count()), ("", 1));
    }
}
