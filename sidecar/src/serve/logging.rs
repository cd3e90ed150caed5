//! Logs on standard error.

use std::{
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tracing::{Level, subscriber::SetGlobalDefaultError};
use tracing_subscriber::{Layer, filter::Targets, fmt, layer::SubscriberExt};

/// How a log line is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    /// For people.
    Text,
    /// One object a line.
    Json,
}

/// Sends the process's logs to standard error.
pub fn init_logging(format: LogFormat, level: Level) -> Result<(), SetGlobalDefaultError> {
    // Below warnings, the HTTP/2 libraries log headers, and tokens with them.
    let filter = Targets::new().with_target("yolmt", level).with_default(level.min(Level::WARN));
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    // Reporting a failed write would panic, and a closed log pipe must not stop the member.
    let lines = fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(colour).with_target(false).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines).with(filter))
}

/// Keeps an event that strangers can cause from flooding the log.
#[derive(Default)]
pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    const INTERVAL: Duration = Duration::from_secs(5);

    /// Whether to log the event this time.
    pub fn allows(&self) -> bool {
        let mut last = self.0.lock();
        let allowed = last.is_none_or(|last| last.elapsed() >= Self::INTERVAL);
        if allowed {
            *last = Some(Instant::now());
        }
        allowed
    }
}
