//! The clients' loop: take a slot, propose, retry, check, record.

use std::{cell::RefCell, ops::ControlFlow, rc::Rc, time::Duration};

use futures_util::future::try_join_all;
use tokio::{
    task::{JoinSet, LocalSet},
    time::{Instant, MissedTickBehavior, interval, sleep, timeout},
};

use crate::{
    Failure, InvalidWorkload, Length, Progress, Proposal, Report, Target, Workload, WrongAnswer,
    check::{Exchange, check},
    generate::Generator,
    report::Recorder,
    schedule::{Schedule, Slot},
};

#[cfg(test)]
mod tests;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// The pause after every member has failed a call, so that retries do not spin.
const RETRY_PAUSE: Duration = Duration::from_millis(5);

/// Timers round up to whole milliseconds. A client that was free in time and only overslept
/// by this much is not charged to the system, whose whole latency may be less.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// Why a run has no report.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    /// The workload breaks a limit.
    #[error(transparent)]
    Workload(#[from] InvalidWorkload),
    /// The list of targets is empty.
    #[error("there is no member to send to")]
    NoTargets,
    /// The system is broken.
    #[error("wrong answer: {0}")]
    WrongAnswer(WrongAnswer),
    /// The system refused a call for good.
    #[error("a call failed: {0}")]
    Fatal(String),
    /// A call used up [`Workload::timeout`].
    #[error("a call had no answer after {timeout:?}; its last attempt: {cause}")]
    Unanswered {
        /// How long it was tried.
        timeout: Duration,
        /// What became of the last attempt.
        cause: String,
    },
}

/// Runs the workload, with each client's calls going round the targets in turn.
///
/// `observe` is called ten times a second. If it breaks, no more calls start, and the report
/// covers the run so far. A current-thread runtime costs least.
pub async fn run<T: Target>(
    targets: Vec<T>,
    workload: &Workload,
    mut observe: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<Report, LoadError> {
    workload.validate()?;
    if targets.is_empty() {
        return Err(LoadError::NoTargets);
    }
    let driver = Rc::new(Driver {
        targets,
        workload: workload.clone(),
        generator: RefCell::new(Generator::new(workload.value_bytes)),
        schedule: RefCell::new(Schedule::new(workload)),
        recorder: RefCell::new(Recorder::new()),
        start: Instant::now(),
    });
    let local = LocalSet::new();
    let mut groups = JoinSet::new();
    for group in 0..workload.clients / workload.rivals {
        groups.spawn_local_on(Rc::clone(&driver).drive_group(group), &local);
    }
    let mut ticker = interval(PROGRESS_INTERVAL);
    ticker.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let supervise = async {
        loop {
            tokio::select! {
                ended = groups.join_next() => match ended {
                    Some(Ok(result)) => result?,
                    Some(Err(error)) => std::panic::resume_unwind(error.into_panic()),
                    None => return Ok(driver.report()),
                },
                _ = ticker.tick() => if observe(driver.progress()).is_break() {
                    driver.schedule.borrow_mut().end_early(driver.now());
                },
            }
        }
    };
    local.run_until(supervise).await
}

struct Driver<T> {
    targets: Vec<T>,
    workload: Workload,
    generator: RefCell<Generator>,
    schedule: RefCell<Schedule>,
    recorder: RefCell<Recorder>,
    start: Instant,
}

impl<T: Target> Driver<T> {
    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    /// Drives the clients that propose the same names: one client, unless there are rivals.
    async fn drive_group(self: Rc<Self>, mut first_target: usize) -> Result<(), LoadError> {
        let mut rivals: Vec<_> = (0..self.workload.rivals).map(|_| Exchange::default()).collect();
        while let Some(slot) = self.next_slot().await {
            self.fill(&mut rivals, slot.names);
            if let [alone] = &mut rivals[..] {
                self.call(alone, first_target, slot).await?;
            } else {
                let calls = rivals.iter_mut().zip(first_target..);
                try_join_all(calls.map(|(rival, first)| self.call(rival, first, slot))).await?;
            }
            check(&rivals).map_err(LoadError::WrongAnswer)?;
            if slot.measured {
                self.recorder.borrow_mut().decisions += slot.names as u64;
            }
            first_target += 1;
        }
        Ok(())
    }

    async fn next_slot(&self) -> Option<Slot> {
        let mut now = self.now();
        let mut slot = self.schedule.borrow_mut().take(now)?;
        // At a low rate a slot can be minutes away, and the run may be ended meanwhile.
        while now < slot.due {
            sleep((slot.due - now).min(10 * PROGRESS_INTERVAL)).await;
            if self.schedule.borrow().end().is_some_and(|end| end <= slot.due) {
                return None;
            }
            now = self.now();
            slot.due = now.clamp(slot.due, slot.due + TIMER_SLACK);
        }
        Some(slot)
    }

    fn fill(&self, rivals: &mut [Exchange], names: usize) {
        let mut generator = self.generator.borrow_mut();
        let Some((first, others)) = rivals.split_first_mut() else { return };
        first.proposals.resize_with(names, Proposal::default);
        for proposal in &mut first.proposals {
            generator.write_name(&self.workload.prefix, &mut proposal.name);
            proposal.value = generator.value();
        }
        for other in others {
            other.proposals.resize_with(names, Proposal::default);
            for (proposal, model) in other.proposals.iter_mut().zip(&first.proposals) {
                proposal.name.clone_from(&model.name);
                proposal.value = generator.value();
            }
        }
    }

    async fn call(
        &self,
        exchange: &mut Exchange,
        first_target: usize,
        slot: Slot,
    ) -> Result<(), LoadError> {
        let mut left = self.workload.timeout;
        let deadline = self.now() + left;
        let mut attempts = 0;
        loop {
            let target = &self.targets[(first_target + attempts) % self.targets.len()];
            attempts += 1;
            exchange.answers.clear();
            let attempt = target.propose(&exchange.proposals, &mut exchange.answers);
            let cause = match timeout(self.workload.attempt_timeout.min(left), attempt).await {
                Ok(Ok(())) => {
                    self.recorder.borrow_mut().answered(slot.due, self.now(), slot.measured);
                    return Ok(());
                }
                Ok(Err(Failure::Fatal(cause))) => return Err(LoadError::Fatal(cause)),
                Ok(Err(Failure::Transient(cause))) => {
                    if attempts.is_multiple_of(self.targets.len()) {
                        sleep(RETRY_PAUSE).await;
                    }
                    cause
                }
                Err(_) => "timed out".to_owned(),
            };
            left = deadline.saturating_sub(self.now());
            if left.is_zero() {
                return Err(LoadError::Unanswered { timeout: self.workload.timeout, cause });
            }
            self.recorder.borrow_mut().retries += u64::from(slot.measured);
        }
    }

    fn progress(&self) -> Progress {
        let measured = self.now().checked_sub(self.workload.warm_up);
        let decisions = self.recorder.borrow().decisions;
        let fraction = match self.workload.length {
            Length::Time(duration) => measured.unwrap_or_default().div_duration_f64(duration),
            Length::Count(count) => decisions as f64 / count as f64,
        };
        Progress { measured, decisions, fraction: fraction.min(1.0) }
    }

    fn report(&self) -> Report {
        let schedule = self.schedule.borrow();
        let mut recorder = self.recorder.borrow_mut();
        for (waited, calls) in schedule.backlog() {
            recorder.unsent(waited, calls * self.workload.rivals as u64);
        }
        recorder.report(self.workload.warm_up, schedule.end())
    }
}
