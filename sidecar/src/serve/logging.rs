//! Logs on standard error.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    io::{self, IsTerminal},
    panic, thread,
};

use tracing::{Level, subscriber::SetGlobalDefaultError};
use tracing_subscriber::{Layer, filter::Targets, fmt, layer::SubscriberExt};

use super::{LogFormat, stderr};

/// Sends the process's logs to standard error, through its queue if that is started.
pub fn init_logging(format: LogFormat, level: Level) -> Result<(), SetGlobalDefaultError> {
    // Below warnings, the HTTP/2 libraries log headers, and tokens with them.
    let filter = Targets::new().with_target("yolmt", level).with_default(level.min(Level::WARN));
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    // Internal errors would be printed past the queue, and could block.
    let lines = fmt::layer().with_writer(|| LineWriter).log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(colour).with_target(false).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines).with(filter))
}

/// Logs panics like any other error. The default hook would wait for ever on a full pipe, and so
/// keep a member that has panicked from ending.
pub fn log_panics() {
    panic::set_hook(Box::new(|panic| {
        let backtrace = Backtrace::capture();
        let captured = backtrace.status() == BacktraceStatus::Captured;
        let backtrace = captured.then(|| tracing::field::display(&backtrace));
        tracing::error!(thread = thread::current().name(), backtrace, "{panic}");
        stderr::flush();
    }));
}

/// `tracing` hands over each event in one write.
struct LineWriter;

impl io::Write for LineWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        stderr::write(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::{
        env,
        io::Write,
        os::{fd::OwnedFd, unix::net::UnixStream},
        process::{self, Command, Stdio},
        time::{Duration, Instant},
    };

    use super::*;

    /// No input makes a member panic, so this test runs itself as a child that does.
    #[test]
    fn a_panic_is_logged_and_does_not_wait_for_a_reader() {
        const CHILD: &str = "YOLMT_TEST_PANICKING_CHILD";
        if env::var_os(CHILD).is_some() {
            stderr::start_queue(LogFormat::Json).unwrap();
            init_logging(LogFormat::Json, Level::ERROR).unwrap();
            log_panics();
            thread::spawn(|| panic!("on purpose")).join().unwrap_err();
            process::exit(7);
        }
        let mut child = Command::new(env::current_exe().unwrap());
        child.args(["--nocapture", "a_panic_is_logged_and_does_not_wait"]).env(CHILD, "1");
        let line: serde_json::Value =
            serde_json::from_slice(&child.output().unwrap().stderr).unwrap();
        assert!(line["message"].as_str().unwrap().contains("on purpose"), "{line}");

        let (_unread, mut full) = UnixStream::pair().unwrap();
        full.set_nonblocking(true).unwrap();
        while full.write(&[0; 4096]).is_ok() {}
        full.set_nonblocking(false).unwrap();
        let mut child = child.stdout(Stdio::null()).stderr(OwnedFd::from(full)).spawn().unwrap();
        let deadline = Instant::now() + Duration::from_secs(30);
        while child.try_wait().unwrap().is_none() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(20));
        }
        child.kill().unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(7));
    }
}
