//! `yolmt lock run`: exit codes, signals, terminals, and commands that must not outlive their lock.

use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use yolmt_tests::{Cli, Cluster, Process, assert_mentions, binary, eventually};

use crate::{client, wait_output};

const TTL: Duration = Duration::from_secs(3);

/// Ignores SIGTERM, and starts a child and an orphan in a session of its own, which do too. Prints
/// the ids of these three, and then that of its parent.
const STUBBORN: &str = r#"trap '' TERM; sleep 200 & child=$!
    orphan=$(setsid sleep 200 >/dev/null & echo $!); echo "$$ $child $orphan $PPID ready"; wait"#;

/// `lock run` with these words, split at spaces, before a shell script.
fn lock_run(cluster: &Cluster, words: &str, script: &str) -> Cli {
    cluster.cli(format!("lock run {words} -- sh -c").split(' ')).arg(script)
}

struct Stubborn {
    holder: Process,
    pids: Vec<i32>,
    watchdog: Pid,
}

impl Stubborn {
    async fn start(cluster: &Cluster, name: &str) -> Stubborn {
        let holder = lock_run(cluster, &format!("{name} --ttl {TTL:?}"), STUBBORN).spawn();
        wait_output(&holder, "ready\n").await;
        let mut pids: Vec<i32> = holder.stdout().split(' ').flat_map(str::parse).collect();
        let watchdog = Pid::from_raw(pids.pop().unwrap());
        let stubborn = Stubborn { holder, pids, watchdog };
        assert_eq!(stubborn.running(), 3);
        stubborn
    }

    fn running(&self) -> usize {
        self.pids.iter().filter(|pid| std::fs::exists(format!("/proc/{pid}")).unwrap()).count()
    }

    /// Waits until all three have gone, which must be within a TTL of `since`.
    async fn assert_stopped_in_time(&self, since: Instant) {
        eventually("the command to end", async || self.running() == 0).await;
        assert!(since.elapsed() < TTL, "it took {:?}", since.elapsed());
    }
}

#[tokio::test]
async fn the_token_input_output_and_exit_code_pass_through() {
    let cluster = &Cluster::start(1).await;
    let client = client(cluster);
    let run = async |script, code| {
        let output = lock_run(cluster, "a --ttl 1h", script).stdin("input").run().await;
        assert_eq!(client.get_lock("a").await, Ok(None));
        output.expect_code(code)
    };
    let token = async || run("printf $YOLMT_LOCK_TOKEN", 0).await.stdout.parse::<u64>().unwrap();
    assert!(token().await < token().await);
    let output = run("cat; echo error >&2; exit 42", 42).await;
    assert_eq!((&*output.stdout, &*output.stderr), ("input", "error\n"));
    run("kill -KILL $$", 137).await;
    run("kill -40 $$", 168).await;
    // Not Rust's ignored SIGPIPE, nor the signals that yolmt blocks.
    run("kill -PIPE $$", 141).await;
    run("kill -TERM $$", 143).await;

    let left = run("(sleep 0.1; echo late) & sleep 200 & echo $! >&2", 0).await;
    assert_eq!(left.stdout, "late\n");
    assert!(!std::fs::exists(format!("/proc/{}", left.stderr.trim())).unwrap());

    let reported = lock_run(cluster, "a --json", "exit 3").run().await.expect_code(3).stderr;
    let events: Vec<Value> = reported.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert_eq!(events.iter().map(|it| &it["event"]).collect::<Vec<_>>(), ["acquired", "ended"]);
    assert!(events[0]["token"].is_u64() && events[1]["code"] == 3, "{events:?}");
    for (program, code) in [(cluster.scratch().join("none"), 127), (cluster.scratch().into(), 126)]
    {
        let output = cluster.cli(["lock", "run", "a", "--"]).arg(&program).run().await;
        assert_mentions(&output.expect_code(code).stderr, &[program.to_str().unwrap()]);
        assert_eq!(client.get_lock("a").await, Ok(None));
    }
}

