//! Finding, signalling and reaping every process below this one.
//!
//! A process group would not do: programs such as `timeout` and `setsid` leave theirs.

use std::{
    collections::HashMap,
    fs,
    os::unix::process::ExitStatusExt,
    process::ExitStatus,
    thread,
    time::{Duration, Instant},
};

use nix::{
    libc,
    sys::signal::{Signal, kill},
    unistd::Pid,
};

/// Only a process of another user, or one that is stuck in the kernel, outlasts this.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);
const KILL_INTERVAL: Duration = Duration::from_millis(5);

/// Makes this process the parent of any descendant whose own parent ends, where that is possible.
pub fn adopt_orphans() -> nix::Result<()> {
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_child_subreaper(true)?;
    Ok(())
}

/// Reaps the children that have ended, and returns whether any others are left.
#[allow(unsafe_code)]
pub fn reap(mut ended: impl FnMut(Pid, ExitStatus)) -> bool {
    loop {
        let mut status = 0;
        // SAFETY: the call only writes to `status`. nix's wrapper fails on a real-time signal.
        match unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG) } {
            -1 => return false,
            0 => return true,
            pid => ended(Pid::from_raw(pid), ExitStatus::from_raw(status)),
        }
    }
}

/// Sends SIGKILL until no descendant is left, and returns whether it came to that.
pub fn kill_all() -> bool {
    let began = Instant::now();
    while reap(|_, _| {}) {
        if began.elapsed() > KILL_TIMEOUT {
            return false;
        }
        signal_all(Signal::SIGKILL, None);
        thread::sleep(KILL_INTERVAL);
    }
    true
}

/// Signals each descendant once, parents first. `child` gets it even where there is no `/proc`.
pub fn signal_all(signal: Signal, child: Option<Pid>) {
    let mut children = children_by_parent();
    let mut generation = children.remove(&Pid::this()).unwrap_or_default();
    generation.extend(child.filter(|child| !generation.contains(child)));
    while !generation.is_empty() {
        generation.iter().for_each(|pid| _ = kill(*pid, signal));
        generation = generation.iter().filter_map(|pid| children.remove(pid)).flatten().collect();
    }
}

fn children_by_parent() -> HashMap<Pid, Vec<Pid>> {
    let mut children = HashMap::<_, Vec<_>>::new();
    // In the `/proc` of another namespace, the same numbers mean other processes.
    if !fs::read_link("/proc/self").is_ok_and(|it| it.as_os_str() == &*Pid::this().to_string()) {
        return children;
    }
    for entry in fs::read_dir("/proc").into_iter().flatten().flatten() {
        let Some(pid) = entry.file_name().to_str().and_then(|it| it.parse().ok()) else { continue };
        if let Some(parent) = fs::read(entry.path().join("stat")).ok().and_then(|it| parent(&it)) {
            children.entry(parent).or_default().push(Pid::from_raw(pid));
        }
    }
    children
}

/// Parses `PID (NAME) STATE PARENT ...`, where the name may hold any bytes.
fn parent(stat: &[u8]) -> Option<Pid> {
    let after_name = str::from_utf8(stat.rsplit(|byte| *byte == b')').next()?).ok()?;
    after_name.split_whitespace().nth(1)?.parse().ok().map(Pid::from_raw)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_pass_for_the_parent() {
        assert_eq!(parent(b"7 (a) S 1 \xff) R 42 7 7 0"), Some(Pid::from_raw(42)));
        assert_eq!(parent(b""), None);
    }
}
