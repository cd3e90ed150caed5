//! `yolmt serve`: one member of a cluster.

use std::process::ExitCode;

use super::{exit::FAILED, terminal::note};
use crate::serve::{self, LogFormat, Options, ShutdownOptions, stderr};

/// The options of `yolmt serve`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    shutdown: ShutdownOptions,
}

/// Serves until a signal or a fatal error, and then ends the process.
pub fn run(Args { options, shutdown }: Args) -> anyhow::Result<ExitCode> {
    let log_format = options.log_format;
    stderr::start_queue(log_format)?;
    serve::init_logging(log_format, options.log_level)?;
    serve::log_panics();
    super::unknown_variables().iter().for_each(|warning| tracing::warn!("{warning}"));
    let Err(error) = serve::run_with(options, shutdown) else { exit_at_once(0) };
    match log_format {
        LogFormat::Text => note(format_args!("error: {error}")),
        // A collector of JSON logs may drop any other line, and this one matters most.
        LogFormat::Json => tracing::error!("{error}"),
    }
    exit_at_once(FAILED)
}

/// A normal exit runs RocksDB's static destructors. They wait for its threads, which a disk that
/// hangs may hold for ever, and they free what such a thread still uses.
#[allow(unsafe_code)]
fn exit_at_once(code: u8) -> ! {
    stderr::flush();
    // SAFETY: `_exit` has no preconditions.
    unsafe { nix::libc::_exit(code.into()) }
}
