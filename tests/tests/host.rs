//! What a host does to a process: output that nobody reads, and SIGHUP.

use std::fs::{self, File};
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::signal::Signal;
use serde_json::Value;
use tokio::net::TcpStream;
use yolmt_client::{Client, Error};
use yolmt_tests::{
    Authority, Cluster, Member, PortBlock, Process, assert_mentions, eventually, eventually_within,
    http_get, yolmt,
};

const DROPPED: &str = "yolmt_log_dropped_lines_total";

/// A pipe that is full of empty lines, so that the first write to it cannot finish.
fn full_pipe(flags: OFlag) -> (PipeReader, OwnedFd) {
    let (reader, mut writer) = io::pipe().unwrap();
    fcntl(&writer, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
    while writer.write(&[b'\n'; 4096]).is_ok() {}
    fcntl(&writer, FcntlArg::F_SETFL(flags)).unwrap();
    (reader, writer.into())
}

/// What a pipe has given since somebody began to read it.
struct Reading(Arc<Mutex<Vec<u8>>>, thread::JoinHandle<()>);

impl Reading {
    fn start(mut pipe: PipeReader) -> Reading {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let filled = bytes.clone();
        let read = move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = pipe.read(&mut buffer) {
                filled.lock().unwrap().extend(&buffer[..length]);
            }
        };
        Reading(bytes, thread::spawn(read))
    }

    fn lines(&self) -> Vec<String> {
        let text = String::from_utf8_lossy(&self.0.lock().unwrap()).into_owned();
        text.lines().filter(|line| !line.is_empty()).map(str::to_owned).collect()
    }

    async fn all_lines(self) -> Vec<String> {
        eventually("the end of the pipe", async || self.1.is_finished()).await;
        self.lines()
    }
}

/// Each SIGHUP that the member handles is logged.
async fn log_until_lines_are_dropped(member: &Member) {
    eventually("lines to be dropped", async || {
        for _ in 0..500 {
            member.process().signal(Signal::SIGHUP);
            thread::sleep(Duration::from_micros(200));
        }
        member.metric(DROPPED).await > 0.0
    })
    .await;
}

/// The documented 5 s, and as much again for a busy machine.
async fn exit_code(process: &Process) -> Option<i32> {
    let exited = async || process.exit_status();
    eventually_within(Duration::from_secs(10), "the exit", exited).await.code()
}

#[tokio::test]
async fn a_member_whose_log_nobody_reads_serves_and_stops() {
    let cluster = Cluster::builder(3).flag("--log-level", "trace").build();
    let (_unread, pipe) = full_pipe(OFlag::empty());
    let member = cluster.member(1);
    member.start_with_output(pipe);
    cluster.start_all().await;
    log_until_lines_are_dropped(member).await;

    // Without member 2 no decision can do without member 1, which also logs the broken link.
    cluster.member(2).kill();
    assert_eq!(member.propose("a", "1").await, "1");
    assert_eq!(cluster.member(3).propose("b", "2").await, "2");
    assert_eq!(http_get(&member.metrics_address(), "/healthz").await.unwrap().0, 200);
    member.process().signal(Signal::SIGTERM);
    assert_eq!(exit_code(&member.process()).await, Some(0));
}

#[tokio::test]
async fn a_reader_who_returns_learns_how_many_lines_were_dropped_and_gets_the_last() {
    for (format, flags) in [("json", OFlag::empty()), ("text", OFlag::O_NONBLOCK)] {
        let cluster = Cluster::builder(1).flag("--log-format", format).build();
        let (reader, pipe) = full_pipe(flags);
        let member = cluster.member(1);
        member.start_with_output(pipe);
        member.wait_ready().await;
        log_until_lines_are_dropped(member).await;

        let reading = Reading::start(reader);
        let count = |line: &String| match format {
            "json" => line.parse::<Value>().unwrap()["lines"].as_f64(),
            _ => line.split_once(" lines=").map(|(_, count)| count.parse().unwrap()),
        };
        eventually("the log to agree with the metric", async || {
            let notices = reading.lines().into_iter().filter(|line| line.contains("dropped log"));
            let reported: f64 = notices.filter_map(|line| count(&line)).sum();
            reported == member.metric(DROPPED).await
        })
        .await;
        assert_eq!(member.terminate().await.code(), Some(0));
        let lines = reading.all_lines().await;
        assert!(lines.iter().any(|line| line.contains("shutting down")));
    }
}

#[tokio::test]
async fn a_closed_log_is_counted_as_dropped() {
    let cluster = Cluster::builder(1).build();
    let member = cluster.member(1);
    member.start_with_output(io::pipe().unwrap().1.into());
    member.wait_metric(DROPPED, |lines| lines > 0.0).await;
    assert_eq!(member.propose("a", "1").await, "1");
    assert_eq!(member.terminate().await.code(), Some(0));
}

