//! The process that starts the command, and stops it when its time is up.

use std::{
    ffi::OsString,
    io::{self, BufRead, BufReader},
    os::unix::{
        net::UnixStream,
        process::{CommandExt, ExitStatusExt},
    },
    process::{self, Command, ExitStatus},
    sync::mpsc::{self, Receiver},
    thread,
    time::{Duration, Instant},
};

use nix::{
    sys::{
        signal::{SigHandler, SigSet, Signal, kill, signal},
        wait::{WaitPidFlag, WaitStatus, waitpid},
    },
    unistd::{ForkResult, Pid, fork, getpgid, getpgrp, setsid},
};

use super::{
    descendants,
    link::{self, Ending, Order, Report},
    signals,
};
use crate::cli::{child::die_with_this_thread, exit};

/// How long the processes that a command leaves behind get to end by themselves, as a `tee` that
/// takes its output will.
const LINGER: Duration = Duration::from_secs(1);

/// Beyond this, orders wait in the socket.
const MAX_QUEUED_EVENTS: usize = 16;

/// The holder's handle on its watchdog.
pub struct Watchdog {
    pid: Pid,
    /// What the times in orders count from.
    pub epoch: Instant,
}

impl Watchdog {
    /// Starts a watchdog, which waits for orders on the socket. There must be no other thread yet.
    #[allow(unsafe_code)]
    pub fn fork(
        command: &[OsString],
        grace: Duration,
        signal_mask: SigSet,
    ) -> io::Result<(Self, UnixStream)> {
        let (ours, theirs) = UnixStream::pair()?;
        let epoch = Instant::now();
        // If the watchdog is killed, the holder has to find the command's processes.
        descendants::adopt_orphans()?;
        // SAFETY: this sets no handler. If the signal stayed ignored, exit codes would be lost.
        unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
        // SAFETY: this process has one thread, so its copy holds no lock and may do anything.
        match unsafe { fork() }? {
            ForkResult::Parent { child } => Ok((Self { pid: child, epoch }, ours)),
            ForkResult::Child => {
                drop(ours);
                let job = Job { command, grace, signal_mask, epoch };
                let report = job.run(&theirs).unwrap_or_else(|error| not_started(&error));
                let _holder_has_gone = link::send(&theirs, &report);
                process::exit(0)
            }
        }
    }

    /// Ends and reaps the watchdog, once the command has ended or will not be started.
    pub fn dismiss(self) {
        // Only while it is unreaped is the id sure to be its own.
        if waitpid(self.pid, Some(WaitPidFlag::WNOHANG)) == Ok(WaitStatus::StillAlive) {
            let _ = kill(self.pid, Signal::SIGKILL).and_then(|()| waitpid(self.pid, None));
        }
    }
}

enum Event {
    Order(Order),
    ChildEnded,
}

struct Job<'a> {
    command: &'a [OsString],
    /// The time from SIGTERM to SIGKILL.
    grace: Duration,
    signal_mask: SigSet,
    epoch: Instant,
}

