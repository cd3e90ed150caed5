//! `yolmt lock run`: holds a lock while a command runs.
//!
//! There are three processes. This one holds the lock. Its child, the watchdog, starts the command
//! and is told how long that may run. So the command is stopped in time even if this process is
//! killed or paused. The command stays in this process's group, and so keeps its terminal.

mod descendants;
mod link;
mod signals;
mod watchdog;

use std::{
    ffi::OsString,
    fs,
    io::{self, IsTerminal},
    os::unix::ffi::OsStringExt,
    path::Path,
    pin::pin,
    process::ExitCode,
    time::Duration,
};

use anyhow::Context;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout_at};
use yolmt_client::{Client, Error, LockGuard};

use self::{
    link::{Ending, Link, Order, Report},
    signals::Signals,
    watchdog::Watchdog,
};
use crate::{
    cli::{
        block_on,
        connection::Connection,
        exit,
        output::{self, Format},
        terminal::note,
        write,
    },
    serve::{LogFormat, stderr},
};

/// The least time that the watchdog gets for its report, once the lock is lost.
const MIN_REPORT_WAIT: Duration = Duration::from_millis(20);
/// How long a release may still take after a signal.
const INTERRUPTED_RELEASE_WAIT: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(mut_arg("json", |arg| arg.help("Report as JSON on standard error, one object a line")))]
pub struct Args {
    /// The lock: 1 to 1,024 bytes of UTF-8
    name: String,
    /// How long the lock outlasts a holder that has died; at least 500ms
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = parse_ttl)]
    ttl: Duration,
    /// Exit with 3 if the lock is held, instead of waiting for it
    #[arg(long)]
    no_wait: bool,
    /// Up to 4 KiB for others to read with `lock get`, such as this host's address
    #[arg(long, allow_negative_numbers = true)]
    value: Option<OsString>,
    /// The command and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

fn parse_ttl(text: &str) -> Result<Duration, String> {
    write::parse_ttl(text, Duration::from_millis(500))
}

impl Args {
    /// The time from SIGTERM to SIGKILL. A guard gives up a fifth of the TTL early, so this leaves
    /// as much again for the kill, and for clocks that run at different rates.
    fn grace(&self) -> Duration {
        self.ttl / 10
    }

    /// Standard output belongs to the command, so JSON goes to standard error.
    fn report_json(&self, event: &str, mut fields: Value) {
        if self.format.json {
            (fields["lock"], fields["event"]) = (self.name.as_str().into(), event.into());
            let mut line = Vec::new();
            if output::json_line(&mut line, &fields).is_ok() {
                stderr::write(&line);
            }
        }
    }

    /// Reports why the command did not run to its end.
    fn report_failure(&self, event: &str, cause: &str) {
        self.report_json(event, json!({ "cause": cause }));
        if !self.format.json {
            note(format_args!("error: {cause}"));
        }
    }
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let client = args.connection.client()?;
    // Both come before the first thread: threads inherit blocked signals, and forking needs none.
    let blocked = signals::block().context("cannot take over the signals")?;
    let (watchdog, socket) = Watchdog::fork(&args.command, args.grace(), blocked.previous_mask)
        .context("cannot start the watchdog")?;
    let result = block_on(async {
        // A reader of standard error who stops must not hold up the renewals.
        stderr::start_queue(LogFormat::Text)?;
        let mut signals = Signals::listen(&blocked).context("cannot take over the signals")?;
        let link = Link::new(socket, watchdog.epoch)?;
        let code = acquire_and_run(&args, &client, link, &mut signals).await?;
        Ok((code, signals))
    });
    watchdog.dismiss();
    let (code, signals) = result?;
    stderr::flush();
    if code == signals::exit_code(Signal::SIGINT as i32) {
        signals.die_if_interrupted_at_terminal();
    }
    Ok(code.into())
}

async fn acquire_and_run(
    args: &Args,
    client: &Client,
    mut link: Link,
    signals: &mut Signals,
) -> anyhow::Result<u8> {
    let guard = match acquire(args, client, signals).await {
        Ok(Ok(guard)) => guard,
        Ok(Err(signal)) => return Ok(signals::exit_code(signal as i32)),
        Err(error) => {
            let Error::LockHeld(grant) = &error else { return Err(error.into()) };
            args.report_json("held", json!({ "token": grant.token, "holder": grant.holder }));
            if !args.format.json {
                note(&error);
            }
            return Ok(exit::LOST);
        }
    };
    args.report_json("acquired", json!({ "token": guard.token(), "holder": guard.grant().holder }));
    let (report, loss) = supervise(args, &guard, &mut link, signals).await;
    let all_ended = report.as_ref().map_or_else(descendants::kill_all, |it| it.all_ended);
    let code = conclude(args, report.map(|report| report.ending), loss.as_ref());
    if !all_ended {
        note("warning: cannot kill all that the command started, so the lock is left to expire");
        guard.abandon();
    } else if loss.is_some() {
        // It has gone already, or the cluster cannot be reached.
        guard.abandon();
    } else {
        release(guard, signals).await;
    }
    Ok(code)
}

