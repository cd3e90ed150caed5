//! Keys, locks and logs stay linearizable while members are killed, paused, cut off and wiped.

use std::cell::Cell;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use tokio::time::sleep;
use yolmt_proto::v1::{PutKeyRequest, WriteOutcome};
use yolmt_tests::{
    Cluster, Counter, Fault, FencedCounter, KeyAnswer, KeyCall, KeyModel, LogAnswer, LogCall,
    LogModel, Network, Process, Recorder, Register, RetryingClient, Rounds, SharedLog, Stored,
    eventually, soak, write_options, yolmt,
};

/// Leaves the members some of the machine.
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(20);

/// Runs rounds until `stopping`, and then reads the result from each member.
async fn repeat(
    mut load: impl Rounds,
    cluster: &Cluster,
    count: &Cell<u64>,
    stopping: &Cell<bool>,
) {
    let client = RetryingClient::new(cluster.members()).losing_answers(0.2);
    while !stopping.get() {
        load.round(&client).await;
        count.set(count.get() + 1);
        sleep(PAUSE_BETWEEN_ROUNDS).await;
    }
    for member in cluster.members() {
        load.verify(&RetryingClient::new([member])).await;
    }
}

async fn survives_every_fault(cluster: &Cluster) {
    let network = Network::start(cluster).await;
    let (counts, stopping): ([Cell<u64>; 4], _) = (Default::default(), Cell::new(false));
    // Of two rounds that end after a fault began, the second lies wholly within it.
    let progress = async || {
        let before = counts.clone();
        eventually("two more rounds of each load", async || {
            let done = counts.iter().zip(&before).all(|(now, then)| now.get() >= then.get() + 2);
            done.then_some(()).ok_or((&before, &counts))
        })
        .await;
    };
    let faults = async {
        // The first write moves the cluster to format 2, and so needs word from every member.
        progress().await;
        for _ in 0..if soak() { 20 } else { 1 } {
            for fault in Fault::shuffled() {
                fault.during(cluster, &network, progress()).await;
            }
        }
        stopping.set(true);
    };
    tokio::join!(
        repeat(Register::default(), cluster, &counts[0], &stopping),
        repeat(Counter::default(), cluster, &counts[1], &stopping),
        repeat(SharedLog::default(), cluster, &counts[2], &stopping),
        repeat(FencedCounter::default(), cluster, &counts[3], &stopping),
        faults,
    );
    println!("rounds of the register, counter, log and lock: {:?}", counts.map(Cell::into_inner));
}

async fn with_built_in(size: u32, algorithm: &str) {
    survives_every_fault(&Cluster::builder(size).algorithm(algorithm).build()).await;
}

/// Gives each member an algorithm server of its own.
async fn with_remote(size: u32, server: impl Fn() -> Command) {
    let cluster = Cluster::builder(size).build();
    let mut servers = Vec::new();
    for member in cluster.members() {
        let (address, mut command) = (cluster.host().address().to_string(), server());
        command.args(["--listen", &address]);
        servers.push(Process::spawn(format!("the algorithm of member {}", member.id()), command));
        member.set_flag("--algorithm-endpoint", format!("http://{address}"));
    }
    survives_every_fault(&cluster).await;
}

fn python_example() -> Command {
    let mut command = Command::new(std::env::var_os("YOLMT_PYTHON").expect("run `make soak`"));
    let example = "../client/python/examples/hurfin_raynal.py";
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join(example));
    command
}

#[tokio::test]
async fn three_members_with_indulgent() {
    with_built_in(3, "indulgent").await;
}

#[tokio::test]
async fn five_members_with_chandra_toueg() {
    with_built_in(5, "chandra-toueg").await;
}

#[tokio::test]
async fn three_members_with_a_remote_algorithm() {
    with_remote(3, || {
        let mut command = yolmt();
        command.args(["algorithm", "serve", "indulgent"]);
        command
    })
    .await;
}

#[tokio::test]
#[ignore = "run by `make soak`"]
async fn five_members_with_indulgent() {
    with_built_in(5, "indulgent").await;
}

#[tokio::test]
#[ignore = "run by `make soak`"]
async fn three_members_with_chandra_toueg() {
    with_built_in(3, "chandra-toueg").await;
}

