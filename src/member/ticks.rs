//! The passing of time.

use super::Member;
use crate::{Fault, Rejection, VotingState, parts::Observation};

impl Member {
    /// Sets the monotonic time, which is no earlier than the arrival of the events that follow.
    /// It times TTLs, receipts and the ages in reports. No agreement depends on it.
    pub fn set_time(&mut self, since_start_us: u64) {
        self.time_us = match self.config.planted().has(Fault::CountsTicks) {
            true => self.now * 50_000,
            false => since_start_us,
        };
    }

    /// Counts one tick. A driver that was paused gives one, not one for each that it missed.
    pub fn handle_tick(&mut self) {
        self.now += 1;
        self.quiescence.tick(self.now, self.is_idle());
        self.admission.tick(self.now);
        self.tick_requests();
        self.tick_chains();
        if !self.pacer.tick() {
            return;
        }
        let last_delay_ticks = self.writer.last_write_ticks() + self.scheduler.last_batch_ticks();
        self.detector.set_own_delay(self.stalled_ticks().max(last_delay_ticks));
        self.detector.tick();
        self.pass_on_suspects();
        self.log_receiver.tick(self.now, self.detector.present());
        self.review_catch_up();
        self.tick_steps();
        self.tick_resends();
        self.tick_old_instances();
        self.renew_opt_out();
        self.writer.tick();
    }

    fn tick_requests(&mut self) {
        if self.is_stalled() {
            self.clients.reject_all(&Rejection::Stalled, &mut self.reads);
            self.retirements.take_all().for_each(|id| self.clients.reject(id, Rejection::Stalled));
        }
        let (reads, context) = self.reads_in_context();
        reads.tick(context).into_iter().for_each(|ended| self.clients.end_read(ended));
        self.settle_retirements();
    }

    fn tick_steps(&mut self) {
        let round_trip_ticks = |peer| self.resend_timers[peer].round_trip_ticks();
        let has_changed = self.suspicions.tick(self.now, round_trip_ticks);
        if self.suspicions.review_failures(self.now, &self.instances) || has_changed {
            self.instances.keys().into_iter().for_each(|key| self.wake(key));
        }
        self.scheduler.tick(self.now, &self.instances);
    }

    fn tick_resends(&mut self) {
        for peer in self.membership.peers() {
            let before = self.resend_timers[peer].overdue_before(self.now);
            let is_present = self.detector.is_present(peer);
            // The resends of a peer that is gone keep their place until it is back.
            if is_present {
                self.transmitter.resend_overdue(peer, before, self.now, &mut self.instances);
            }
            self.log_senders[peer].tick(self.now, before, is_present);
        }
    }

    fn tick_old_instances(&mut self) {
        while let Some(key) = self.suspicions.pop_old(self.now, &self.instances) {
            self.wake(key);
            self.writer.store_if_absent(key, &self.instances);
            self.observe(key, Observation::Old);
        }
    }

    fn renew_opt_out(&mut self) {
        if self.thrift.is_time_to_renew(self.now)
            && let Some(name) = self.clients.awaited_names().find(|name| !self.remembers(name))
        {
            self.thrift.opt_out(name, self.now);
        }
    }

    /// How many tick intervals may pass before the next tick: more than 1 while the member is
    /// quiescent. Any event can end that.
    pub fn tick_multiplier(&self) -> u32 {
        self.quiescence.tick_multiplier(self.now, || self.is_idle())
    }

    /// Whether nothing waits for a tick. Each peer is well and up to date, or has been gone for long.
    fn is_idle(&self) -> bool {
        let is_settled = |peer| {
            !self.detector.is_present(peer)
                || (!self.detector.suspects().contains(peer)
                    && self.log_senders[peer].has_confirmed(self.log.durable_position()))
        };
        self.instances.is_empty()
            && self.writer.is_idle()
            && self.scheduler.pending_steps().is_empty()
            && self.reads.len() + self.retirements.len() == 0
            && self.chains.is_idle(self.time_us)
            && self.voting_state() == VotingState::Voting
            && self.membership.peers().all(is_settled)
    }

    /// For how many ticks the disk or the algorithm has kept the member waiting.
    pub(super) fn stalled_ticks(&self) -> u64 {
        self.writer.busy_ticks(self.now).max(self.scheduler.busy_ticks(self.now)).unwrap_or(0)
    }

    /// A member that cannot take or store steps sends nothing, so that its peers suspect it.
    pub(super) fn is_silent(&self) -> bool {
        !self.scheduler.is_algorithm_available()
            || self.stalled_ticks() > self.config.suspect_after_ticks
    }

    /// Whether clients had better try another member.
    pub(super) fn is_stalled(&self) -> bool {
        !self.scheduler.is_algorithm_available()
            || self.stalled_ticks() > 3 * self.config.patience_ticks
    }
}
