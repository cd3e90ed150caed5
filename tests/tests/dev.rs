//! `yolmt dev` and the demo: clusters that start themselves and leave nothing behind.

use std::{net::TcpListener, process::Command};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::TempDir;
use yolmt_tests::{Cli, PortBlock, Process, assert_mentions, binary, eventually, http_get};

/// A running `yolmt dev`, with ports and a `$TMPDIR` of its own.
struct Dev {
    process: Process,
    temporary: TempDir,
    ports: PortBlock,
}

impl Dev {
    fn spawn(ports: PortBlock, args: &[&str]) -> Dev {
        let temporary = TempDir::new().unwrap();
        let cli = Cli::new(["dev", "--base-port", &ports.port(0).to_string()]);
        let cli = args.iter().fold(cli, Cli::arg).env("TMPDIR", temporary.path());
        // A setting for some other member, which would stop these if it reached them.
        Dev { process: cli.env("YOLMT_TLS_CERT", "missing.pem").spawn(), temporary, ports }
    }

    async fn start(args: &[&str]) -> Dev {
        let dev = Dev::spawn(PortBlock::reserve(), args);
        assert!(becomes_ready(&dev.process).await, "{}", dev.process.stderr());
        dev
    }

    fn pids(&self) -> Vec<i32> {
        let stdout = self.process.stdout();
        let after = stdout.split("pid ").skip(1);
        after.map(|rest| rest.split(',').next().unwrap().parse().unwrap()).collect()
    }

    /// Runs a command with the endpoints that `dev` told the user to export.
    async fn run(&self, args: &[&str]) -> String {
        let stdout = self.process.stdout();
        let endpoints = stdout.split("YOLMT_ENDPOINTS=").nth(1).unwrap().lines().next().unwrap();
        Cli::new(args).env("YOLMT_ENDPOINTS", endpoints).run().await.expect_code(0).stdout
    }

    async fn stop_with(&self, signal: Signal) {
        self.process.signal(signal);
        assert_eq!(self.process.wait_exit().await.code(), Some(0));
        assert!(!self.pids().into_iter().any(is_running));
        assert_eq!(self.temporary.path().read_dir().unwrap().count(), 0);
    }
}

async fn becomes_ready(process: &Process) -> bool {
    let ready = || process.stdout().contains("yolmt status\n");
    eventually("dev to start", async || ready() || process.exit_status().is_some()).await;
    ready()
}

/// A zombie has ended, even if nobody has reaped it.
fn is_running(pid: i32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

fn processes_mentioning(directory: &TempDir) -> usize {
    let all = std::fs::read_dir("/proc").unwrap().flatten();
    let lines = all.filter_map(|entry| std::fs::read_to_string(entry.path().join("cmdline")).ok());
    lines.filter(|line| line.contains(directory.path().to_str().unwrap())).count()
}

#[tokio::test]
async fn dev_outlives_a_member_and_leaves_nothing_after_ctrl_c() {
    let dev = Dev::start(&[]).await;
    assert_eq!(dev.pids().into_iter().filter(|pid| is_running(*pid)).count(), 3);
    kill(Pid::from_raw(dev.pids()[1]), Signal::SIGKILL).unwrap();
    let restart = eventually("the way to restart it", async || {
        Some(dev.process.stderr().split_once("to start it again: ")?.1.to_owned())
    })
    .await;
    assert_mentions(&dev.process.stderr(), &["member 2 ended", "SIGKILL"]);
    assert_eq!(dev.run(&["propose", "a", "x"]).await, "x");

    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("exec {restart}")]);
    let again = Process::spawn("member 2, by hand", shell);
    let second = format!("127.0.0.1:{}", dev.ports.port(2));
    assert_eq!(dev.run(&["await", "a", "--endpoints", &second]).await, "x");
    drop(again);
    dev.stop_with(Signal::SIGINT).await;
}

#[tokio::test]
async fn dev_takes_its_options_and_keeps_a_named_directory() {
    let directory = TempDir::with_prefix("it's here ").unwrap();
    let options = "--size 5 --algorithm chandra-toueg --pacing lockstep -- --cluster trial";
    let start = ["--data-dir", directory.path().to_str().unwrap()];
    let args: Vec<_> = start.into_iter().chain(options.split(' ')).collect();
    let dev = Dev::start(&args).await;
    let status = dev.run(&["status"]).await;
    assert_mentions(&status, &["cluster trial", "chandra-toueg", "lockstep", "\n5 "]);
    dev.run(&["propose", "a", "x"]).await;
    dev.stop_with(Signal::SIGTERM).await;

    let dev = Dev::spawn(dev.ports, &args);
    assert!(becomes_ready(&dev.process).await, "{}", dev.process.stderr());
    assert_eq!(dev.run(&["get", "a"]).await, "x");
    dev.stop_with(Signal::SIGHUP).await;
}