#[tokio::test]
#[ignore = "run by `make soak`"]
async fn three_members_with_the_python_algorithm() {
    with_remote(3, python_example).await;
}

#[tokio::test]
#[ignore = "run by `make soak`"]
async fn five_members_with_the_python_algorithm() {
    with_remote(5, python_example).await;
}

mod the_checker {
    use WriteOutcome::{Applied, Fenced, Mismatch};

    use super::*;

    fn put(value: u64, expected_revision: Option<u64>, fencing_token: u64) -> KeyCall {
        KeyCall::Put { value, expected_revision, fencing_token }
    }

    fn answer(outcome: impl Into<Option<WriteOutcome>>, revision: u64, value: u64) -> KeyAnswer {
        KeyAnswer { outcome: outcome.into(), entry: Some(Stored { revision, value }) }
    }

    /// Whether calls that follow each other pass. Each is a piece of its own.
    async fn passes(calls: &[(KeyCall, KeyAnswer)]) -> bool {
        let mut recorder = Recorder::<KeyModel>::default();
        for (client, &(call, answer)) in calls.iter().enumerate() {
            recorder.record(client, call, async { answer }).await;
            if recorder.check().is_err() {
                return false;
            }
        }
        true
    }

    #[tokio::test]
    async fn rejects_a_second_winner_of_a_swap() {
        let first = (put(7, Some(0), 0), answer(Applied, 1, 7));
        assert!(passes(&[first, (put(8, Some(0), 0), answer(Mismatch, 1, 7))]).await);
        assert!(!passes(&[first, (put(8, Some(0), 0), answer(Applied, 2, 8))]).await);
    }

    #[tokio::test]
    async fn rejects_a_write_with_a_stale_token() {
        let first = (put(7, None, 5), answer(Applied, 1, 7));
        assert!(passes(&[first, (put(8, None, 4), answer(Fenced, 1, 7))]).await);
        assert!(!passes(&[first, (put(8, None, 4), answer(Applied, 2, 8))]).await);
    }

    #[tokio::test]
    async fn rejects_an_old_value_unless_the_read_overlaps_the_write() {
        let mut recorder = Recorder::<KeyModel>::default();
        let write = async |recorder: &Recorder<KeyModel>, revision| {
            recorder.record(0, put(7, None, 0), async { answer(Applied, revision, 7) }).await
        };
        write(&recorder, 1).await;
        let overlapping = async {
            write(&recorder, 2).await;
            answer(None, 1, 7)
        };
        recorder.record(1, KeyCall::Get, overlapping).await;
        assert_eq!(recorder.check(), Ok(()));

        write(&recorder, 3).await;
        recorder.record(1, KeyCall::Get, async { answer(None, 2, 7) }).await;
        assert!(recorder.check().unwrap_err().contains("not linearizable"));
    }

    #[tokio::test]
    async fn rejects_a_gap_or_an_overlap_in_a_log() {
        for (second_offset, is_right) in [(1, false), (2, true), (4, false)] {
            let mut recorder = Recorder::<LogModel>::default();
            for offset in [0, second_offset] {
                let call = LogCall::Append { entries: vec!["a".into(); 2], expected_offset: None };
                recorder
                    .record(0, call, async { LogAnswer { outcome: Some(Applied), offset } })
                    .await;
            }
            assert_eq!(recorder.check().is_ok(), is_right, "offset {second_offset}");
        }
    }

    #[tokio::test]
    async fn rejects_a_real_write_that_is_retried_without_a_request_id() {
        let cluster = Cluster::start(1).await;
        let client = RetryingClient::new(cluster.members()).losing_answers(1.0);
        for (key, options, is_right) in [("with", write_options(0), true), ("without", None, false)]
        {
            let request =
                PutKeyRequest { key: key.into(), value: "7".into(), options, ..Default::default() };
            let response = client.put_key(request).await;
            let answer = answer(response.outcome(), response.entry.unwrap().revision, 7);
            assert_eq!(passes(&[(put(7, None, 0), answer)]).await, is_right, "{key}: {answer:?}");
        }
    }
}