#[tokio::test]
async fn a_fatal_error_ends_the_member_whether_or_not_it_is_read() {
    for format in ["text", "json"] {
        let cluster = Cluster::builder(1).flag("--log-format", format).build();
        let member = cluster.member(1);
        File::create(member.data_dir()).unwrap();

        let (_unread, pipe) = full_pipe(OFlag::empty());
        member.start_with_output(pipe);
        assert_eq!(exit_code(&member.process()).await, Some(1));

        let (reader, pipe) = io::pipe().unwrap();
        member.start_with_output(pipe.into());
        let lines = Reading::start(reader).all_lines().await;
        assert_mentions(lines.last().unwrap(), &[member.data_dir().to_str().unwrap()]);
        assert_eq!(exit_code(&member.process()).await, Some(1));
    }
}

#[tokio::test]
async fn dev_and_the_algorithm_server_stop_although_nobody_reads_them() {
    let ports = PortBlock::reserve();
    let spawn = |args: &[&str]| {
        let ((unread, pipe), mut command) = (full_pipe(OFlag::empty()), yolmt());
        command.args(args);
        (Process::spawn_with_output(args[0], command, pipe), unread)
    };
    let address = format!("127.0.0.1:{}", ports.port(50));
    let (server, _unread) = spawn(&["algorithm", "serve", "indulgent", "--listen", &address]);
    eventually("the algorithm to listen", async || TcpStream::connect(&address).await).await;
    let (port, url) = (ports.port(0).to_string(), format!("http://{address}"));
    let (dev, _unread) =
        spawn(&["dev", "-n", "1", "--base-port", &port, "--", "--algorithm-endpoint", &url]);

    let client = Client::new([format!("127.0.0.1:{}", ports.port(1))]).unwrap();
    assert!(eventually("a decision", async || client.propose("a", "1").await).await.chosen);
    // The first write of `dev` is its announcement, and so the first that can block.
    let is_blocked = |task: fs::DirEntry| {
        let call = fs::read_to_string(task.path().join("syscall")).unwrap_or_default();
        call.starts_with(&format!("{} 0x1 ", nix::libc::SYS_write))
    };
    let tasks = || fs::read_dir(format!("/proc/{}/task", dev.pid())).unwrap().flatten();
    // Some sandboxes do not show system calls, and there the signal may come before the write.
    if fs::read("/proc/self/syscall").is_ok() {
        eventually("the announcement to block", async || tasks().any(is_blocked)).await;
    }
    for process in [dev, server] {
        process.signal(Signal::SIGTERM);
        assert_eq!(exit_code(&process).await, Some(0));
    }
}

/// Sends SIGHUP, and waits for a new log line that holds all of `parts`.
async fn hang_up(member: &Member, parts: &[&str]) {
    let before = member.log().len();
    member.process().signal(Signal::SIGHUP);
    eventually(&format!("a line with {parts:?}"), async || {
        member.assert_running();
        let log = member.log();
        let Some((_, after)) = log[before..].split_once("SIGHUP") else { return false };
        after.lines().any(|line| parts.iter().all(|part| line.contains(part)))
    })
    .await;
}

#[tokio::test]
async fn sighup_without_credentials_is_logged_and_harmless() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    for _ in 0..2 {
        hang_up(member, &["nothing to reload"]).await;
    }
    assert_eq!(member.propose("a", "1").await, "1");
}

#[tokio::test]
async fn sighup_reloads_tokens_and_certificates_and_keeps_the_old_if_they_are_unusable() {
    let cluster = Cluster::builder(1).build();
    let member = cluster.member(1);
    let put = |flag: &str, contents: &str| {
        let path = cluster.scratch().join(flag.trim_start_matches('-'));
        fs::write(&path, contents).unwrap();
        member.set_flag(flag, path);
    };
    let put_certificate = |authority: &Authority| {
        let issued = authority.issue("yolmt.test");
        put("--tls-cert", &issued.certificate);
        put("--tls-key", &issued.key);
    };
    let call = async |authority: &Authority, token: &str| {
        let builder = Client::builder([member.client_address()]).token(token);
        let builder = builder.ca_certificates(authority.pem.clone()).server_name("yolmt.test");
        builder.build().unwrap().without_retries().status().await
    };
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    put_certificate(&old);
    put("--auth-file", "token admin first");
    cluster.start_all().await;
    hang_up(member, &["unchanged", "--tls-cert"]).await;
    hang_up(member, &["unchanged", "--auth-file"]).await;

    // While it is paused the member cannot notice the change by itself, which takes two looks.
    member.pause();
    put_certificate(&new);
    put("--auth-file", "token admin second");
    tokio::join!(biased; hang_up(member, &["reloaded", "--auth-file"]), async { member.resume() });
    member.wait_log("reloaded files=\"--tls-cert").await;
    call(&new, "second").await.unwrap();
    assert!(matches!(call(&new, "first").await, Err(Error::Unauthenticated(_))));
    assert!(matches!(call(&old, "second").await, Err(Error::Unavailable(_))));

    // Polling reports a bad file once. Only the signal has it reported again.
    put("--auth-file", "token third");
    for _ in 0..3 {
        hang_up(member, &["cannot reload", "--auth-file", "line 1"]).await;
    }
    call(&new, "second").await.unwrap();
}
