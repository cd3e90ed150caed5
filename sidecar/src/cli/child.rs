//! Ties a child process to this one.

use std::process::Command;

/// Has the kernel kill the child when the calling thread ends, even by SIGKILL.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub fn die_with_this_thread(command: &mut Command) {
    use std::os::unix::process::CommandExt;

    use nix::{sys::signal::Signal, unistd::Pid};

    let parent = Pid::this();
    let tie = move || {
        nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
        // The parent may have died before the line above.
        if Pid::parent() == parent { Ok(()) } else { Err(nix::Error::ESRCH.into()) }
    };
    // SAFETY: between fork and exec, `tie` only makes system calls. It neither allocates nor locks.
    unsafe { command.pre_exec(tie) };
}

/// Only Linux can do this.
#[cfg(not(target_os = "linux"))]
pub fn die_with_this_thread(_: &mut Command) {}
