//! `yolmt bench`: load through the Rust client, so that the figures are an application's.

use std::{cell::Cell, ops::ControlFlow, process::ExitCode, time::Duration};

use anyhow::{Context, anyhow, bail};
use futures_util::future::join_all;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::signal::unix::{SignalKind, signal};
use yolmt_client::{Client, Error};
use yolmt_load::{Answer, Failure, Latency, Length, Progress, Proposal, Report, Target, Workload};

use super::{
    block_on,
    connection::Connection,
    exit::Usage,
    terminal::{Escaped, note},
};
use crate::serve::units;

const DEFAULT_DURATION: Duration = Duration::from_secs(10);
const BAR_STEPS: u64 = 1000;

/// The options of `yolmt bench`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many calls can be under way at once
    #[arg(long, value_name = "N", default_value_t = 48)]
    clients: usize,
    /// Proposals in each call
    #[arg(long, value_name = "N", default_value_t = 1)]
    batch: usize,
    /// The size of each value, as in 256 or 1.5KiB
    #[arg(long, value_name = "SIZE", default_value_t = 256, value_parser = units::any_size)]
    value_bytes: usize,
    /// How many clients propose each name at once; must divide --clients
    #[arg(long, value_name = "N", default_value_t = 1)]
    rivals: usize,
    /// Names a second; latency then counts from when a call was due [default: as many as possible]
    #[arg(long, value_name = "N")]
    rate: Option<u64>,
    /// How long to measure [default: 10s]
    #[arg(long, value_parser = units::any_duration)]
    duration: Option<Duration>,
    /// Measure this many names instead of a duration
    #[arg(long, value_name = "N", conflicts_with = "duration")]
    count: Option<u64>,
    /// How long to send before measuring [default: 1s, or none with --count]
    #[arg(long, value_name = "DURATION", value_parser = units::any_duration)]
    warm_up: Option<Duration>,
    /// Put all names under this prefix [default: bench/RANDOM/]
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    prefix: Option<String>,
    /// Print the report as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    fn workload(&self) -> Workload {
        let (length, warm_up) = match self.count {
            Some(count) => (Length::Count(count), Duration::ZERO),
            None => {
                (Length::Time(self.duration.unwrap_or(DEFAULT_DURATION)), Duration::from_secs(1))
            }
        };
        let timeout = self.connection.timeout.unwrap_or(Client::DEFAULT_TIMEOUT);
        Workload {
            prefix: self.prefix.clone().unwrap_or_else(yolmt_load::fresh_prefix),
            clients: self.clients,
            batch: self.batch,
            value_bytes: self.value_bytes,
            rivals: self.rivals,
            rate: self.rate,
            warm_up: self.warm_up.unwrap_or(warm_up),
            length,
            // A member that hangs must leave time for another.
            attempt_timeout: timeout / 2,
            timeout,
        }
    }
}

#[derive(serde::Serialize)]
struct Json<'a> {
    prefix: &'a str,
    endpoints: &'a [String],
    clients: usize,
    batch: usize,
    value_bytes: usize,
    rivals: usize,
    rate: Option<u64>,
    #[serde(flatten)]
    report: &'a Report,
}

/// Runs the load and prints its report.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let workload = args.workload();
    workload.validate().map_err(|error| Usage(error.to_string()))?;
    let client = args.connection.client()?.without_retries();
    let (endpoints, report) = block_on(async {
        let (endpoints, members) = ready_members(&client).await?;
        // Said first, because the names stay however the run ends.
        let prefix = Escaped(workload.prefix.as_bytes());
        note(format_args!("names go under {prefix}; `yolmt retire` on it frees their space"));
        Ok((endpoints, drive(members, &workload).await?))
    })?;
    if args.json {
        let Workload { ref prefix, clients, batch, value_bytes, rivals, rate, .. } = workload;
        let (endpoints, report) = (&endpoints, &report);
        let json = Json { prefix, endpoints, clients, batch, value_bytes, rivals, rate, report };
        println!("{}", serde_json::to_string(&json)?);
    } else {
        print(&workload, &report);
    }
    if report.unsent_calls > 0 {
        note(format_args!(
            "warning: {} calls were due but never sent; lower --rate or raise --clients",
            report.unsent_calls
        ));
    }
    Ok(ExitCode::SUCCESS)
}