#[tokio::test]
async fn dev_prints_the_address_of_the_live_page_among_its_released_lines() {
    let dev = Dev::start(&["--size", "1"]).await;
    let stdout = dev.process.stdout();
    let address = stdout.split("http://").nth(1).unwrap().split('/').next().unwrap();
    let (code, page) = http_get(address, "/").await.unwrap();
    assert_eq!(code, 200);
    assert_mentions(&page, &["<!DOCTYPE html>", "Decisions a second"]);

    let starts = ["member 1: pid ", "", "Watch it live at ", "", "The cluster is ready. "];
    assert!(stdout.lines().zip(starts).all(|(line, start)| line.starts_with(start)), "{stdout}");
    assert!(stdout.ends_with("  yolmt status\n"), "{stdout}");
    assert_eq!(dev.pids().len(), 1);
}

#[tokio::test]
async fn the_members_end_when_dev_is_killed() {
    let dev = Dev::start(&[]).await;
    assert_eq!(processes_mentioning(&dev.temporary), 3);
    dev.process.kill();
    eventually("the members to end", async || !dev.pids().into_iter().any(is_running)).await;
}

#[tokio::test]
async fn dev_names_the_cause_when_it_cannot_start() {
    let ports = PortBlock::reserve();
    let taken = TcpListener::bind(("127.0.0.1", ports.port(102))).unwrap();
    let dev = Dev::spawn(ports, &[]);
    assert_eq!(dev.process.wait_exit().await.code(), Some(1));
    assert_mentions(&dev.process.stderr(), &[&taken.local_addr().unwrap().to_string(), "in use"]);

    let dev = Dev::spawn(PortBlock::reserve(), &["--", "--no-such-option"]);
    assert_eq!(dev.process.wait_exit().await.code(), Some(1));
    assert_mentions(&dev.process.stderr(), &["member ", "--no-such-option"]);
    assert_eq!(processes_mentioning(&dev.temporary), 0);
}

/// A developer's own cluster may have the default ports, and must then be left alone.
#[tokio::test]
async fn commands_find_dev_with_no_flags() {
    let temporary = TempDir::new().unwrap();
    let dev = Cli::new(["dev"]).env("TMPDIR", temporary.path()).spawn();
    if !becomes_ready(&dev).await {
        return assert_mentions(&dev.stderr(), &["in use"]);
    }
    assert!(!dev.stdout().contains("YOLMT_ENDPOINTS"));
    assert_eq!(Cli::new(["propose", "a", "x"]).run().await.expect_code(0).stdout, "x");
}

async fn demo(yolmt: &std::path::Path) -> (Option<i32>, String) {
    let temporary = TempDir::new().unwrap();
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/demo.sh"));
    command.env("YOLMT_BIN", yolmt).env("TMPDIR", temporary.path());
    let demo = Process::spawn("the demo", command);
    let code = demo.wait_exit().await.code();
    assert_eq!(processes_mentioning(&temporary), 0);
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
    (code, demo.log())
}

#[tokio::test]
async fn the_demo_tells_its_story_and_cleans_up() {
    let (code, log) = demo(&binary()).await;
    assert_eq!(code, Some(0), "{log}");
    assert_mentions(&log, &[" won: ", " lost: ", "SIGKILL", "member 3 holds:", "Done."]);
    assert_mentions(&log, &["worker-a holds the lock", "worker-b holds the lock", "is refused"]);
}

#[tokio::test]
async fn the_demo_fails_on_a_wrong_answer() {
    let directory = TempDir::new().unwrap();
    let liar = directory.path().join("yolmt");
    let script = format!(
        "#!/bin/sh\n[ \"$1\" = propose ] && exec printf %s \"$5\"\nexec '{}' \"$@\"\n",
        binary().display()
    );
    // Written by a child, since a file that this process had open could be "busy" when it is run.
    let mut write = Command::new("sh");
    write.args(["-c", r#"printf %s "$1" >"$0" && chmod +x "$0""#]).arg(&liar).arg(script);
    assert!(write.status().unwrap().success());
    let (code, log) = demo(&liar).await;
    assert_eq!(code, Some(1), "{log}");
    assert_mentions(&log, &["2 workers won"]);
}
