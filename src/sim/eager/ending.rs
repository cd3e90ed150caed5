//! After the faults: everything finishes, everyone learns it, and then nothing is written.

use super::{Event, Local, Stage, TICK, World, workload::name};
use crate::{
    MemberId, MemberSet, Name, NotReady, Request, VotingState,
    sim::violation::{Checked, ensure, violation},
};

/// How long a healed cluster may take. A step that failed again and again is retried this late.
const DEADLINE: u64 = 2500 * TICK;

/// How many slow syncs it may take on top of that.
const SLOW_SYNCS: u64 = 100;

/// How long the writes take that a settled cluster still owes.
const LAST_WRITES: u64 = 3 * TICK;

/// How long an idle cluster is watched.
const IDLE: u64 = 4 * TICK;

impl World<'_> {
    pub(super) fn review(&mut self) -> Checked {
        let now = self.now();
        let living: MemberSet = self.cluster.ids().filter(|id| !self.dead.contains(*id)).collect();
        let mut delay = TICK;
        match self.stage {
            Stage::Faulty => self.end_faults()?,
            Stage::Impaired { well, since } => {
                if self.has_settled(well, since)? && now > self.last_calls_at {
                    self.mend_members();
                    self.heal();
                }
            }
            Stage::Healed { since } if self.lost_too_many && self.refuses_to_serve() => {
                // Give a wrong welcome the time to come.
                if now > self.stragglers_until.max(since + 10 * TICK) {
                    self.stage = Stage::Over;
                }
            }
            Stage::Healed { since } => {
                if self.has_settled(living, since)? {
                    self.settled_ticks.get_or_insert((now - self.plan.heal_at) / TICK);
                    if now > self.stragglers_until {
                        (self.stage, delay) = (Stage::Settled { since }, LAST_WRITES);
                    }
                }
            }
            // A forwarded command that was still on its way may have made one more version.
            Stage::Settled { since }
                if self.chain_clients.is_some() && !self.has_settled(living, since)? =>
            {
                self.stage = Stage::Healed { since };
            }
            Stage::Settled { .. } => {
                (self.stage, delay) = (Stage::Idle { write_count: self.cluster.write_count }, IDLE);
            }
            Stage::Idle { write_count } => {
                ensure!(
                    write_count == self.cluster.write_count,
                    Resources,
                    "an idle member writes"
                );
                self.check_waiters()?;
                self.stage = Stage::Over;
            }
            Stage::Over => {}
        }
        self.after(delay, Event::Review);
        Ok(())
    }

    fn end_faults(&mut self) -> Checked {
        let everyone: MemberSet = self.cluster.ids().collect();
        let (count, max_faulty) = (everyone.len(), self.cluster.config.max_faulty);
        let is_whole = everyone.iter().all(|id| self.has_joined(id)) && !self.plan.crash_stop;
        self.heal();
        if self.plan.lasting {
            return self.begin_lasting_faults();
        } else if is_whole && count > 1 && self.plan.loses_too_many && self.up_to(1) == 0 {
            self.lose_too_many_at_once();
        } else if is_whole && max_faulty > 0 && self.up_to(1) == 0 {
            let well = self.impair(everyone);
            self.stage = Stage::Impaired { well, since: self.now() };
            for id in well.iter() {
                self.propose(id, name(&format!("late/{id}")), false)?;
                self.cluster.request(id, Request::Get(name("late/1")));
                self.call_on_a_chain(id)?;
            }
        }
        Ok(())
    }

    /// Starts a fault that lasts. Returns the members that it must not stop.
    fn impair(&mut self, mut well: MemberSet) -> MemberSet {
        let victim = self.any_member();
        let peers: Vec<_> = self.peers(victim).collect();
        let other = peers[self.cluster.random.usize(..peers.len())];
        let kind = self.up_to(4);
        match kind {
            0 => self.cut(victim, other, u64::MAX),
            1 => [(victim, other), (other, victim)].into_iter().for_each(|(from, to)| {
                self.cut(from, to, u64::MAX);
            }),
            2 => peers.iter().for_each(|peer| self.cut(*peer, victim, u64::MAX)),
            3 => peers.iter().for_each(|peer| self.cut(victim, *peer, u64::MAX)),
            _ => self.stop(victim),
        }
        let what = ["is not heard by", "is cut from", "is deaf to", "is mute to", "is down for"];
        let whom: MemberSet =
            if kind < 2 { [other].into_iter().collect() } else { peers.into_iter().collect() };
        self.cluster
            .note(format_args!("from now on member {victim} {} {whom:?}", what[kind as usize]));
        if kind >= 2 {
            well.remove(victim);
        }
        well
    }

    fn heal(&mut self) {
        self.cluster.note(format_args!("all faults end"));
        self.stage = Stage::Healed { since: self.now() };
        self.pairs()
            .into_iter()
            .for_each(|(from, to)| *self.wire(from, to) = super::Wire::default());
        for id in self.cluster.ids() {
            match self.cluster.member_mut(id) {
                Some(member) => member.set_storage_full(false),
                None if self.dead.contains(id) => {}
                None => self.at(id, 0, Local::Start),
            }
        }
    }

    fn refuses_to_serve(&self) -> bool {
        self.cluster.ids().all(|id| {
            let readiness = self.cluster.member(id).map(crate::Member::readiness);
            matches!(readiness, Some(Err(NotReady::TooManyLost(_))))
        })
    }

    /// Whether `members` have nothing left to do. Fails once that is overdue.
    fn has_settled(&self, members: MemberSet, since: u64) -> Checked<bool> {
        match members.iter().find_map(|id| Some((id, self.unsettled(id, members)?))) {
            None => Ok(true),
            Some(_) if self.now() < since + DEADLINE + SLOW_SYNCS * self.sync_time => Ok(false),
            Some((id, why)) => Err(violation!(Termination, "member {id} {why} ({:?})", self.stage)),
        }
    }

    fn unsettled(&self, id: MemberId, members: MemberSet) -> Option<String> {
        let Some(member) = self.cluster.member(id) else { return Some("is down".to_owned()) };
        if let Err(reason) = member.readiness() {
            return Some(format!("is not ready: {reason}"));
        }
        let (auditor, disk) = (&self.cluster.auditor, self.cluster.disk(id));
        let is_retired = |name: &Name| disk.retired().covering(name).is_some();
        for (name, history) in &auditor.instances {
            if member.round(name).is_some() || disk.open().contains_key(name) {
                return Some(format!("never decides {name:?}"));
            }
            let is_known = history.shown || history.decided.iter().any(|id| members.contains(id));
            // Below a head, a version counts for its receipts and its entries.
            let is_held = history.decision.as_ref().is_some_and(|value| disk.holds(name, value));
            if (is_known || (disk.closes(name) && !is_retired(name))) && !is_held {
                return Some(format!("never learns the decision of {name:?}"));
            }
        }
        let held = members.iter().flat_map(|id| self.cluster.disk(id).retired().prefixes());
        if let Some(prefix) =
            held.chain(&auditor.confirmed_retirements).find(|name| !is_retired(name))
        {
            return Some(format!("never learns that {prefix:?} is retired"));
        }
        for pending in auditor.pending.values().filter(|pending| pending.member == id) {
            if !matches!(&pending.request, Request::Await(name) if !disk.closes(name)) {
                return Some(format!("never answers {:?}", pending.request));
            }
        }
        if let Some(pending) = auditor.chains.pending.values().find(|it| it.member == id) {
            return Some(format!("never answers {:?}", pending.request));
        }
        if member.chain_status().timers > 0 {
            return Some("never sees a TTL expire".to_owned());
        }
        if matches!(self.stage, Stage::Impaired { .. }) {
            return None;
        }
        // One whose every step has failed so far is not among the auditor's.
        if member.open_count() > 0 {
            return Some("never closes an instance".to_owned());
        }
        if self.cluster.lacks_cluster_id(id, members) {
            return Some("never learns the cluster's identity".to_owned());
        }
        if member.has_chain_work_left() || member.chain_status().queued_commands > 0 {
            return Some("never finishes its work on chains".to_owned());
        }
        let machine = &self.machines[id];
        if machine.write.is_some() || machine.synced.is_some() {
            return Some("never stops writing".to_owned());
        }
        let peers = member.status().peers.into_iter().filter(|peer| members.contains(peer.id));
        let mut behind =
            peers.filter(|peer| peer.lag > 0 || peer.standing != Some(VotingState::Voting));
        behind.next().map(|peer| format!("never sees member {} catch up", peer.id))
    }

    fn check_waiters(&self) -> Checked {
        for id in self.cluster.ids() {
            let held = self.cluster.member(id).map_or(0, |member| member.status().waiters);
            let pending =
                self.cluster.auditor.pending.values().filter(|pending| pending.member == id);
            let count = pending.count();
            ensure!(
                held == count,
                Resources,
                "member {id} holds {held} waiters for {count} requests"
            );
        }
        Ok(())
    }
}
