//! `yolmt algorithm`: serves a built-in algorithm over gRPC, or checks any algorithm.

use std::{path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, bail};
use clap::{Subcommand, builder::PossibleValuesParser};
use indicatif::{ProgressBar, ProgressStyle};
use tokio::{
    runtime::{Builder, Runtime},
    signal::unix::{SignalKind, signal},
};
use yolmt_core::{
    algorithm::{BUILT_IN_NAMES, Description, StepInput, StepResult, built_in},
    sim::{self, CheckOptions, Report, Subject},
};

use super::terminal::note;
use crate::{
    remote::{self, Address, Listener, RemoteAlgorithm, RemoteError, Service},
    serve::{LogFormat, stderr},
};

const VIOLATION: u8 = 1;
const COULD_NOT_CHECK: u8 = 2;

/// The arguments of `yolmt algorithm`.
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Offer a built-in algorithm as AlgorithmService, in plain text
    Serve(ServeArgs),
    /// Run an algorithm through hostile schedules, and report what it violates
    #[command(after_help = "Exits with 0 if no violation was found, 1 if one was, and 2 if the \
                      algorithm could not be checked.")]
    Check(CheckArgs),
}

#[derive(clap::Args)]
struct ServeArgs {
    /// The algorithm
    #[arg(value_parser = PossibleValuesParser::new(BUILT_IN_NAMES))]
    name: String,
    /// HOST:PORT or unix:///PATH
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7601")]
    listen: String,
}

#[derive(clap::Args)]
struct CheckArgs {
    /// http://HOST:PORT, https://HOST:PORT, unix:///PATH, or the name of a built-in algorithm
    #[arg(value_name = "URL|NAME")]
    algorithm: String,
    /// How many runs to simulate
    #[arg(long, default_value_t = CheckOptions::default().runs)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// The seed of the first run; each later run takes the next number
    #[arg(long, default_value_t = CheckOptions::default().seed)]
    seed: u64,
    /// How long the algorithm may take to answer one call
    #[arg(long, default_value = "5s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// The authorities (PEM) that vouch for an https server
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A certificate (PEM) to show to the server
    #[arg(long, value_name = "FILE", requires_all = ["ca_file", "key_file"])]
    cert_file: Option<PathBuf>,
    /// The key (PEM) of that certificate
    #[arg(long, value_name = "FILE", requires = "cert_file")]
    key_file: Option<PathBuf>,
}

/// Runs `yolmt algorithm`.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.command {
        Command::Serve(args) => serve(&args).map(|()| ExitCode::SUCCESS),
        Command::Check(args) => Ok(match check(&args) {
            Ok(report) => {
                println!("{}", report.to_string().trim_end());
                report.counterexample.map_or(ExitCode::SUCCESS, |_| VIOLATION.into())
            }
            Err(error) => {
                note(format_args!("error: {error:#}"));
                COULD_NOT_CHECK.into()
            }
        }),
    }
}

fn serve(args: &ServeArgs) -> anyhow::Result<()> {
    let algorithm = built_in(&args.name).context("no such algorithm")?;
    stderr::start_queue(LogFormat::Text)?;
    // A member makes one call at a time, so more threads would only add hand-overs.
    super::block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let listener = Listener::bind(&args.listen).await?;
        let version = algorithm.describe(1).version;
        note(format_args!("serving {} version {version} on {}", args.name, listener.url()));
        let stop = async {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        };
        Ok(remote::serve_with_text(Service(algorithm), listener, stop).await?)
    })?;
    stderr::flush();
    Ok(())
}

fn check(args: &CheckArgs) -> anyhow::Result<Report> {
    match built_in(&args.algorithm) {
        Some(mut algorithm) => check_subject(&mut algorithm, args),
        None if args.algorithm.contains([':', '/']) => check_subject(&mut connect(args)?, args),
        None => bail!(
            "{:?} is neither a URL nor a built-in algorithm ({})",
            args.algorithm,
            BUILT_IN_NAMES.join(", ")
        ),
    }
}

fn check_subject<S: Subject>(subject: &mut S, args: &CheckArgs) -> anyhow::Result<Report>
where
    S::Error: std::error::Error + Send + Sync + 'static,
{
    let style = ProgressStyle::with_template("{wide_bar} {human_pos} of {human_len} runs")?;
    let bar = ProgressBar::new(args.runs).with_style(style);
    let options = CheckOptions { runs: args.runs, seed: args.seed };
    let report = sim::check(subject, options, |finished| bar.set_position(finished));
    bar.finish_and_clear();
    Ok(report?)
}

fn connect(args: &CheckArgs) -> anyhow::Result<Blocking> {
    let address: Address = args.algorithm.parse().context("bad URL")?;
    let tls = match (&address, &args.ca_file) {
        (Address::Https(_), Some(ca)) => {
            let identity = args.cert_file.as_deref().zip(args.key_file.as_deref());
            Some(crate::access::algorithm_connector(ca, identity)?)
        }
        (Address::Https(_), None) => bail!("an https URL needs --ca-file"),
        (_, Some(_)) => bail!("--ca-file needs an https URL"),
        (_, None) => None,
    };
    Ok(Blocking {
        remote: RemoteAlgorithm::new(address, args.timeout, tls)?.showing_error_text(),
        runtime: Builder::new_current_thread().enable_all().build()?,
    })
}

/// A remote algorithm for the checker, which knows nothing of `async`.
struct Blocking {
    remote: RemoteAlgorithm,
    runtime: Runtime,
}

impl Subject for Blocking {
    type Error = RemoteError;

    fn describe(&mut self, process_count: u32) -> Result<Description, RemoteError> {
        self.runtime.block_on(self.remote.describe(process_count))
    }

    fn step(&mut self, inputs: &[StepInput]) -> Result<Vec<StepResult>, RemoteError> {
        self.runtime.block_on(self.remote.step(inputs))
    }
}
