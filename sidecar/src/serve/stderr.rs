//! Standard error behind a bounded queue, so that a reader who stops cannot stop the process.

use std::{
    collections::VecDeque,
    io, mem,
    sync::OnceLock,
    thread,
    time::{Duration, SystemTime},
};

use nix::errno::Errno;
use parking_lot::{Condvar, Mutex, MutexGuard};
use prometheus::IntCounter;

use super::LogFormat;

/// Beyond this the oldest lines are dropped, since the newest say why a process ended.
const MAX_QUEUED_BYTES: usize = 256 << 10;

/// With the member's own wait at shutdown, this keeps its exit within 5 s.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(750);

/// How often a full pipe is tried, if whoever made it has set it not to block.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

static QUEUE: OnceLock<&'static Queue> = OnceLock::new();

#[derive(Default)]
struct Queue {
    state: Mutex<State>,
    has_lines: Condvar,
    drained: Condvar,
}

#[derive(Default)]
struct State {
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    /// Whether the writer holds a line that it has not yet written.
    writing: bool,
    /// Dropped lines that the reader has not been told of.
    unreported: u64,
    dropped: u64,
    counter: Option<IntCounter>,
}

impl State {
    fn count_drop(&mut self) {
        self.unreported += 1;
        self.dropped += 1;
        self.counter.iter().for_each(IntCounter::inc);
    }

    fn pop(&mut self) -> Option<Vec<u8>> {
        self.lines.pop_front().inspect(|line| self.bytes -= line.len())
    }
}

/// Makes [`write`] queue its lines from now on. The process must [`flush`] before it ends.
pub fn start_queue(format: LogFormat) -> io::Result<()> {
    if QUEUE.get().is_none() {
        let queue: &Queue = Box::leak(Box::default());
        thread::Builder::new().name("yolmt-stderr".into()).spawn(move || queue.drain(format))?;
        QUEUE.get_or_init(|| queue);
    }
    Ok(())
}

/// Writes whole lines. Once the queue is started, this never waits for the reader.
pub fn write(line: &[u8]) {
    let Some(queue) = QUEUE.get() else {
        let _nobody_to_tell = write_all(line);
        return;
    };
    let mut state = queue.state.lock();
    while state.bytes + line.len() > MAX_QUEUED_BYTES && state.pop().is_some() {
        state.count_drop();
    }
    state.bytes += line.len();
    state.lines.push_back(line.to_vec());
    queue.has_lines.notify_one();
}

/// Waits until the queue is written, or for a moment if nobody reads.
pub fn flush() {
    if let Some(queue) = QUEUE.get() {
        let busy = |state: &mut State| state.writing || !state.lines.is_empty();
        queue.drained.wait_while_for(&mut queue.state.lock(), busy, FLUSH_TIMEOUT);
    }
}

/// Counts dropped lines in `counter`, those so far included.
pub fn count_drops_in(counter: IntCounter) {
    if let Some(queue) = QUEUE.get() {
        let mut state = queue.state.lock();
        counter.inc_by(state.dropped);
        state.counter = Some(counter);
    }
}

impl Queue {
    fn drain(&self, format: LogFormat) {
        let mut state = self.state.lock();
        loop {
            let Some(line) = state.pop() else {
                self.drained.notify_all();
                self.has_lines.wait(&mut state);
                continue;
            };
            let mut unreported = mem::take(&mut state.unreported);
            state.writing = true;
            let written = MutexGuard::unlocked(&mut state, || {
                if unreported > 0 {
                    write_all(drop_notice(format, unreported).as_bytes())?;
                    unreported = 0;
                }
                write_all(&line)
            });
            state.writing = false;
            state.unreported += unreported;
            if written.is_err() {
                state.count_drop();
            }
        }
    }
}

/// Not a `tracing` event, which would be queued behind the gap and could be filtered out.
fn drop_notice(format: LogFormat, lines: u64) -> String {
    const MESSAGE: &str = "dropped log lines that standard error did not take";
    let now = SystemTime::now().max(SystemTime::UNIX_EPOCH);
    let timestamp = humantime::format_rfc3339_micros(now).to_string();
    match format {
        LogFormat::Text => format!("{timestamp}  WARN {MESSAGE} lines={lines}\n"),
        LogFormat::Json => {
            let object = serde_json::json!({
                "timestamp": timestamp,
                "level": "WARN",
                "message": MESSAGE,
                "lines": lines,
                "target": module_path!(),
            });
            format!("{object}\n")
        }
    }
}

/// Bypasses the standard library's lock, which other threads would wait for while this one blocks.
fn write_all(mut bytes: &[u8]) -> nix::Result<()> {
    while !bytes.is_empty() {
        match nix::unistd::write(io::stderr(), bytes) {
            Ok(0) => return Err(Errno::EIO),
            Ok(written) => bytes = &bytes[written..],
            Err(Errno::EINTR) => {}
            Err(Errno::EAGAIN) => thread::sleep(RETRY_INTERVAL),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
