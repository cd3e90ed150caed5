//! A stretch of an execution in which links and suspicions stay as they are.

use std::collections::VecDeque;

use fastrand::Rng;

use super::{execution::Execution, failure::Ending};
use crate::{
    ProcessId, ProcessSet,
    limits::MAX_MEMBERS,
    sim::violation::{Checked, ensure},
};

/// The steps that a stable period may take, times the square of the number of processes.
const STABLE_STEPS: usize = 100;

/// One step in so many is followed by one that the wrapper would skip, to test property B2.
const PROBE_ONE_IN: u8 = 64;

/// Which of the possible steps comes next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    OldestFirst,
    NewestFirst,
    Random,
}

/// What becomes of the messages that were in flight when the period began.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Backlog {
    /// They arrive like any other.
    Mixed,
    /// One arrives whenever nothing else can happen, and in this percentage of the other steps.
    Held(Order, u8),
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Period {
    /// The processes that take steps.
    pub group: ProcessSet,
    /// By recipient, the senders whose messages may arrive.
    pub hears: [ProcessSet; MAX_MEMBERS],
    /// The processes whose broadcasts join the backlog. They can answer, but cannot interrupt.
    pub muffled: ProcessSet,
    pub suspects: [ProcessSet; MAX_MEMBERS],
    pub order: Order,
    pub backlog: Backlog,
    /// The percentage of new messages that join the backlog.
    pub late_percent: u8,
    /// The percentage of new messages that a message of the backlog precedes on the same link. That
    /// is when its recipient is most likely to take it for the new one.
    pub stale_percent: u8,
    pub max_steps: usize,
}

/// Why a period ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    /// Its last step is a decision.
    Decided,
    AllWait,
    OutOfSteps,
}

/// A process, and the message that it is to receive.
type Choice = (ProcessId, Option<usize>);

impl Order {
    fn take(self, choices: &mut VecDeque<Choice>, random: &mut Rng) -> Option<Choice> {
        match self {
            Self::Random if choices.len() > 1 => {
                choices.swap_remove_back(random.usize(..choices.len()))
            }
            Self::NewestFirst => choices.pop_back(),
            _ => choices.pop_front(),
        }
    }
}

fn take_from_same_link(
    run: &Execution<'_>,
    like: Choice,
    backlog: &mut VecDeque<Choice>,
    random: &mut Rng,
) -> Option<Choice> {
    let link = |(to, message): Choice| (message.map(|message| run.messages[message].from), to);
    let places: Vec<_> = (0..backlog.len()).filter(|it| link(backlog[*it]) == link(like)).collect();
    backlog.remove(random.choice(places)?)
}

impl Period {
    /// The messages from number `first` on that may arrive.
    fn audible(&self, run: &Execution<'_>, first: usize) -> impl Iterator<Item = Choice> {
        let waiting = (first..).zip(&run.messages[first..]).filter(|(_, message)| {
            !message.is_received
                && self.group.contains(message.to)
                && self.hears[message.to.index()].contains(message.from)
        });
        waiting.map(|(number, message)| (message.to, Some(number)))
    }

    /// Takes steps until one decides. No process of the group may have decided before.
    pub async fn play(&self, run: &mut Execution<'_>, random: &mut Rng) -> Checked<End> {
        let mut next: VecDeque<Choice> = self.group.iter().map(|id| (id, None)).collect();
        let mut backlog: VecDeque<Choice> = self.audible(run, 0).collect();
        let (backlog_order, backlog_percent) = match self.backlog {
            Backlog::Held(order, percent) => (order, percent),
            Backlog::Mixed => {
                next.append(&mut backlog);
                (self.order, 0)
            }
        };
        let end = run.len() + self.max_steps;
        while run.len() < end {
            let is_old =
                next.is_empty() || (!backlog.is_empty() && random.u8(..100) < backlog_percent);
            let mut choice = if is_old {
                backlog_order.take(&mut backlog, random)
            } else {
                self.order.take(&mut next, random)
            };
            if let Some(new) = choice.filter(|_| !is_old && random.u8(..100) < self.stale_percent)
                && let Some(stale) = take_from_same_link(run, new, &mut backlog, random)
            {
                next.push_back(new);
                choice = Some(stale);
            }
            let Some((process, mut message)) = choice else { return Ok(End::AllWait) };
            let (suspects, first_new) = (self.suspects[process.index()], run.messages.len());
            if message.is_none() && !run.is_due(process, suspects) {
                continue;
            }
            if message.is_some() && !run.has_started(process) {
                next.push_back((process, message.take()));
            }
            run.take(process, message, suspects).await?;
            if !run.decided.contains(process) && random.u8(..PROBE_ONE_IN) == 0 {
                run.take(process, None, suspects).await?;
            }
            if run.decided.contains(process) {
                return Ok(End::Decided);
            }
            if run.is_due(process, suspects) {
                next.push_back((process, None));
            }
            for choice in self.audible(run, first_new) {
                let is_muffled = self.muffled.contains(process)
                    && choice.1.is_some_and(|it| run.is_broadcast(it));
                let is_late = is_muffled || random.u8(..100) < self.late_percent;
                if is_late { &mut backlog } else { &mut next }.push_back(choice);
            }
        }
        Ok(End::OutOfSteps)
    }
}

/// Crashes some processes and makes the detector perfect. A correct process must then decide.
///
/// It cannot be taken back.
pub(super) async fn stabilise(run: &mut Execution<'_>, ending: Ending) -> Checked {
    let Ending { crashed, seed } = ending;
    run.ending = Some((run.len(), ending));
    // Otherwise the wrapper tells everyone.
    if run.decided.iter().any(|id| !crashed.contains(id)) {
        return Ok(());
    }
    let mut random = Rng::with_seed(seed.unwrap_or(0));
    for message in run.messages.iter_mut().filter(|message| crashed.contains(message.from)) {
        message.is_received |= seed.is_none() || random.bool();
    }
    let first_round = run.ids().map(|id| run.round(id)).max().unwrap_or(1);
    let period = Period {
        group: run.ids().filter(|id| !crashed.contains(*id)).collect(),
        hears: [run.ids().collect(); MAX_MEMBERS],
        muffled: ProcessSet::EMPTY,
        suspects: [crashed; MAX_MEMBERS],
        order: if seed.is_some() { Order::Random } else { Order::OldestFirst },
        backlog: Backlog::Mixed,
        late_percent: 0,
        stale_percent: 0,
        // The backlog may be of any length, and none of it need help.
        max_steps: STABLE_STEPS * run.process_count().pow(2) + run.messages.len(),
    };
    let end = period.play(run, &mut random).await?;
    let crashed = match crashed {
        ProcessSet::EMPTY => "no process has crashed".to_owned(),
        crashed => format!("processes {crashed:?} have crashed"),
    };
    ensure!(
        end != End::AllWait,
        Termination,
        "{crashed}, the detector is perfect and every message has arrived, but all wait and none decides"
    );
    ensure!(
        end != End::OutOfSteps,
        Termination,
        "{crashed} and the detector has been perfect for {} steps, but none decides",
        period.max_steps
    );
    let rounds = run.output(run.len() - 1).round.saturating_sub(first_round);
    run.bounds.rounds_to_decide = run.bounds.rounds_to_decide.max(rounds);
    Ok(())
}
