//! One member: its flags, its directory and the processes that have played it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::{Arc, Mutex};

use nix::sys::signal::Signal;

use crate::process::{command_for, lock};
use crate::{Metrics, Process, eventually, http_get, yolmt};

/// A member of a [`Cluster`](crate::Cluster), running or not.
#[derive(Debug)]
pub struct Member {
    id: u32,
    data_dir: PathBuf,
    /// `None` for the binary under test.
    binary: Mutex<Option<PathBuf>>,
    /// A switch has no value.
    flags: Mutex<BTreeMap<String, Option<OsString>>>,
    environment: Mutex<BTreeMap<String, OsString>>,
    /// Oldest first. Ended ones are kept for their logs.
    lives: Mutex<Vec<Arc<Process>>>,
}

impl Member {
    pub(crate) fn new(id: u32, data_dir: PathBuf) -> Member {
        let member = Member {
            id,
            data_dir,
            binary: Mutex::default(),
            flags: Mutex::default(),
            environment: Mutex::default(),
            lives: Mutex::default(),
        };
        member.set_flag("--id", id.to_string());
        member.set_flag("--data-dir", &member.data_dir);
        member
    }

    /// The member's number, from 1.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Its data directory, which the first start creates.
    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// `HOST:PORT` for clients.
    pub fn client_address(&self) -> String {
        self.flag("--listen")
    }

    /// `HOST:PORT` on which it listens for peers.
    pub fn peer_address(&self) -> String {
        self.flag("--peer-listen")
    }

    /// `HOST:PORT` of `/metrics`, `/healthz` and `/readyz`.
    pub fn metrics_address(&self) -> String {
        self.flag("--metrics-listen")
    }

    /// The value of a flag that is set.
    pub fn flag(&self, name: &str) -> String {
        let value = lock(&self.flags).get(name).cloned().flatten();
        value.unwrap_or_else(|| panic!("{name} is not set")).to_string_lossy().into_owned()
    }

    /// Sets or replaces a flag, such as `--tick-interval`, from the next start on.
    pub fn set_flag(&self, name: &str, value: impl AsRef<OsStr>) {
        lock(&self.flags).insert(name.into(), Some(value.as_ref().into()));
    }

    /// Sets a flag that takes no value, from the next start on.
    pub fn set_switch(&self, name: &str) {
        lock(&self.flags).insert(name.into(), None);
    }

    /// Leaves a flag out from the next start on.
    pub fn remove_flag(&self, name: &str) {
        lock(&self.flags).remove(name);
    }

    /// Sets an environment variable from the next start on.
    pub fn set_env(&self, name: &str, value: impl AsRef<OsStr>) {
        lock(&self.environment).insert(name.into(), value.as_ref().into());
    }

    /// Runs another build of `yolmt` from the next start on.
    pub fn set_binary(&self, binary: &Path) {
        *lock(&self.binary) = Some(binary.into());
    }

    /// The `yolmt serve` command that [`start`](Self::start) runs.
    pub fn command(&self) -> Command {
        let mut command = lock(&self.binary).as_deref().map_or_else(yolmt, command_for);
        command.arg("serve").envs(lock(&self.environment).iter());
        for (name, value) in lock(&self.flags).iter() {
            command.arg(name).args(value);
        }
        command
    }

    /// Starts the member, and does not wait for it.
    pub fn start(&self) {
        self.start_with(self.command());
    }

    /// Starts the member through another command, such as a wrapper that execs it.
    pub fn start_with(&self, command: Command) {
        self.begin_life(|label| Process::spawn(label, command));
    }

    /// Starts the member with all its output going to `output`, and not to its log.
    pub fn start_with_output(&self, output: OwnedFd) {
        self.begin_life(|label| Process::spawn_with_output(label, self.command(), output));
    }

    fn begin_life(&self, spawn: impl FnOnce(String) -> Process) {
        assert!(!self.is_running(), "member {} is already running", self.id);
        let mut lives = lock(&self.lives);
        let label = format!("member {}, start {}", self.id, lives.len() + 1);
        lives.push(Arc::new(spawn(label)));
    }

    /// The process of the latest start.
    pub fn process(&self) -> Arc<Process> {
        let latest = lock(&self.lives).last().cloned();
        latest.unwrap_or_else(|| panic!("member {} was never started", self.id))
    }