#[tokio::test]
async fn contenders_wait_give_up_or_take_over_and_signals_reach_the_command() {
    let cluster = &Cluster::start(1).await;
    let script =
        "trap 'echo usr1' USR1; trap 'exit 9' TERM; echo ready; while :; do sleep 0.05; done";
    let holder = lock_run(cluster, "a --ttl 1h --value here", script).spawn();
    wait_output(&holder, "ready").await;
    assert_eq!(client(cluster).get_lock("a").await.unwrap().unwrap().value, "here");

    let refused = lock_run(cluster, "a --no-wait", "echo ran").run().await.expect_code(3);
    assert_mentions(&refused.stderr, &["held by", &format!(":{}/", holder.pid())]);
    let late = lock_run(cluster, "a --timeout 1s", "echo ran").run().await.expect_code(4);
    assert_mentions(&late.stderr, &["timed out", "the lock was not granted"]);
    let [ended, patient] = [(); 2].map(|()| lock_run(cluster, "a --json", "echo ran").spawn());
    wait_output(&ended, "waiting").await;
    ended.signal(Signal::SIGTERM);
    assert_eq!(ended.wait_exit().await.code(), Some(143));
    assert_eq!([refused.stdout, late.stdout, ended.stdout(), patient.stdout()], [""; 4]);

    holder.signal(Signal::SIGUSR1);
    wait_output(&holder, "usr1").await;
    holder.signal(Signal::SIGTERM);
    assert_eq!(holder.wait_exit().await.code(), Some(9));
    assert!(patient.wait_exit().await.success());
    assert_eq!(patient.stdout(), "ran\n");
}

#[tokio::test]
async fn the_command_and_its_children_stop_in_time_when_the_cluster_hangs() {
    let cluster = &Cluster::start(1).await;
    let stubborn = Stubborn::start(cluster, "a").await;
    let polite = "trap 'echo cleaned up; exit' TERM; echo ready; sleep 200 & wait";
    let polite = lock_run(cluster, &format!("b --ttl {TTL:?}"), polite).spawn();
    wait_output(&polite, "ready").await;
    cluster.member(1).pause();
    stubborn.assert_stopped_in_time(Instant::now()).await;
    for holder in [&stubborn.holder, &polite] {
        assert_eq!(holder.wait_exit().await.code(), Some(8));
        assert_mentions(&holder.stderr(), &["stopped the command", "lost"]);
    }
    assert_mentions(&polite.stdout(), &["cleaned up"]);
}

#[tokio::test]
async fn the_command_stops_before_its_lock_passes_on_if_yolmt_is_killed_or_paused() {
    let cluster = &Cluster::start(1).await;
    let client = client(cluster);
    let undisturbed = Stubborn::start(cluster, "undisturbed").await;
    let disturb = async |name, harm: fn(&Stubborn)| {
        let stubborn = Stubborn::start(cluster, name).await;
        harm(&stubborn);
        let _successor = client.lock(name).acquire().await.unwrap();
        assert_eq!(stubborn.running(), 0, "{name}");
        stubborn.holder.signal(Signal::SIGCONT);
        stubborn.holder.wait_exit().await.code()
    };
    let codes = tokio::join!(
        disturb("killed", |it| it.holder.kill()),
        disturb("paused", |it| it.holder.signal(Signal::SIGSTOP)),
        disturb("watchdog-killed", |it| kill(it.watchdog, Signal::SIGKILL).unwrap()),
    );
    assert_eq!(codes, (None, Some(8), Some(1)));
    // It began first, so by now it has outlived its TTL.
    assert_eq!(undisturbed.running(), 3);
    undisturbed.holder.kill();
    undisturbed.assert_stopped_in_time(Instant::now()).await;
}

#[tokio::test]
async fn on_a_terminal_the_command_reads_the_keyboard_and_ctrl_c_ends_the_calling_script() {
    let cluster = &Cluster::start(1).await;
    let inner = r#"read line; echo "read $line"; read line"#;
    let line = r#"exec env --default-signal=INT bash -c '"$BINARY" lock run a --ttl 1h -- sh -c "$INNER"; echo went on'"#;
    // util-linux's `script` provides the terminal, and types what it reads.
    let mut script = Command::new("script");
    script.args(["--quiet", "--command", line, "/dev/null"]).env("SHELL", "/bin/sh");
    script.env("BINARY", binary()).env("INNER", inner);
    script.env("YOLMT_ENDPOINTS", cluster.endpoints().join(","));
    let (input, mut keyboard) = std::io::pipe().unwrap();
    let terminal = Process::spawn_with_input("the terminal", script, input.into());

    keyboard.write_all(b"hello\n").unwrap();
    wait_output(&terminal, "read hello").await;
    keyboard.write_all(b"\x03").unwrap();
    terminal.wait_exit().await;
    assert!(!terminal.log().contains("went on"), "{}", terminal.log());
    assert_eq!(client(cluster).get_lock("a").await, Ok(None));
}
