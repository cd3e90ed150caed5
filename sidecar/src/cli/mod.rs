//! The command line. Each command is a module with an `Args` and a `run`.

pub mod connection;
pub mod exit;
pub mod terminal;

mod manual;
mod serve;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Consensus as a service: agree on one value for each name, for ever.
#[derive(Parser)]
#[command(name = "yolmt", version, max_term_width = 100, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "a process has one command")]
enum Command {
    /// Run one member of a cluster
    Serve(serve::Args),
    /// Print a completion script for a shell
    Completions(manual::CompletionsArgs),
    /// Print the manual page, in roff
    Man,
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Serve(args) => serve::run(args),
        Command::Completions(args) => manual::completions(args),
        Command::Man => manual::man(),
    }
}

/// Runs the command that the process's arguments name, and reports its failure on one line.
pub fn main() -> ExitCode {
    exit::quietly_on_closed_pipe();
    match Cli::try_parse() {
        Ok(cli) => run(cli.command).unwrap_or_else(|error| exit::report(&error)),
        Err(error) => exit::report_usage(&error),
    }
}

/// Runs a client command. One thread is enough for these, and starts fastest.
pub fn block_on<T>(command: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(command);
    // A name look-up or a read that hangs on a blocking thread must not hold up the exit.
    runtime.shutdown_background();
    result
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_commands_are_well_formed() {
        super::Cli::command().debug_assert();
    }
}