    /// Whether a process is running, or paused.
    pub fn is_running(&self) -> bool {
        lock(&self.lives).last().is_some_and(|process| process.exit_status().is_none())
    }

    /// Panics if the member was never started or has exited.
    pub fn assert_running(&self) {
        if let Some(status) = self.process().exit_status() {
            panic!("member {} has ended with {status}", self.id);
        }
    }

    /// Sends SIGKILL and waits until the process is gone.
    pub fn kill(&self) {
        if self.is_running() {
            self.process().kill();
        }
    }

    /// Kills the member and starts it again.
    pub fn restart(&self) {
        self.kill();
        self.start();
    }

    /// Sends SIGSTOP.
    pub fn pause(&self) {
        self.process().signal(Signal::SIGSTOP);
    }

    /// Sends SIGCONT.
    pub fn resume(&self) {
        self.process().signal(Signal::SIGCONT);
    }

    /// Sends SIGTERM and waits for the exit.
    pub async fn terminate(&self) -> ExitStatus {
        self.process().signal(Signal::SIGTERM);
        self.wait_exit().await
    }

    /// Waits for the process to end by itself.
    pub async fn wait_exit(&self) -> ExitStatus {
        self.process().wait_exit().await
    }

    /// Waits for exit code 1, and returns the last line of the standard error: the cause.
    pub async fn wait_fatal(&self) -> String {
        let status = self.wait_exit().await;
        assert_eq!(status.code(), Some(1), "member {} ended with {status}", self.id);
        self.process().stderr().lines().last().unwrap_or_default().to_owned()
    }

    /// Kills the member and deletes its data directory.
    pub fn wipe(&self) {
        self.kill();
        std::fs::remove_dir_all(&self.data_dir).expect("delete the data directory");
    }

    /// The output of the latest start.
    pub fn log(&self) -> String {
        self.process().log()
    }

    /// The output of every start.
    pub fn whole_log(&self) -> String {
        lock(&self.lives).iter().map(|process| process.log()).collect()
    }

    /// Waits until the latest start logs a line that contains `text`, and returns that line.
    pub async fn wait_log(&self, text: &str) -> String {
        eventually(&format!("member {} to log {text:?}", self.id), async || {
            self.log().lines().find(|line| line.contains(text)).map(str::to_owned)
        })
        .await
    }

    /// The resident memory now.
    pub fn rss_bytes(&self) -> u64 {
        self.process().rss_bytes()
    }

    /// The most resident memory since the latest start.
    pub fn peak_rss_bytes(&self) -> u64 {
        self.process().peak_rss_bytes()
    }

    /// Whether `/readyz` answers 200.
    pub async fn is_ready(&self) -> bool {
        matches!(http_get(&self.metrics_address(), "/readyz").await, Ok((200, _)))
    }

    /// Waits until `/readyz` answers 200.
    pub async fn wait_ready(&self) {
        self.wait_for_page("/readyz").await;
    }

    /// Waits until `/healthz` answers 200, which needs no majority.
    pub async fn wait_alive(&self) {
        self.wait_for_page("/healthz").await;
    }

    /// Scrapes `/metrics`.
    pub async fn metrics(&self) -> Metrics {
        Metrics { text: self.wait_for_page("/metrics").await }
    }

    /// The sum of the series that match a selector (see [`Metrics::get`]); 0 if none does.
    pub async fn metric(&self, selector: &str) -> f64 {
        self.metrics().await.get(selector).unwrap_or(0.0)
    }

    /// Waits until a series exists and its value is `wanted`.
    pub async fn wait_metric(&self, selector: &str, wanted: impl Fn(f64) -> bool) -> f64 {
        eventually(&format!("{selector} of member {}", self.id), async || {
            let value = self.metrics().await.get(selector);
            value.filter(|&value| wanted(value)).ok_or(value)
        })
        .await
    }

    async fn wait_for_page(&self, path: &str) -> String {
        eventually(&format!("{path} of member {}", self.id), async || {
            self.assert_running();
            match http_get(&self.metrics_address(), path).await {
                Ok((200, body)) => Ok(body),
                other => Err(other),
            }
        })
        .await
    }
}
