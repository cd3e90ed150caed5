//! [`RemoteAlgorithm`] against a real server that misbehaves on certain proposals.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use tempfile::TempDir;
use tokio::{runtime::Runtime, sync::Notify, time::Instant};
use tonic::{Request, Response, Status};
use yolmt_core::{
    ProcessId,
    algorithm::{Envelope, MalformedOutput, Origin, StepFailure, built_in},
    limits::{MAX_STATE_BYTES, MAX_VALUE_BYTES},
};
use yolmt_proto::v1::{self, algorithm_service_server::AlgorithmService, step_input};

use super::*;

const LONG: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Counters {
    calls: AtomicUsize,
    hangs: AtomicUsize,
    largest_request: AtomicUsize,
    die: Notify,
}

struct Misbehaving {
    inner: Service,
    counters: Arc<Counters>,
}

#[tonic::async_trait]
impl AlgorithmService for Misbehaving {
    async fn describe(
        &self,
        request: Request<v1::DescribeRequest>,
    ) -> Result<Response<v1::DescribeResponse>, Status> {
        self.inner.describe(request).await
    }

    async fn step(
        &self,
        request: Request<v1::StepRequest>,
    ) -> Result<Response<v1::StepResponse>, Status> {
        self.counters.calls.fetch_add(1, SeqCst);
        let size = prost::Message::encoded_len(request.get_ref());
        self.counters.largest_request.fetch_max(size, SeqCst);
        let inputs = request.get_ref().inputs.clone();
        let mut reply = self.inner.step(request).await?;
        let outputs = &mut reply.get_mut().outputs;
        for (index, input) in inputs.iter().enumerate().rev() {
            let Some(step_input::From::Proposal(value)) = &input.from else { continue };
            match &value[..] {
                b"raise" => return Err(Status::internal("secret\x1b[2J")),
                b"hang" => {
                    self.counters.hangs.fetch_add(1, SeqCst);
                    std::future::pending().await
                }
                b"die" | b"die too" => {
                    self.counters.die.notify_one();
                    std::future::pending().await
                }
                b"slow" => tokio::time::sleep(Duration::from_millis(400)).await,
                b"no output" => drop(outputs.remove(index)),
                b"stranger" => outputs[index].sends[0].peer = 4,
                b"large" => outputs[index].state = vec![0; MAX_STATE_BYTES + 1].into(),
                b"huge" => outputs[index].state = vec![0; MAX_REPLY_BYTES].into(),
                _ => {}
            }
        }
        Ok(reply)
    }
}

/// A server on a runtime of its own, whose end closes its sockets as a process's death does.
struct Fixture {
    directory: TempDir,
    counters: Arc<Counters>,
    thread: Option<std::thread::JoinHandle<()>>,
}

impl Fixture {
    fn start() -> Self {
        let directory = TempDir::new().unwrap();
        let mut fixture = Self { directory, counters: Arc::default(), thread: None };
        fixture.restart("indulgent");
        fixture
    }

    fn address(&self) -> Address {
        Address::Unix(self.directory.path().join("socket"))
    }

    fn remote(&self, timeout: Duration) -> RemoteAlgorithm {
        RemoteAlgorithm::new(self.address(), timeout, None).unwrap()
    }

    fn kill(&mut self) {
        if let Some(thread) = self.thread.take() {
            self.counters.die.notify_one();
            thread.join().unwrap();
        }
    }

    fn restart(&mut self, name: &str) {
        self.kill();
        self.counters = Arc::default();
        let (counters, address) = (self.counters.clone(), self.address().to_string());
        let service =
            Misbehaving { inner: Service(built_in(name).unwrap()), counters: counters.clone() };
        let (bound, listening) = std::sync::mpsc::channel();
        self.thread = Some(std::thread::spawn(move || {
            Runtime::new().unwrap().block_on(async {
                let listener = Listener::bind(&address).await.unwrap();
                bound.send(()).unwrap();
                tokio::spawn(serve(service, listener, std::future::pending()));
                counters.die.notified().await;
            });
        }));
        listening.recv().unwrap();
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        self.kill();
    }
}

fn proposal(value: impl Into<Bytes>) -> StepInput {
    StepInput {
        process_count: 3,
        process: ProcessId(1),
        from: Origin::Proposal(value.into()),
        received: None,
        suspects: [ProcessId(3)].into_iter().collect(),
    }
}

