//! The signals that the lock's holder passes on.

use std::{io, mem::MaybeUninit, ptr, thread};

use nix::{
    libc,
    sys::signal::{
        SigSet, SigmaskHow,
        Signal::{self, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2},
        raise,
    },
};
use tokio::sync::mpsc;

const PASSED_ON: [Signal; 6] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];

/// Beyond this, signals wait in the kernel, which keeps one of each kind.
const MAX_QUEUED: usize = 16;

/// What a shell reports for a process that this signal has ended.
pub fn exit_code(signal: i32) -> u8 {
    (128 + signal) as u8
}

/// Signals that wait to be read, and no longer end this process.
pub struct Blocked {
    signals: SigSet,
    /// For the command to start with.
    pub previous_mask: SigSet,
}

/// Leaves out those that the caller ignores, as `nohup` does. The command ignores them too.
pub fn block() -> nix::Result<Blocked> {
    let signals: SigSet = PASSED_ON.into_iter().filter(|signal| !is_ignored(*signal)).collect();
    Ok(Blocked { signals, previous_mask: signals.thread_swap_mask(SigmaskHow::SIG_BLOCK)? })
}

#[allow(unsafe_code)]
fn is_ignored(signal: Signal) -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: without a new action the call only fills in `action`, for which zeroes are valid too.
    unsafe {
        libc::sigaction(signal as i32, ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}

pub struct Received {
    pub signal: Signal,
    /// Whether it came from a key such as Ctrl-C, and so went to the whole process group.
    pub from_terminal: bool,
}

pub struct Signals {
    queue: mpsc::Receiver<Received>,
    was_interrupted_at_terminal: bool,
}

impl Signals {
    pub fn listen(blocked: &Blocked) -> io::Result<Self> {
        let (sender, queue) = mpsc::channel(MAX_QUEUED);
        let mut receive = receiver(blocked.signals)?;
        thread::Builder::new().name("yolmt-signals".into()).spawn(move || {
            while receive().is_none_or(|received| sender.blocking_send(received).is_ok()) {}
        })?;
        Ok(Self { queue, was_interrupted_at_terminal: false })
    }

    /// It is safe to cancel.
    pub async fn next(&mut self) -> Received {
        let received = self.queue.recv().await.expect("the thread lives as long as the queue");
        self.was_interrupted_at_terminal |= received.from_terminal && received.signal == SIGINT;
        received
    }

    /// After Ctrl-C, a shell goes on with its script unless its child has died of the signal.
    pub fn die_if_interrupted_at_terminal(self) {
        if self.was_interrupted_at_terminal {
            let _ = SigSet::from(SIGINT).thread_unblock().and_then(|()| raise(SIGINT));
        }
    }
}

/// A function that waits for the next signal, unless it is interrupted.
#[cfg(target_os = "linux")]
fn receiver(signals: SigSet) -> nix::Result<impl FnMut() -> Option<Received>> {
    use nix::sys::signalfd::{SfdFlags, SignalFd};

    let source = SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC)?;
    Ok(move || {
        let info = source.read_signal().ok()??;
        let signal = Signal::try_from(info.ssi_signo.cast_signed()).ok()?;
        // A hang-up also comes from the kernel, but may go to the session's leader alone.
        let from_terminal = info.ssi_code == libc::SI_KERNEL && signal != SIGHUP;
        Some(Received { signal, from_terminal })
    })
}

#[cfg(not(target_os = "linux"))]
fn receiver(signals: SigSet) -> nix::Result<impl FnMut() -> Option<Received>> {
    Ok(move || Some(Received { signal: signals.wait().ok()?, from_terminal: false }))
}
