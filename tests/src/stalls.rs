//! Telling a busy machine from a late member, for tests that put a bound on time.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::Cluster;

const INTERVAL: Duration = Duration::from_millis(5);

/// How much the machine has held a cluster up.
#[derive(Debug, Clone, Copy)]
pub struct Stalls {
    /// The longest that one waking and sync took.
    pub longest: Duration,
    /// How long the members' threads waited for a core, over how long they ran. The scheduler
    /// favours a thread that hardly runs, so `longest` does not show this.
    pub waiting_ratio: f64,
}

/// Notes how long the machine makes a cluster's members wait. A thread of its own does what a
/// member does for each step: it wakes up and syncs a small write.
#[derive(Debug)]
pub struct StallMeter<'a> {
    cluster: &'a Cluster,
    before: BTreeMap<PathBuf, ThreadTimes>,
    stop: mpsc::Sender<()>,
    thread: JoinHandle<Duration>,
}

impl<'a> StallMeter<'a> {
    /// Starts to measure, on the file system that holds the members' directories.
    pub fn start(cluster: &'a Cluster) -> Self {
        let (stop, stopped) = mpsc::channel();
        let file = tempfile::tempfile().expect("a file to sync");
        // A file's first sync also waits for its creation, which is no stall.
        file.sync_all().expect("sync");
        let thread = thread::spawn(move || {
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
        StallMeter { cluster, before: thread_times(cluster), stop, thread }
    }

    /// Stops measuring. Members that have ended meanwhile are left out.
    pub fn finish(self) -> Stalls {
        let (mut running_ns, mut waiting_ns) = (0, 0);
        for (thread, now) in thread_times(self.cluster) {
            let before = self.before.get(&thread).copied().unwrap_or_default();
            running_ns += now.running_ns - before.running_ns;
            waiting_ns += now.waiting_ns - before.waiting_ns;
        }
        drop(self.stop);
        let longest = self.thread.join().expect("the meter's thread");
        Stalls { longest, waiting_ratio: waiting_ns as f64 / running_ns.max(1) as f64 }
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct ThreadTimes {
    running_ns: u64,
    waiting_ns: u64,
}

/// By the thread's directory in `/proc`. It is empty if the kernel keeps no such times.
fn thread_times(cluster: &Cluster) -> BTreeMap<PathBuf, ThreadTimes> {
    let read = |thread: PathBuf| {
        let text = fs::read_to_string(thread.join("schedstat")).ok()?;
        let mut fields = text.split(' ').map_while(|field| field.parse().ok());
        Some((thread, ThreadTimes { running_ns: fields.next()?, waiting_ns: fields.next()? }))
    };
    let running = cluster.members().iter().filter(|member| member.is_running());
    let threads = running.flat_map(|it| fs::read_dir(format!("/proc/{}/task", it.process().pid())));
    threads.flatten().filter_map(|thread| read(thread.ok()?.path())).collect()
}
