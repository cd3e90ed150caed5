//! The command line. Each command is a module with its arguments and a `run`.

pub mod connection;
pub mod exit;
pub mod terminal;

mod algorithm;
mod arguments;
mod backup;
mod bench;
mod child;
mod dev;
mod environment;
mod follow;
mod input;
mod inspect;
mod instance;
mod key;
mod lock;
mod log;
mod manual;
mod output;
mod pattern;
mod prefix;
mod serve;
mod simulate;
mod status;
mod whole_file;
mod write;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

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
    /// Run a local cluster of real processes, until Ctrl-C
    Dev(dev::Args),
    /// Offer a value for an instance, and print its decision
    Propose(instance::ProposeArgs),
    /// Wait for an instance's decision; without --timeout, for ever
    Await(instance::Args),
    /// Read an instance's decision without proposing
    Get(instance::Args),
    /// List the decisions that one member holds, in name order
    List(prefix::ListArgs),
    /// Print the decisions under a prefix: existing ones, then new ones
    Watch(prefix::WatchArgs),
    /// Read, write and watch keys, whose values can change
    #[command(subcommand)]
    Key(key::Command),
    /// Run a command under a lock that expires, or see who holds one
    #[command(subcommand)]
    Lock(lock::Command),
    /// Append to an ordered log, read it or trim it
    #[command(subcommand)]
    Log(log::Command),
    /// Close every name under a prefix for ever, and free its space
    Retire(prefix::RetireArgs),
    /// Show the members, who suspects whom, and what is wrong
    Status(status::Args),
    /// List the oldest open instances, or show what each member knows of one name
    Inspect(inspect::Args),
    /// Write every decision and retirement as JSON Lines
    Export(backup::export::Args),
    /// Load an export into a cluster
    Import(backup::import::Args),
    /// Measure a cluster's throughput and latency
    Bench(bench::Args),
    /// Serve a built-in algorithm over gRPC, or check your own
    Algorithm(algorithm::Args),
    /// Run the wrapper and an algorithm in a simulated world, and count their steps
    Simulate(simulate::Args),
    /// Print a completion script for a shell
    Completions(manual::CompletionsArgs),
    /// Print the manual page, in roff
    Man,
}

fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Serve(args) => serve::run(args),
        Command::Dev(args) => dev::run(args),
        Command::Propose(args) => instance::propose(args),
        Command::Await(args) => instance::await_decision(args),
        Command::Get(args) => instance::get(args),
        Command::List(args) => prefix::list(args),
        Command::Watch(args) => prefix::watch(args),
        Command::Key(command) => key::run(command),
        Command::Lock(command) => lock::run(command),
        Command::Log(command) => log::run(command),
        Command::Retire(args) => prefix::retire(args),
        Command::Status(args) => status::run(args),
        Command::Inspect(args) => inspect::run(args),
        Command::Export(args) => backup::export::run(args),
        Command::Import(args) => backup::import::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Algorithm(args) => algorithm::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Completions(args) => manual::completions(args),
        Command::Man => manual::man(),
    }
}

/// Runs the command that the process's arguments name, and reports its failure on one line.
pub fn main() -> ExitCode {
    exit::quietly_on_closed_pipe();
    let words: Vec<_> = std::env::args_os().collect();
    let cli = arguments::parse(Cli::command(), &words).and_then(|it| Cli::from_arg_matches(&it));
    // A member logs them, in the format that it was given.
    if !matches!(cli, Ok(Cli { command: Command::Serve(_) })) {
        unknown_variables().iter().for_each(|it| terminal::note(format_args!("warning: {it}")));
    }
    match cli {
        Ok(cli) => run(cli.command).unwrap_or_else(|error| exit::report(&error)),
        Err(error) => exit::report_usage(&error),
    }
}

fn unknown_variables() -> Vec<String> {
    environment::unknown_variables(&Cli::command())
}

/// Runs a client command on this thread. A worker keeps its connections alive while it blocks on
/// a slow pipe.
pub fn block_on<T>(command: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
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

    #[test]
    fn every_choice_is_in_lower_case_as_the_parser_passes_it_on() {
        let mut commands = vec![super::Cli::command()];
        while let Some(command) = commands.pop() {
            for choice in command.get_arguments().flat_map(clap::Arg::get_possible_values) {
                assert_eq!(choice.get_name(), choice.get_name().to_ascii_lowercase());
            }
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
