//! Child processes that keep a log and cannot outlive their test.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError, mpsc};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::eventually;

const LOG_LINES_ON_FAILURE: usize = 60;

/// The `yolmt` binary under test.
pub fn binary() -> PathBuf {
    let path = std::env::var_os("YOLMT_BIN").map(PathBuf::from).unwrap_or_else(|| {
        let test = std::env::current_exe().expect("the test's own path");
        test.ancestors().nth(2).expect("tests run from target/PROFILE/deps").join("yolmt")
    });
    path.canonicalize().unwrap_or_else(|error| {
        panic!("{}: {error}; run `cargo build --workspace` or set YOLMT_BIN", path.display())
    })
}

/// A command that runs the binary under test, free of the caller's `YOLMT_*` settings.
pub fn yolmt() -> Command {
    command_for(&binary())
}

/// Like [`yolmt`], for another build.
pub(crate) fn command_for(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("YOLMT_") {
            command.env_remove(name);
        }
    }
    command
}

/// Locks a mutex even if a failing test poisoned it, so that clean-up still runs.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts a child that the kernel kills if the test program dies without cleaning up.
fn spawn_tied(mut command: Command) -> io::Result<Child> {
    type Job = (Command, mpsc::Sender<io::Result<Child>>);
    // The kernel ties a child to the thread that forked it, so that thread must never end.
    static SPAWNER: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
        let (jobs, queue) = mpsc::channel::<Job>();
        std::thread::spawn(move || {
            for (mut command, reply) in queue {
                let _ = reply.send(command.spawn());
            }
        });
        jobs
    });

    // SAFETY: the hook makes one system call and neither allocates nor locks.
    #[allow(unsafe_code)]
    unsafe {
        command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?));
    }
    let (reply, child) = mpsc::channel();
    SPAWNER.send((command, reply)).expect("the spawner never ends");
    child.recv().expect("the spawner always replies")
}

/// A running or finished child. Dropping it kills it, and prints its log if the test failed.
#[derive(Debug)]
pub struct Process {
    label: String,
    child: Mutex<Child>,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    /// Starts any program, with no input. `label` names it in failures.
    pub fn spawn(label: impl Into<String>, command: Command) -> Process {
        Self::spawn_with_input(label, command, Stdio::null())
    }

    /// Starts any program with the given standard input.
    pub fn spawn_with_input(label: impl Into<String>, command: Command, input: Stdio) -> Process {
        Self::start(label.into(), command, input, None)
    }

    /// Starts any program with its standard output and error both going to `output`, such as a
    /// pipe. Its log then stays empty.
    pub fn spawn_with_output(
        label: impl Into<String>,
        command: Command,
        output: OwnedFd,
    ) -> Process {
        Self::start(label.into(), command, Stdio::null(), Some(output))
    }

    fn start(
        label: String,
        mut command: Command,
        input: Stdio,
        output: Option<OwnedFd>,
    ) -> Process {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().expect("a log file"));
        command.stdin(input);
        command.stdout(stdout.reopen().expect("the log file"));
        command.stderr(stderr.reopen().expect("the log file"));
        if let Some(output) = output {
            command.stdout(output.try_clone().expect("a copy of the output")).stderr(output);
        }
        let child = spawn_tied(command).unwrap_or_else(|error| panic!("start {label}: {error}"));
        Process { label, child: Mutex::new(child), stdout, stderr }
    }

    /// The process id.
    pub fn pid(&self) -> u32 {
        lock(&self.child).id()
    }

    /// Sends a signal, unless the process has ended.
    pub fn signal(&self, signal: Signal) {
        // Holding the lock keeps the child unreaped, so its id cannot have been reused.
        let mut child = lock(&self.child);
        if matches!(child.try_wait(), Ok(None)) {
            kill(Pid::from_raw(child.id() as i32), signal).expect("signal a child");
        }
    }

    /// Sends SIGKILL and waits until the process is gone.
    pub fn kill(&self) {
        let mut child = lock(&self.child);
        let _ = child.kill();
        let _ = child.wait();
    }

    /// How the process ended, or `None` while it runs.
    pub fn exit_status(&self) -> Option<ExitStatus> {
        lock(&self.child).try_wait().expect("poll a child")
    }

    /// Waits for the process to end by itself.
    pub async fn wait_exit(&self) -> ExitStatus {
        eventually(&format!("{} to exit", self.label), async || self.exit_status()).await
    }

    /// The standard output so far, byte for byte.
    pub fn stdout_bytes(&self) -> Vec<u8> {
        std::fs::read(self.stdout.path()).unwrap_or_default()
    }

    /// The standard output so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.stdout_bytes()).into_owned()
    }

    /// The standard error so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.stderr.path()).unwrap_or_default()).into_owned()
    }

    /// The standard output so far, followed by the standard error.
    pub fn log(&self) -> String {
        self.stdout() + &self.stderr()
    }

    /// The resident memory now.
    pub fn rss_bytes(&self) -> u64 {
        self.memory_bytes("VmRSS:")
    }

    /// The most resident memory that the process has ever had.
    pub fn peak_rss_bytes(&self) -> u64 {
        self.memory_bytes("VmHWM:")
    }

    fn memory_bytes(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid()));
        let kibibytes = status.ok().and_then(|status| {
            let line = status.lines().find_map(|line| line.strip_prefix(field))?;
            line.split_whitespace().next()?.parse::<u64>().ok()
        });
        1024 * kibibytes.unwrap_or_else(|| panic!("{} is not running", self.label))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let state = self.exit_status().map_or("running".into(), |status| status.to_string());
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let skipped = log.lines().count().saturating_sub(LOG_LINES_ON_FAILURE);
            eprintln!("---- {} ({state}; {skipped} earlier lines left out)", self.label);
            log.lines().skip(skipped).for_each(|line| eprintln!("{line:.400}"));
        }
    }
}
