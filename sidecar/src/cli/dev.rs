//! `yolmt dev`: a local cluster of real `yolmt serve` processes.

use std::{
    env,
    ffi::{OsStr, OsString},
    fs::{self, File},
    io::{self, Write},
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::{Path, PathBuf},
    process::{ExitCode, ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context, bail};
use futures_util::future::{join_all, select_all};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    process::{Child, Command},
    signal::unix::{SignalKind, signal},
    task::spawn_blocking,
    time::{sleep, timeout},
};
use yolmt_core::{algorithm::BUILT_IN_NAMES, limits::MAX_MEMBERS};

use super::{block_on, child::die_with_this_thread, connection::DEFAULT_ENDPOINTS, terminal::note};
use crate::serve::{LogFormat, stderr};

/// What is added to the base port and a member's id for its client, peer and metrics ports.
const CLIENT: u16 = 0;
const PEER: u16 = 100;
const METRICS: u16 = 200;
const MAX_BASE_PORT: i64 = u16::MAX as i64 - METRICS as i64 - MAX_MEMBERS as i64;

const START_TIMEOUT: Duration = Duration::from_secs(120);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    /// How many members to run
    #[arg(long, short = 'n', default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=MAX_MEMBERS as i64))]
    size: u16,
    /// Keep data and logs here, for the next run [default: a temporary directory]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Member N serves clients on PORT+N, peers on PORT+100+N and metrics on PORT+200+N
    #[arg(long, value_name = "PORT", default_value_t = 7700, value_parser = clap::value_parser!(u16).range(..=MAX_BASE_PORT))]
    base_port: u16,
    /// The built-in algorithm [default: indulgent]
    #[arg(long, value_parser = BUILT_IN_NAMES)]
    algorithm: Option<String>,
    /// When members take steps [default: eager]
    #[arg(long, value_parser = ["eager", "lockstep"])]
    pacing: Option<String>,
    /// More options for every member's `yolmt serve`
    #[arg(last = true, value_name = "SERVE_OPTION")]
    serve_options: Vec<OsString>,
}

impl Args {
    fn address(&self, offset: u16, id: u16) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.base_port + offset + id).into()
    }

    fn each(&self, entry: impl Fn(u16) -> String) -> String {
        (1..=self.size).map(entry).collect::<Vec<_>>().join(",")
    }
}

struct Member {
    id: u16,
    child: Child,
    log: PathBuf,
    /// For a shell, to start the member again by hand.
    command_line: String,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    // Else another cluster on these ports could answer the readiness checks in this one's place.
    for id in 1..=args.size {
        for address in [CLIENT, PEER, METRICS].map(|offset| args.address(offset, id)) {
            TcpListener::bind(address)
                .with_context(|| format!("cannot listen on {address} (see --base-port)"))?;
        }
    }
    stderr::start_queue(LogFormat::Text)?;
    block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let temporary;
        let directory = match &args.data_dir {
            Some(directory) => directory,
            None => {
                temporary = tempfile::TempDir::with_prefix("yolmt-dev-")?;
                temporary.path()
            }
        };
        let mut members = Vec::new();
        let result = tokio::select! {
            biased;
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            _ = hangup.recv() => Ok(()),
            result = supervise(&args, directory, &mut members) => result,
        };
        join_all(members.into_iter().map(Member::stop)).await;
        result
    })?;
    stderr::flush();
    Ok(ExitCode::SUCCESS)
}

/// Starts the members and reports on them. `members` holds those that still run.
async fn supervise(args: &Args, directory: &Path, members: &mut Vec<Member>) -> anyhow::Result<()> {
    fs::create_dir_all(directory)
        .with_context(|| format!("cannot create {}", directory.display()))?;
    for id in 1..=args.size {
        let member = Member::start(args, directory, id);
        members.push(member.with_context(|| format!("cannot start member {id}"))?);
    }
    let all_ready = join_all((1..=args.size).map(|id| ready(args.address(METRICS, id))));
    tokio::select! {
        (member, status) = next_exit(members) => bail!("{}", member.obituary(status?)),
        ready = timeout(START_TIMEOUT, all_ready) => {
            ready.with_context(|| format!("the members are not ready after {START_TIMEOUT:?}"))?;
        }
    }
    // On another thread, so that signals are still heard if nobody reads the output.
    let text = announcement(args, members)?;
    spawn_blocking(move || io::stdout().write_all(&text)).await??;
    while !members.is_empty() {
        let (member, status) = next_exit(members).await;
        note(member.obituary(status?));
        note(format_args!("to start it again: {}", member.command_line));
    }
    bail!("every member has ended")
}