/// Leaves out the endpoints that cannot serve, which would only add retries to the figures.
async fn ready_members(client: &Client) -> anyhow::Result<(Vec<String>, Vec<Member>)> {
    let probes = client.each_endpoint().map(|(address, client)| async move {
        let problem = match client.status().await {
            Ok(status) if status.ready => None,
            Ok(status) => Some(anyhow!("it is not ready: {}", status.not_ready_reason)),
            // A token that may only propose can still be measured.
            Err(Error::PermissionDenied(_)) => None,
            Err(error) => Some(error.into()),
        };
        (address, client, problem)
    });
    let (mut endpoints, mut members, mut problems) = (Vec::new(), Vec::new(), Vec::new());
    for (address, client, problem) in join_all(probes).await {
        if let Some(problem) = problem {
            problems.push(problem.context(format!("cannot use {address}")));
        } else {
            endpoints.push(address.to_owned());
            members.push(Member(client));
        }
    }
    if members.is_empty() {
        return Err(problems.into_iter().next().context("there are no endpoints")?);
    }
    for problem in problems {
        note(format_args!("warning: {problem:#}"));
    }
    Ok((endpoints, members))
}

/// The first Ctrl-C ends the run with a report, and the second without.
async fn drive(members: Vec<Member>, workload: &Workload) -> anyhow::Result<Report> {
    let mut interrupts = signal(SignalKind::interrupt())?;
    let interrupted = Cell::new(false);
    let second_interrupt = async {
        interrupts.recv().await;
        interrupted.set(true);
        interrupts.recv().await;
    };
    // It draws only on a terminal.
    let bar = ProgressBar::new(BAR_STEPS)
        .with_style(ProgressStyle::with_template("{bar:30} {percent:>3}% {wide_msg}")?)
        .with_finish(ProgressFinish::AndClear);
    let observe = |Progress { measured, decisions, fraction }| {
        bar.set_position((fraction * BAR_STEPS as f64) as u64);
        bar.set_message(measured.map_or("warming up".to_owned(), |time| {
            let rate = decisions as f64 / time.as_secs_f64().max(1e-3);
            format!("{decisions} decisions, {rate:.0} a second")
        }));
        if interrupted.get() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    tokio::select! {
        report = yolmt_load::run(members, workload, observe) => Ok(report?),
        () = second_interrupt => bail!("interrupted"),
    }
}

fn print(workload: &Workload, report: &Report) {
    let Latency { p50, p90, p99, p999, max, .. } = report.latency_ms;
    println!("prefix         {}", Escaped(workload.prefix.as_bytes()));
    println!("decisions      {} in {:.2} s", report.decisions, report.seconds);
    println!("throughput     {:.0} a second", report.decisions_per_second);
    println!("calls          {}, with {} retries", report.calls, report.retries);
    println!(
        "latency, ms    p50 {p50:.2}  p90 {p90:.2}  p99 {p99:.2}  p99.9 {p999:.2}  max {max:.2}"
    );
    println!("longest stall  {:.2} ms", report.longest_stall_ms);
}

/// A client of one member that does not retry, so that the generator sees every failure.
struct Member(Client);

impl Target for Member {
    async fn propose(
        &self,
        proposals: &[Proposal],
        answers: &mut Vec<Answer>,
    ) -> Result<(), Failure> {
        let answer = |it: yolmt_client::Outcome| Answer { chosen: it.chosen, value: it.value };
        if let [Proposal { name, value }] = proposals {
            answers.push(answer(self.0.propose(name, value.clone()).await.map_err(failure)?));
        } else {
            let batch = proposals.iter().map(|it| (&it.name, it.value.clone()));
            let outcomes = self.0.propose_batch(batch).await.map_err(failure)?;
            answers.extend(outcomes.into_iter().map(answer));
        }
        Ok(())
    }
}

fn failure(error: Error) -> Failure {
    match error {
        Error::Overloaded(_) | Error::Unavailable(_) | Error::DeadlineExceeded(_) => {
            Failure::Transient(error.to_string())
        }
        _ => Failure::Fatal(error.to_string()),
    }
}
