//! How the process ends: exit codes, and errors on one line.

use std::{io, panic, process::ExitCode};

use clap::error::ErrorKind;
use yolmt_client::Error;

use super::terminal::note;
use crate::serve::stderr;

/// The command failed.
pub const FAILED: u8 = 1;
/// The arguments cannot be used.
pub const USAGE: u8 = 2;
/// The instance is decided with another value than the proposed one.
pub const LOST: u8 = 3;
/// The time-out passed while the command waited for an answer.
pub const TIMED_OUT: u8 = 4;
/// The instance is undecided.
pub const UNDECIDED: u8 = 5;
/// The name lies under a retired prefix.
pub const RETIRED: u8 = 6;
/// Standard output was closed. A shell reports the same for a tool that SIGPIPE ends.
pub const CLOSED_PIPE: u8 = 141;

pub(super) const HELP: &str = "Client commands exit with 0 on success, 1 on failure, 2 for bad \
    arguments, 3 if another value won, 4 on a time-out, 5 if the name is undecided and 6 if it is \
    retired.";

/// An error in the arguments that only shows once the command runs.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

pub(super) fn report(error: &anyhow::Error) -> ExitCode {
    if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe) {
        return CLOSED_PIPE.into();
    }
    note(format_args!("error: {error:#}"));
    stderr::flush();
    ExitCode::from(match error.downcast_ref() {
        Some(Error::DeadlineExceeded(_)) => TIMED_OUT,
        Some(Error::Retired(_)) => RETIRED,
        _ if error.is::<Usage>() => USAGE,
        _ => FAILED,
    })
}

pub(super) fn report_usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    let text = error.to_string();
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let cause = lines.take_while(|it| !it.starts_with("Usage:") && !it.starts_with("For more"));
    note(format_args!("{} (see --help)", cause.collect::<Vec<_>>().join(" ")));
    USAGE.into()
}

/// `println!` panics when its reader has gone. Letting SIGPIPE end the process would avoid that,
/// but would also end it when a socket closes.
pub(super) fn quietly_on_closed_pipe() {
    let default = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        let message = info.payload().downcast_ref::<String>();
        if message.is_some_and(|it| it.starts_with("failed printing to stdout: Broken pipe")) {
            std::process::exit(CLOSED_PIPE.into());
        }
        default(info);
    }));
}
