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
/// Another came first: a rival's value or write, or the holder of a lock.
pub const LOST: u8 = 3;
/// The time-out passed while the command waited for an answer.
pub const TIMED_OUT: u8 = 4;
/// The instance is undecided, the key does not exist, or the lock is free.
pub const UNDECIDED: u8 = 5;
/// The name lies under a retired prefix.
pub const RETIRED: u8 = 6;
/// The key or log has accepted a higher fencing token.
pub const FENCED: u8 = 7;
/// The lock was lost, so its command was stopped.
pub const LOCK_LOST: u8 = 8;
/// The offset to read has been trimmed, or the one to trim before lies past the log's end.
pub const OUT_OF_RANGE: u8 = 9;
/// The command to run under a lock could not be started, as in a shell.
pub const CANNOT_RUN: u8 = 126;
/// The command to run under a lock does not exist, as in a shell.
pub const NOT_FOUND: u8 = 127;
/// Standard output was closed. A shell reports the same for a tool that SIGPIPE ends.
pub const CLOSED_PIPE: u8 = 141;

pub(super) const HELP: &str = "Client commands exit with 0 on success, 1 on failure, 2 for bad \
    arguments, 3 if another value won, a condition failed or the lock is held, 4 on a time-out, 5 \
    if the name is undecided, absent or free, 6 if it is retired, 7 if a write was fenced, 8 if a \
    lock was lost and 9 if an offset is out of range.";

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
        Some(error) => code_of(error),
        None if error.is::<Usage>() => USAGE,
        None => FAILED,
    })
}

pub(super) fn code_of(error: &Error) -> u8 {
    match error {
        Error::RevisionMismatch(_) | Error::OffsetMismatch(_) | Error::LockHeld(_) => LOST,
        Error::DeadlineExceeded(_) => TIMED_OUT,
        Error::Retired(_) => RETIRED,
        Error::Fenced => FENCED,
        Error::LockLost(_) => LOCK_LOST,
        Error::OutOfRange(_) => OUT_OF_RANGE,
        Error::OutcomeUnknown(cause) => code_of(cause),
        _ => FAILED,
    }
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