impl Job<'_> {
    /// Fails only if the command has not been started.
    fn run(&self, socket: &UnixStream) -> io::Result<Report> {
        // Whatever is sent to the process group, such as Ctrl-Z, must not reach the watchdog.
        SigSet::all().thread_block()?;
        descendants::adopt_orphans()?;
        // So that `killall yolmt` spares it.
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_name(c"lock-watchdog")?;
        let events = events(socket.try_clone()?)?;
        let (token, until) = match events.recv() {
            Ok(Event::Order(Order::Start { token, until })) if self.epoch.elapsed() < until => {
                (token, self.epoch + until)
            }
            _ => return Ok(Report { ending: Ending::Stopped, all_ended: true }),
        };
        let mut running = Running { pid: self.spawn(token)?, group: getpgrp(), status: None };
        // Now even a SIGKILL or SIGSTOP for the group misses the watchdog.
        let _ = setsid();
        Ok(self.supervise(&mut running, &events, until))
    }

    #[allow(unsafe_code)]
    fn spawn(&self, token: u64) -> io::Result<Pid> {
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]).env("YOLMT_LOCK_TOKEN", token.to_string());
        die_with_this_thread(&mut command);
        let mask = self.signal_mask;
        // SAFETY: between fork and exec, this makes one system call.
        unsafe { command.pre_exec(move || Ok(mask.thread_set_mask()?)) };
        Ok(Pid::from_raw(command.spawn()?.id().cast_signed()))
    }

    fn supervise(&self, running: &mut Running, events: &Receiver<Event>, until: Instant) -> Report {
        let mut until = until;
        let mut lingers_until = None;
        while running.reap() {
            let now = Instant::now();
            if let Some(status) = running.status {
                let linger = if status.signal().is_some() { Duration::ZERO } else { LINGER };
                until = until.min(*lingers_until.get_or_insert(now + linger));
            }
            if now >= until {
                break;
            }
            match events.recv_timeout(until - now) {
                Ok(Event::Order(Order::Extend { until: later })) => until = self.epoch + later,
                Ok(Event::Order(Order::Signal { number, from_terminal })) => {
                    running.pass_on(number, from_terminal);
                }
                Ok(Event::Order(Order::Stop)) => until = until.min(Instant::now()),
                Ok(Event::Order(Order::Start { .. }) | Event::ChildEnded) | Err(_) => {}
            }
        }
        let ending = running.status.map_or(Ending::Stopped, |status| {
            let code = status.code().map(|code| code as u8);
            Ending::Exited(code.or(status.signal().map(signals::exit_code)).unwrap_or(exit::FAILED))
        });
        Report { ending, all_ended: running.stop(events, until + self.grace) }
    }
}

struct Running {
    pid: Pid,
    /// The process group in which it began, and in which the holder is.
    group: Pid,
    /// Set once it is reaped, and its id may be another process's.
    status: Option<ExitStatus>,
}

impl Running {
    /// Returns whether the command, or anything that it started, still runs.
    fn reap(&mut self) -> bool {
        descendants::reap(|pid, status| {
            if pid == self.pid {
                self.status.get_or_insert(status);
            }
        })
    }

    fn pass_on(&self, number: i32, from_terminal: bool) {
        // A second Ctrl-C tells many programs to skip their clean-up.
        let has_it_already = from_terminal && getpgid(Some(self.pid)) == Ok(self.group);
        if self.status.is_none() && !has_it_already {
            let _ = Signal::try_from(number).and_then(|signal| kill(self.pid, signal));
        }
    }

    /// Ends all that is left, by force from `kill_at` on. Returns whether that worked.
    fn stop(&mut self, events: &Receiver<Event>, kill_at: Instant) -> bool {
        self.signal_all(Signal::SIGTERM);
        while self.reap() && Instant::now() < kill_at {
            let _ = events.recv_timeout(kill_at.saturating_duration_since(Instant::now()));
        }
        self.signal_all(Signal::SIGKILL);
        descendants::kill_all()
    }

    fn signal_all(&mut self, signal: Signal) {
        if self.reap() {
            descendants::signal_all(signal, self.status.is_none().then_some(self.pid));
        }
    }
}

fn events(socket: UnixStream) -> io::Result<Receiver<Event>> {
    let (orders, events) = mpsc::sync_channel(MAX_QUEUED_EVENTS);
    let children = orders.clone();
    thread::Builder::new().spawn(move || {
        let lines = BufReader::new(socket).lines();
        let received = lines.map_while(|line| serde_json::from_str(&line.ok()?).ok());
        received.chain([Order::Stop]).try_for_each(|order| orders.send(Event::Order(order)))
    })?;
    thread::Builder::new().spawn(move || {
        loop {
            let _ = SigSet::from(Signal::SIGCHLD).wait();
            let _ = children.send(Event::ChildEnded);
        }
    })?;
    Ok(events)
}

fn not_started(error: &io::Error) -> Report {
    let is_missing = error.kind() == io::ErrorKind::NotFound;
    let code = if is_missing { exit::NOT_FOUND } else { exit::CANNOT_RUN };
    Report { ending: Ending::NotStarted { code, cause: error.to_string() }, all_ended: true }
}
