//! What goes wrong.

use super::{
    Event, Local, Machine, Stage, TICK, Wire, World,
    plan::{FaultKind, pick},
};
use crate::{
    MemberId, MemberSet, MemoryStore,
    sim::violation::{Checked, ensure},
};

/// How long a stale directory waits for a witness: the grace of a real member.
const STALE_GRACE_TICKS: u64 = 50;

impl World<'_> {
    pub(super) fn next_fault(&mut self) -> Checked {
        if self.stage != Stage::Faulty || self.plan.faults.is_empty() {
            return Ok(());
        }
        let gap = self.up_to(2 * self.plan.fault_gap);
        self.after(gap, Event::Fault);
        if self.is_faulty() {
            let fault = pick(&mut self.cluster.random, &self.plan.faults);
            self.inject(fault)?;
        }
        Ok(())
    }

    /// How long a fault lasts. None outlasts the healing.
    fn outage(&mut self) -> u64 {
        let limit = pick(&mut self.cluster.random, &[1, 8, 8, 40]) * TICK;
        self.up_to(limit).min(self.plan.heal_at.saturating_sub(self.now()))
    }

    fn inject(&mut self, fault: FaultKind) -> Checked {
        let (id, other, outage) = (self.any_member(), self.any_member(), self.outage());
        let until = self.now() + outage;
        self.cluster.note(format_args!("{fault:?}: member {id} (and {other}), until {until}"));
        let machine = &mut self.machines[id];
        match fault {
            FaultKind::Crash => self.crash(id),
            FaultKind::PowerCut if id == other => self.cluster.ids().for_each(|id| self.crash(id)),
            FaultKind::PowerCut => [id, other].into_iter().for_each(|id| self.crash(id)),
            FaultKind::Death if self.dead.len() < self.cluster.config.max_faulty as usize => {
                self.dead.insert(id);
                self.stop(id);
            }
            FaultKind::Death => {}
            FaultKind::CutOneWay => self.cut(id, other, until),
            FaultKind::CutBothWays => {
                self.cut(id, other, until);
                self.cut(other, id, until);
            }
            FaultKind::Partition => {
                let side: MemberSet = [id, other].into_iter().collect();
                for (inside, outside) in self.pairs() {
                    if side.contains(inside) != side.contains(outside) {
                        self.cut(inside, outside, until);
                    }
                }
            }
            FaultKind::Reconnect => self.disconnect(id, other),
            FaultKind::DiskHangs => machine.disk_back_at = until,
            FaultKind::AlgorithmHangs => machine.algorithm_back_at = until,
            FaultKind::AlgorithmDies => {
                machine.busy_until = machine.busy_until.max(until);
                self.at(id, outage, Local::AlgorithmBack);
                self.cluster.member_mut(id).into_iter().for_each(|member| {
                    member.set_algorithm_available(false);
                });
            }
            FaultKind::Quota => {
                let member = self.cluster.member_mut(id);
                member.into_iter().for_each(|member| member.set_storage_full(outage < 2 * TICK));
            }
            FaultKind::Sweep => self.sweep(),
            FaultKind::Copy => self.run_copy(id),
            FaultKind::Wipe => self.lose_disks(id),
            FaultKind::Rollback => return self.roll_back(id),
        }
        Ok(())
    }

    /// A store may drop only what the member knows to be retired or superseded on disk.
    pub(super) fn sweep(&mut self) {
        for (machine, node) in self.machines.values().zip(self.cluster.nodes.values_mut()) {
            if machine.synced.is_none() {
                node.disk.sweep();
            }
        }
    }

    pub(super) fn pairs(&self) -> Vec<(MemberId, MemberId)> {
        self.cluster.ids().flat_map(|from| self.peers(from).map(move |to| (from, to))).collect()
    }

    pub(super) fn cut(&mut self, from: MemberId, to: MemberId, until: u64) {
        *self.wire(from, to) =
            Wire { cut_until: until, blocks: self.up_to(2) == 0, ..Wire::default() };
    }

    /// Breaks the connection that carries `from`'s frames. `to` does not always notice.
    fn disconnect(&mut self, from: MemberId, to: MemberId) {
        if !self.machines[from].connected.contains(to) {
            return;
        }
        self.machines[from].connected.remove(to);
        let (delay, is_noticed) = (self.duration(self.plan.max_delay), self.up_to(3) > 0);
        self.at(from, delay, Local::Dial(to));
        if let Some(member) = self.cluster.member_mut(to).filter(|_| is_noticed) {
            member.handle_disconnected(from);
        }
    }

    /// Crashes a member. A write in flight is lost, unless it has reached the disk unreported.
    pub(super) fn stop(&mut self, id: MemberId) {
        self.cluster.crash(id);
        for peer in self.peers(id) {
            self.disconnect(id, peer);
            self.disconnect(peer, id);
        }
        let Machine { life, tick_time, backup, deaf_before, defect, .. } =
            std::mem::take(&mut self.machines[id]);
        self.machines[id] = Machine {
            life: life + 1,
            tick_time,
            backup,
            deaf_before,
            defect,
            ..Machine::default()
        };
    }

    pub(super) fn crash(&mut self, id: MemberId) {
        self.stop(id);
        let outage = self.outage();
        self.at(id, outage, Local::Start);
    }

    pub(super) fn wipe(&mut self, id: MemberId) {
        self.crash(id);
        let disk = self.cluster.empty_disk();
        self.cluster.replace_disk(id, disk, false);
        self.lost.insert(id);
    }

    fn may_lose(&self, id: MemberId) -> bool {
        self.lost.contains(id) || self.lost.len() < self.cluster.config.max_faulty as usize
    }

    fn lose_disks(&mut self, id: MemberId) {
        if self.may_lose(id) {
            return self.wipe(id);
        }
        // If no directory that has joined is left, nothing tells the loss from a first start.
        let survivors: Vec<_> = self.peers(id).filter(|id| self.has_joined(*id)).collect();
        if self.plan.loses_too_many && !survivors.is_empty() {
            self.lost_too_many = true;
            self.wipe(id);
        }
    }

    /// Wipes one member more than the algorithm tolerates, all at once.
    pub(super) fn lose_too_many_at_once(&mut self) {
        let mut ids: Vec<_> = self.cluster.ids().collect();
        self.cluster.random.shuffle(&mut ids);
        for id in ids.into_iter().take(self.cluster.config.max_faulty as usize + 1) {
            self.wipe(id);
            self.doomed.insert(id);
        }
        self.lost_too_many = true;
    }

    pub(super) fn has_joined(&self, id: MemberId) -> bool {
        self.cluster.disk(id).hard_state().joined && !self.cluster.nodes[id].stale
    }

    pub(super) fn check_joining(&mut self, id: MemberId) -> Checked {
        if self.has_joined(id) {
            let doomed = self.doomed;
            ensure!(
                !doomed.contains(id),
                LostDisks,
                "member {id} joins though {doomed:?} were lost"
            );
            self.lost.remove(id);
        }
        Ok(())
    }

    /// Takes a backup, or restores the last one while a witness is up.
    fn roll_back(&mut self, id: MemberId) -> Checked {
        let Some(backup) = self.machines[id].backup.take() else {
            self.machines[id].backup = Some(self.cluster.disk(id).clone());
            return Ok(());
        };
        let witness = self.peers(id).find(|peer| self.is_witness(*peer, id, &backup));
        let Some(witness) = witness.filter(|_| self.may_lose(id)) else {
            self.machines[id].backup = Some(backup);
            return Ok(());
        };
        self.stop(id);
        self.cluster.replace_disk(id, backup, true);
        self.lost.insert(id);
        self.machines[id].deaf_before = self.now() + 1;
        *self.wire(witness, id) = Wire::default();
        *self.wire(id, witness) = Wire::default();
        let usual =
            std::mem::replace(&mut self.cluster.config.startup_grace_ticks, STALE_GRACE_TICKS);
        self.start(id)?;
        self.cluster.config.startup_grace_ticks = usual;
        Ok(())
    }

    /// Whether `peer` is in good health and knows that `backup` is not `id`'s newest directory.
    fn is_witness(&self, peer: MemberId, id: MemberId, backup: &MemoryStore) -> bool {
        let machine = &self.machines[peer];
        let well_at = machine.busy_until.max(machine.disk_back_at).max(machine.algorithm_back_at);
        let (ours, theirs) = (backup.hard_state(), self.cluster.disk(peer).hard_state());
        let record = theirs.peer(id);
        let knows = if record.identity == Some(ours.identity) {
            // It must not be about to record a newer directory instead.
            self.cluster.disk(id).hard_state().identity == ours.identity
                && record.seen.is_some_and(|seen| !ours.lineage.contains(seen))
        } else {
            record.former.contains(&ours.identity)
                && ours.joined
                && ours.peer(peer).identity == Some(theirs.identity)
                && theirs.joined
        };
        knows && self.cluster.member(peer).is_some() && well_at <= self.now() + 3 * TICK
    }
}
