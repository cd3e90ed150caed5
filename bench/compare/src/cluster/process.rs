//! A child process that cannot outlive this program, and what it has used.

use std::{
    fs::{self, File},
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, bail};
use nix::{
    sys::{
        prctl::set_pdeathsig,
        signal::{Signal, kill},
    },
    unistd::Pid,
};

/// `/proc` counts CPU time in hundredths of a second, whatever the kernel's own tick.
const CLOCK_TICKS_PER_SECOND: f64 = 100.0;

pub struct Process {
    command: Command,
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn start(mut command: Command, log: PathBuf) -> Result<Self> {
        let file = File::create(&log)?;
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        // Drop is not enough when this program is killed or aborts.
        // SAFETY: between fork and exec the closure makes one system call and allocates nothing.
        #[allow(unsafe_code)]
        unsafe {
            command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?));
        }
        let child =
            command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?;
        Ok(Self { command, child, log })
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.child.id() as i32), signal)?)
    }

    pub fn kill(&mut self) -> Result<()> {
        self.child.kill()?;
        self.child.wait()?;
        Ok(())
    }

    /// Runs the same command again, after [`Self::kill`].
    pub fn start_again(&mut self) -> Result<()> {
        self.child = self.command.spawn()?;
        Ok(())
    }

    /// Fails with the end of the log if the process has exited.
    pub fn check_running(&mut self) -> Result<()> {
        let Some(status) = self.child.try_wait()? else { return Ok(()) };
        let log = String::from_utf8_lossy(&fs::read(&self.log)?).into_owned();
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(5)..].join("\n");
        bail!("{:?} ended ({status}):\n{tail}", self.command.get_program())
    }

    pub fn usage(&self) -> Result<Usage> {
        Usage::of(self.child.id())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It fails only if the process is gone already.
        let _ = self.kill();
    }
}

/// What a process has used since it started.
#[derive(Debug, PartialEq)]
pub struct Usage {
    pub cpu_seconds: f64,
    /// Whole pages sent to the disk, so a page that is synced twice counts twice.
    pub disk_bytes: f64,
    pub memory_mib: f64,
    pub peak_memory_mib: f64,
}

impl Usage {
    pub fn of(pid: u32) -> Result<Self> {
        let read = |file| fs::read_to_string(format!("/proc/{pid}/{file}"));
        Self::parse(&read("stat")?, &read("io")?, &read("status")?)
            .with_context(|| format!("/proc/{pid} does not describe a running process"))
    }

    fn parse(stat: &str, io: &str, status: &str) -> Option<Self> {
        // The program's name comes before these fields and may itself hold spaces.
        let mut times = stat.rsplit_once(')')?.1.split_whitespace().skip(11);
        let ticks = times.next()?.parse::<f64>().ok()? + times.next()?.parse::<f64>().ok()?;
        Some(Self {
            cpu_seconds: ticks / CLOCK_TICKS_PER_SECOND,
            disk_bytes: field(io, "write_bytes:")?,
            memory_mib: field(status, "VmRSS:")? / 1024.0,
            peak_memory_mib: field(status, "VmHWM:")? / 1024.0,
        })
    }
}

/// The number after `label` in a file of `/proc`.
pub fn field(text: &str, label: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[test]
    fn usage_is_read_from_the_right_fields() {
        let stat = "7 (a) b) S 1 7 7 0 -1 4194560 90 0 0 0 150 25 3 4 20 0 9";
        let io = "wchar: 1\ncancelled_write_bytes: 2\nwrite_bytes: 4096\n";
        let usage = Usage::parse(stat, io, "VmHWM:\t  2048 kB\nVmRSS:\t 1024 kB\n");
        assert_eq!(
            usage,
            Some(Usage {
                cpu_seconds: 1.75,
                disk_bytes: 4096.0,
                memory_mib: 1.0,
                peak_memory_mib: 2.0
            })
        );
    }

    #[test]
    fn even_a_stopped_process_ends_with_its_handle() {
        let directory = tempfile::tempdir().unwrap();
        let mut command = Command::new("sleep");
        command.arg("60");
        let process = Process::start(command, directory.path().join("log")).unwrap();
        let entry = format!("/proc/{}", process.child.id());
        process.signal(Signal::SIGSTOP).unwrap();
        assert!(Path::new(&entry).exists());
        drop(process);
        assert!(!Path::new(&entry).exists());
    }
}
