//! Faults that never end. A quorum is healthy and fully connected, and must decide regardless.

use super::{Event, Local, Stage, TICK, Wire, World, plan::pick, workload::name};
use crate::{MemberId, MemberSet, Pacing, Request, sim::violation::Checked};

const FOR_EVER: u64 = u64::MAX / 2;

/// Longer than the failure detector's period of narrowing.
const SLOW_SYNC: u64 = 130 * TICK;

/// What is wrong with a member outside the quorum.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Defect {
    #[default]
    None,
    Down,
    DiskHangs,
    AlgorithmHangs,
    EveryStepFails,
    /// Only the steps that receive a message fail.
    LaterStepsFail,
    CrashLoop,
    /// It has restarted with another algorithm, and cannot go on with its open instances.
    NewAlgorithm,
}

/// What is wrong with one direction of a link to or from such a member.
#[derive(Debug, Clone, Copy)]
enum LinkDefect {
    None,
    Cut,
    Lossy,
    /// Every frame waits this long in a queue.
    Slow(u64),
    /// It works or fails by chance, for this long at a time.
    Flapping(u64),
}

impl World<'_> {
    /// Breaks all but a quorum for good, if enough members have joined to make one.
    pub(super) fn begin_lasting_faults(&mut self) -> Checked {
        let (quorum, mut ids) =
            (self.cluster.config.membership().quorum(), self.cluster.ids().collect::<Vec<_>>());
        ids.retain(|id| self.has_joined(*id));
        if ids.len() < quorum || self.cluster.nodes.values().any(|node| node.stale) {
            return Ok(());
        }
        self.cluster.random.shuffle(&mut ids);
        let well: MemberSet = ids.into_iter().take(quorum).collect();
        self.cluster.note(format_args!("from now on only members {well:?} are sure to be well"));
        self.stage = Stage::Impaired { well, since: self.now() };
        let is_symmetric = self.cluster.random.bool();
        for (from, to) in self.pairs() {
            if from < to && !(well.contains(from) && well.contains(to)) {
                let forth = self.any_link_defect();
                let back = if is_symmetric { forth } else { self.any_link_defect() };
                self.break_link(from, to, forth);
                self.break_link(to, from, back);
            }
        }
        for id in self.cluster.ids().filter(|id| !well.contains(*id)) {
            self.break_member(id)?;
        }
        if self.cluster.config.pacing == Pacing::Eager && self.up_to(49) == 0 {
            self.cluster.note(format_args!("from now on every sync is slow"));
            self.sync_time = SLOW_SYNC;
        }
        // The first calls meet the detectors as they find out, and the next as they have settled.
        let delay = self.up_to(80 * TICK);
        self.last_calls_at = self.now() + delay;
        self.after(delay, Event::LateCalls);
        self.late_calls()
    }

    /// Calls on every member, with enough names that most members coordinate one.
    pub(super) fn late_calls(&mut self) -> Checked {
        let wave = self.value_count;
        for id in self.cluster.ids() {
            let rival = self.any_member();
            self.propose(id, name(&format!("late/{wave}/{id}")), false)?;
            self.propose(id, name(&format!("late/{wave}/{rival}")), false)?;
            self.cluster.request(id, Request::Get(name(&format!("late/{wave}/1"))));
            self.call_on_a_chain(id)?;
        }
        // A member outside the quorum must not be able to decide under a confirmed retirement.
        let id = self.any_member();
        self.cluster.request(id, Request::Retire(name(&format!("gone/{wave}/"))));
        Ok(())
    }

    fn any_link_defect(&mut self) -> LinkDefect {
        match self.up_to(10) {
            0..=4 => LinkDefect::None,
            5..=7 => LinkDefect::Cut,
            8 => LinkDefect::Lossy,
            9 => LinkDefect::Slow(pick(&mut self.cluster.random, &[15, 60]) * TICK),
            _ => LinkDefect::Flapping(pick(&mut self.cluster.random, &[3, 15, 60]) * TICK),
        }
    }

    fn break_link(&mut self, from: MemberId, to: MemberId, defect: LinkDefect) {
        match defect {
            LinkDefect::None => return,
            LinkDefect::Cut => self.cut(from, to, FOR_EVER),
            LinkDefect::Lossy => *self.wire(from, to) = Wire { loss: 0.5, ..Wire::default() },
            LinkDefect::Slow(delay) => *self.wire(from, to) = Wire { delay, ..Wire::default() },
            LinkDefect::Flapping(period) => {
                *self.wire(from, to) = Wire { flap_period: Some(period), ..Wire::default() };
            }
        }
        self.cluster.note(format_args!("the link from {from} to {to} stays {defect:?}"));
    }

    fn break_member(&mut self, id: MemberId) -> Checked {
        use Defect::*;
        let defects = [
            Down,
            DiskHangs,
            AlgorithmHangs,
            EveryStepFails,
            LaterStepsFail,
            CrashLoop,
            NewAlgorithm,
        ];
        // Members that are sound, but badly connected, make the hardest cases.
        let defect =
            if self.up_to(1) == 0 { None } else { pick(&mut self.cluster.random, &defects) };
        self.cluster.note(format_args!("member {id} stays {defect:?}"));
        self.machines[id].defect = defect;
        match defect {
            Down => self.stop(id),
            DiskHangs => self.machines[id].disk_back_at = FOR_EVER,
            AlgorithmHangs => self.machines[id].algorithm_back_at = FOR_EVER,
            CrashLoop | NewAlgorithm => {
                self.stop(id);
                return self.start(id);
            }
            None | EveryStepFails | LaterStepsFail => {}
        }
        Ok(())
    }

    /// Has a member that has just started crash again, if that is what it does.
    pub(super) fn keep_crashing(&mut self, id: MemberId) {
        if self.machines[id].defect == Defect::CrashLoop {
            let limit = pick(&mut self.cluster.random, &[5, 60]) * TICK;
            let delay = TICK + self.up_to(limit);
            self.at(id, delay, Local::CrashAgain);
        }
    }

    /// Ends the lasting faults of members, once the quorum has shown that it can live with them.
    pub(super) fn mend_members(&mut self) {
        self.sync_time = 0;
        for id in self.cluster.ids() {
            if std::mem::take(&mut self.machines[id].defect) != Defect::None {
                self.stop(id);
            }
        }
    }
}