/// 200 harmless inputs, with `bad` ones among them.
fn crowd(bad: &[&'static str]) -> Vec<StepInput> {
    let mut inputs: Vec<_> = (0..200).map(|number| proposal(number.to_string())).collect();
    for (number, value) in (1..).zip(bad) {
        inputs.insert(number * 37, proposal(*value));
    }
    inputs
}

/// Checks that every output is the built-in algorithm's, and returns the failures.
fn failures(inputs: &[StepInput], results: Vec<StepResult>) -> Vec<StepFailure> {
    assert_eq!(inputs.len(), results.len());
    for (input, result) in inputs.iter().zip(&results).filter(|(_, result)| result.is_ok()) {
        assert!(*result == built_in("indulgent").unwrap().step(input));
    }
    results.into_iter().filter_map(Result::err).collect()
}

fn failed(text: &str) -> StepFailure {
    StepFailure::Failed(text.to_owned())
}

#[tokio::test]
async fn steps_over_tcp_equal_those_in_process() {
    let algorithm = built_in("indulgent").unwrap();
    let listener = Listener::bind("127.0.0.1:0").await.unwrap();
    let remote = RemoteAlgorithm::new(listener.url().parse().unwrap(), LONG, None).unwrap();
    tokio::spawn(serve(Service(algorithm), listener, std::future::pending()));
    assert_eq!(remote.describe(5).await.unwrap(), algorithm.describe(5));

    let vote = algorithm.step(&proposal("")).unwrap().sends.remove(0).payload;
    let second = StepInput { process: ProcessId(2), ..proposal("b") };
    let deciding = StepInput {
        from: Origin::State(algorithm.step(&second).unwrap().state),
        received: Some(Envelope { peer: ProcessId(1), payload: vote }),
        ..second.clone()
    };
    let suspecting = StepInput { suspects: [ProcessId(1)].into_iter().collect(), ..second.clone() };
    let inputs = [deciding, second, suspecting];
    let results = remote.step(&inputs).await.unwrap();
    assert_eq!(results[0].as_ref().unwrap().decision, Some(Bytes::new()));
    assert_eq!(failures(&inputs, results), []);
}

#[tokio::test]
async fn texts_equal_those_in_process_and_a_server_need_not_have_any() {
    let algorithm = built_in("indulgent").unwrap();
    let state = |input: &StepInput| Blob::State(algorithm.step(input).unwrap().state);
    let mut blobs: Vec<_> = [crowd(&[]), crowd(&[])].iter().flatten().map(state).collect();
    blobs.extend((0..4).map(|byte| state(&proposal(vec![byte; MAX_VALUE_BYTES]))));
    blobs.push(Blob::Message(algorithm.step(&proposal("a")).unwrap().sends.remove(0).payload));
    blobs.push(Blob::Message("garbage".into()));
    let expected: Vec<_> = blobs.iter().map(|blob| algorithm.to_text(blob)).collect();
    assert_eq!(expected.iter().flatten().count(), blobs.len() - 1);

    let listener = Listener::bind("127.0.0.1:0").await.unwrap();
    let remote = RemoteAlgorithm::new(listener.url().parse().unwrap(), LONG, None).unwrap();
    tokio::spawn(serve_with_text(Service(algorithm), listener, std::future::pending()));
    assert_eq!(remote.to_text(3, &blobs).await.unwrap(), expected);

    let mut without = Fixture::start();
    let remote = without.remote(LONG);
    assert_eq!(remote.to_text(3, &blobs).await.unwrap(), vec![None; blobs.len()]);
    without.kill();
    remote.to_text(3, &blobs).await.unwrap_err();
}

#[tokio::test]
async fn batches_are_few_and_fit_the_usual_receive_limit() {
    let server = Fixture::start();
    let mut inputs = crowd(&[]);
    inputs.extend((0..7).map(|byte| proposal(vec![byte; MAX_VALUE_BYTES])));
    assert_eq!(failures(&inputs, server.remote(LONG).step(&inputs).await.unwrap()), []);
    assert_eq!(server.counters.calls.load(SeqCst), 3);
    assert!(server.counters.largest_request.load(SeqCst) < 4 << 20);
}

#[tokio::test]
async fn only_the_causes_of_a_malformed_reply_fail() {
    let server = Fixture::start();
    let inputs = crowd(&["no output", "stranger", "large", "huge"]);
    let found = failures(&inputs, server.remote(LONG).step(&inputs).await.unwrap());
    use {MalformedOutput::*, StepFailure::Malformed};
    assert!(
        matches!(
            found[..],
            [
                Malformed(WrongCount { inputs: 1, outputs: 0 }),
                Malformed(UnknownRecipient { recipient: 4, process_count: 3 }),
                Malformed(Oversized { limit: MAX_STATE_BYTES, .. }),
                Malformed(Oversized { limit: MAX_REPLY_BYTES, .. }),
            ]
        ),
        "{found:?}"
    );
}

#[tokio::test]
async fn an_input_that_raises_fails_alone_and_its_text_is_withheld() {
    let server = Fixture::start();
    let (remote, inputs) = (server.remote(LONG), crowd(&["raise"]));
    let withheld = [failed("status Internal; its own log may say more")];
    assert_eq!(failures(&inputs, remote.step(&inputs).await.unwrap()), withheld);
    assert!(server.counters.calls.swap(0, SeqCst) <= 17);

    let shown = [failed(r#"status Internal: "secret\u{1b}[2J""#)];
    assert_eq!(failures(&inputs, remote.showing_error_text().step(&inputs).await.unwrap()), shown);
    assert_eq!(server.counters.calls.load(SeqCst), 2, "a known culprit needs no search");
}

#[tokio::test]
async fn an_input_that_hangs_costs_the_others_one_time_out() {
    let server = Fixture::start();
    let (remote, inputs) = (server.remote(Duration::from_secs(4)), crowd(&["hang"]));
    for _ in 0..3 {
        let found = failures(&inputs, remote.step(&inputs).await.unwrap());
        assert_eq!(found, [failed("it did not answer in time")]);
        assert_eq!(server.counters.hangs.load(SeqCst), 2, "once in its batch and once alone");
    }
}

#[tokio::test]
async fn an_input_that_is_only_slow_is_released() {
    let server = Fixture::start();
    let (remote, inputs) = (server.remote(Duration::from_secs(3)), [proposal("slow")]);
    remote.quarantine().isolate(&inputs[0]);
    assert!(remote.step(&inputs).await.unwrap()[0].is_err());
    let deadline = Instant::now() + LONG;
    while remote.step(&inputs).await.unwrap()[0].is_err() {
        assert!(Instant::now() < deadline);
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[tokio::test]
async fn inputs_that_kill_the_server_are_found_with_one_restart_each() {
    let mut server = Fixture::start();
    let (remote, inputs) = (server.remote(LONG), crowd(&["die", "die too"]));
    for _ in 0..3 {
        let error = remote.step(&inputs).await.unwrap_err();
        assert!(matches!(error, RemoteError::Broken), "{error}");
        server.restart("indulgent");
    }
    let died = failed("its server died on this step");
    assert_eq!(failures(&inputs, remote.step(&inputs).await.unwrap()), [died.clone(), died]);
}

#[tokio::test]
async fn a_server_that_comes_back_as_another_algorithm_takes_no_step() {
    for step_first in [false, true] {
        let mut server = Fixture::start();
        let (remote, inputs) = (server.remote(LONG), crowd(&[]));
        remote.describe(3).await.unwrap();
        if step_first {
            remote.step(&inputs).await.unwrap();
        }
        server.restart("chandra-toueg");
        // The first call may still meet the old connection.
        remote.step(&inputs).await.unwrap_err();
        assert_eq!(remote.describe(3).await.unwrap().name, "chandra-toueg");
        assert_eq!(
            remote.step(&inputs).await.unwrap_err().to_string(),
            "the server now runs chandra-toueg version 1, but it ran indulgent version 1"
        );
        assert_eq!(server.counters.calls.load(SeqCst), 0);

        server.restart("indulgent");
        let _ = remote.describe(3).await;
        assert_eq!(failures(&inputs, remote.step(&inputs).await.unwrap()), []);
    }
}

#[tokio::test]
async fn a_server_that_is_missing_or_mute_is_an_error() {
    let mut server = Fixture::start();
    server.kill();
    let error = server.remote(LONG).describe(3).await.unwrap_err();
    assert!(matches!(error, RemoteError::Unreachable { .. }), "{error}");

    let mute = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = Address::Http(mute.local_addr().unwrap().to_string());
    let remote = RemoteAlgorithm::new(address, Duration::from_millis(500), None).unwrap();
    let error = remote.step(&crowd(&[])).await.unwrap_err();
    assert_eq!(error.to_string(), "the algorithm did not answer within 500ms");
}

#[test]
fn https_never_falls_back_to_plain_text() {
    let remote = RemoteAlgorithm::new("https://localhost:1".parse().unwrap(), LONG, None);
    assert!(matches!(remote, Err(RemoteError::NoTls(_))));
}

#[test]
fn a_description_must_be_plain_and_possible() {
    let check = |name: &str, max_faulty| {
        let reply = v1::DescribeResponse { name: name.to_owned(), version: 1, max_faulty };
        convert::description_from_proto(reply, 3).is_ok()
    };
    assert!(check("hurfin-raynal", 1));
    assert!(!check("", 1) && !check("a\nb", 1) && !check(&"a".repeat(129), 1) && !check("a", 3));
}

#[tokio::test]
async fn binding_leaves_a_live_socket_and_any_other_file_alone() {
    let server = Fixture::start();
    assert!(Listener::bind(&server.address().to_string()).await.is_err());
    let file = server.directory.path().join("file");
    std::fs::write(&file, "kept").unwrap();
    assert!(Listener::bind(&Address::Unix(file.clone()).to_string()).await.is_err());
    assert_eq!(std::fs::read(file).unwrap(), b"kept");
    server.remote(LONG).describe(3).await.unwrap();
}