fn announcement(args: &Args, members: &[Member]) -> io::Result<Vec<u8>> {
    let mut out = Vec::new();
    for Member { id, child, log, .. } in members {
        let (clients, metrics) = (args.address(CLIENT, *id), args.address(METRICS, *id));
        let (pid, log) = (child.id().unwrap_or(0), log.display());
        writeln!(out, "member {id}: pid {pid}, clients {clients}, metrics {metrics}, log {log}")?;
    }
    // Scripts take the first lines for the members and the last for the end, so this goes between.
    writeln!(out, "\nWatch it live at http://{}/", args.address(METRICS, 1))?;
    writeln!(out, "\nThe cluster is ready. Ctrl-C stops it. In another terminal, try:\n")?;
    let endpoints = args.each(|id| args.address(CLIENT, id).to_string());
    if endpoints != DEFAULT_ENDPOINTS {
        writeln!(out, "  export YOLMT_ENDPOINTS={endpoints}")?;
    }
    writeln!(out, "  yolmt propose jobs/81/owner worker-a\n  yolmt status")?;
    Ok(out)
}

async fn next_exit(members: &mut Vec<Member>) -> (Member, io::Result<ExitStatus>) {
    let exits = members.iter_mut().map(|member| Box::pin(member.child.wait()));
    let (status, index, others) = select_all(exits).await;
    drop(others);
    (members.remove(index), status)
}

/// Waits for `/readyz`, which works whatever TLS or tokens the client port asks for.
async fn ready(metrics: SocketAddr) {
    let ask = async || {
        let mut stream = TcpStream::connect(metrics).await?;
        stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
        let mut start = [0; "HTTP/1.0 200".len()];
        stream.read_exact(&mut start).await?;
        io::Result::Ok(start.ends_with(b" 200"))
    };
    while !ask().await.unwrap_or(false) {
        sleep(Duration::from_millis(25)).await;
    }
}

impl Member {
    fn start(args: &Args, directory: &Path, id: u16) -> io::Result<Self> {
        let directory = std::path::absolute(directory)?;
        let mut command = Command::new(env::current_exe()?);
        command.args(["serve", "--id", &id.to_string()]);
        command.args(["--members", &args.each(|id| format!("{id}={}", args.address(PEER, id)))]);
        command.args(["--listen", &args.address(CLIENT, id).to_string()]);
        command.args(["--metrics-listen", &args.address(METRICS, id).to_string()]);
        command.arg("--data-dir").arg(directory.join(format!("member-{id}")));
        command.args(args.algorithm.iter().flat_map(|name| ["--algorithm", name]));
        command.args(args.pacing.iter().flat_map(|name| ["--pacing", name]));
        command.args(&args.serve_options);
        // Settings that are meant for a real member must not reach these.
        for (name, _) in env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"YOLMT_") {
                command.env_remove(name);
            }
        }
        let log = directory.join(format!("member-{id}.log"));
        let file = File::create(&log)?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        // In a group of its own, a member does not see Ctrl-C, and `stop` alone ends it.
        command.process_group(0).kill_on_drop(true);
        // This thread is the main one, because `block_on` polls its future in place.
        die_with_this_thread(command.as_std_mut());
        let words = [command.as_std().get_program()].into_iter().chain(command.as_std().get_args());
        let command_line = words.map(quote).collect::<Vec<_>>().join(" ");
        Ok(Self { id, child: command.spawn()?, log, command_line })
    }

    fn obituary(&self, status: ExitStatus) -> String {
        let ending = format!("member {} ended ({status})", self.id);
        if status.code().is_none_or(|code| code == 0) {
            return ending;
        }
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let cause = log.lines().last().unwrap_or_default();
        format!("{ending}: {}", cause.trim_start_matches("error: "))
    }

    async fn stop(mut self) {
        // The id is there only while the child is unreaped, so it cannot be another process's.
        if let Some(pid) = self.child.id().map(|pid| Pid::from_raw(pid.cast_signed())) {
            let _ = kill(pid, Signal::SIGTERM).and(kill(pid, Signal::SIGCONT));
        }
        if timeout(STOP_TIMEOUT, self.child.wait()).await.is_err() {
            let _ = self.child.kill().await;
        }
    }
}

fn quote(word: &OsStr) -> String {
    let word = word.to_string_lossy();
    let plain = |it: char| it.is_ascii_alphanumeric() || "-_=:,./".contains(it);
    if !word.is_empty() && word.chars().all(plain) {
        return word.into();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}
