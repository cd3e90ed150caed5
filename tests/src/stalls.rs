//! Telling a busy machine from a late member, for tests that put a bound on time.

use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_millis(5);

/// A thread that does what a member does for each step, waking up and syncing a small write, and
/// notes how long the machine makes it wait.
#[derive(Debug)]
pub struct StallMeter {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<Duration>,
}

impl StallMeter {
    /// Starts to measure, on the file system that holds the members' directories.
    pub fn start() -> StallMeter {
        let (stop, stopped) = mpsc::channel();
        let thread = thread::spawn(move || {
            let file = tempfile::tempfile().expect("a file to sync");
            let mut longest = Duration::ZERO;
            for offset in 0.. {
                let due = Instant::now() + INTERVAL;
                let waited = stopped.recv_timeout(INTERVAL);
                file.write_all_at(&[0], offset).and_then(|()| file.sync_data()).expect("sync");
                longest = longest.max(due.elapsed());
                if waited != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
            longest
        });
        StallMeter { stop, thread }
    }

    /// Stops, and returns the longest that one waking and sync took.
    pub fn finish(self) -> Duration {
        drop(self.stop);
        self.thread.join().expect("the meter's thread")
    }
}
