//! `yolmt algorithm`: serves a built-in algorithm over gRPC, or checks any algorithm.

mod check;
pub(super) mod choice;
mod diagram;
mod page;

use std::process::ExitCode;

use anyhow::Context;
use clap::{Subcommand, builder::PossibleValuesParser};
use tokio::signal::unix::{SignalKind, signal};
use yolmt_core::algorithm::{BUILT_IN_NAMES, built_in};

use super::terminal::note;
use crate::{
    remote::{self, Listener, Service},
    serve::{LogFormat, stderr},
};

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
    Check(check::Args),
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

/// Runs `yolmt algorithm`.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.command {
        Command::Serve(args) => serve(&args).map(|()| ExitCode::SUCCESS),
        Command::Check(args) => Ok(check::run(&args)),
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
