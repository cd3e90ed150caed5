//! `yolmt serve`: one member of a cluster.

use std::process::ExitCode;

use crate::serve::{self, LogFormat, Options};

/// The options of `yolmt serve`.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: Options,
}

/// Serves until a signal or a fatal error.
pub fn run(Args { options }: Args) -> anyhow::Result<ExitCode> {
    let log_format = options.log_format;
    serve::init_logging(log_format, options.log_level)?;
    match serve::run(options) {
        Ok(()) => Ok(ExitCode::SUCCESS),
        // A collector of JSON logs may drop any other line, and this one matters most.
        Err(error) if log_format == LogFormat::Json => {
            tracing::error!("{error}");
            Ok(ExitCode::FAILURE)
        }
        Err(error) => Err(error.into()),
    }
}