async fn release(guard: LockGuard, signals: &mut Signals) {
    // The signal may be the one that ended the command, so it only shortens the wait.
    let interrupted = async {
        signals.next().await;
        sleep(INTERRUPTED_RELEASE_WAIT).await;
    };
    let cause = tokio::select! {
        result = guard.release() => result.err().map(|error| error.to_string()),
        () = interrupted => Some("interrupted".into()),
    };
    if let Some(cause) = cause {
        note(format_args!("warning: cannot release the lock, so it is left to expire: {cause}"));
    }
}

/// Returns the guard, or the signal that ended the wait.
async fn acquire(
    args: &Args,
    client: &Client,
    signals: &mut Signals,
) -> Result<Result<LockGuard, Signal>, Error> {
    let value = args.value.clone().unwrap_or_default().into_vec();
    let lock = |client: &Client| {
        client.lock(&args.name).ttl(args.ttl).value(value.clone()).label(holder_label())
    };
    let signal = async { signals.next().await.signal };
    if args.no_wait {
        return lock(client).try_acquire_until(signal).await;
    }
    let mut signal = pin!(signal);
    // A mistyped endpoint should fail, and not look like a lock that is held for ever.
    let grant = tokio::select! {
        grant = client.get_lock(&args.name) => grant?,
        signal = &mut signal => return Ok(Err(signal)),
    };
    if let Some(grant) = grant {
        args.report_json("waiting", json!({ "token": grant.token, "holder": grant.holder }));
        // Only on a terminal, since cron mails whatever a job prints.
        if !args.format.json && io::stderr().is_terminal() {
            note(format_args!("waiting for the lock, which {:?} holds", grant.holder));
        }
    }
    let client = client.with_timeout(args.connection.timeout.unwrap_or(Duration::MAX));
    lock(&client).acquire_until(signal).await
}

/// The host's name and this process's id.
fn holder_label() -> String {
    let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    format!("{}:{}", host.trim(), std::process::id())
}

/// Has the watchdog run the command, and keeps it informed. Returns its report, unless it has
/// failed to give one, and why the lock was lost, if it was.
async fn supervise(
    args: &Args,
    guard: &LockGuard,
    link: &mut Link,
    signals: &mut Signals,
) -> (Option<Report>, Option<Error>) {
    let mut held_until = guard.held_until();
    link.send(Order::Start { token: guard.token(), until: link.since_epoch(held_until) });
    let loss = loop {
        tokio::select! {
            biased;
            renewal = guard.renewed_beyond(held_until) => match renewal {
                Ok(later) => {
                    held_until = later;
                    link.send(Order::Extend { until: link.since_epoch(held_until) });
                }
                Err(loss) => break loss,
            },
            report = link.report() => return (report, None),
            received = signals.next() => link.send(Order::Signal {
                number: received.signal as i32,
                from_terminal: received.from_terminal,
            }),
        }
    };
    link.send(Order::Stop);
    // The watchdog kills after one grace. If it has hung, there is still time to do that here.
    let now = Instant::now();
    let limit = (now.min(held_until.into()) + args.grace() * 3 / 2).max(now + MIN_REPORT_WAIT);
    (timeout_at(limit, link.report()).await.ok().flatten(), Some(loss))
}

/// Reports how the command ended, and returns the exit code.
fn conclude(args: &Args, ending: Option<Ending>, loss: Option<&Error>) -> u8 {
    match (ending, loss) {
        (Some(Ending::Exited(code)), _) => {
            args.report_json("ended", json!({ "code": code }));
            code
        }
        (Some(Ending::NotStarted { code, cause }), _) => {
            let program = Path::new(&args.command[0]).display();
            args.report_failure("failed", &format!("cannot run {program}: {cause}"));
            code
        }
        (None, None) => {
            args.report_failure("failed", "the watchdog was killed, so the command was too");
            exit::FAILED
        }
        (Some(Ending::Stopped), _) | (None, Some(_)) => {
            let late = Error::LockLost("no renewal succeeded in time".into());
            let cause = format!("stopped the command, because {}", loss.unwrap_or(&late));
            args.report_failure("lost", &cause);
            exit::LOCK_LOST
        }
    }
}
