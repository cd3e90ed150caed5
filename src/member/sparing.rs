//! Two of three members are enough to decide, so the third is spared the work.
//!
//! An instance begins between its process 1 and the member that heard the client, or else process
//! 1's quicker peer. What it has for the third member, its *spare*, stays in the buffer until
//! anything suggests that the pair will not do. Mostly the decision comes first, and the spare only
//! copies that. To the algorithm this is a slow link, so it is always safe.

use super::Member;
use crate::{
    MemberId, Name, Pacing, ProcessId,
    frame::{Input, Parcel},
    wrapper::InstanceKey,
};

/// How often the peers are told that a client waits here for an instance that has not started.
const REMIND_EVERY_TICKS: u64 = 50;

/// For how long a peer that has said so is not spared.
const EXPECTATION_TICKS: u64 = 4 * REMIND_EVERY_TICKS;

impl Member {
    /// The spare of a new instance, which the member `source` has told us of.
    pub(super) fn choose_spare(&self, key: InstanceKey, source: MemberId) -> Option<MemberId> {
        let config = &self.config;
        if (config.member_count, config.max_faulty, config.pacing) != (3, 1, Pacing::Eager)
            || !self.detector.suspects().is_empty()
        {
            return None;
        }
        let plays = |process| self.instances[key].rotation.member(ProcessId(process));
        let partner = if source != plays(1) {
            source
        } else if config.id != plays(1) {
            config.id
        } else {
            let delay = |peer: &MemberId| self.links[peer.index()].stream.delay_ticks(self.now);
            std::cmp::min_by_key(plays(2), plays(3), delay)
        };
        // There is none if this member is the third.
        let spare = MemberId::all(3).find(|member| ![plays(1), partner].contains(member))?;
        (spare != config.id && self.links[spare.index()].expects_until <= self.now).then_some(spare)
    }

    /// Lets the spare have all that was kept from it, and all that follows.
    pub(super) fn involve_spare(&mut self, key: InstanceKey) {
        if let Some(spare) = self.instances[key].spare.take() {
            self.send_promptly(key, spare);
        }
    }

    /// Notes that a client of `peer` waits for the decision.
    pub(super) fn note_waiter(&mut self, key: InstanceKey, peer: MemberId) {
        self.instances[key].awaited_by.insert(peer);
        self.note_interest(key, peer);
    }

    /// Notes that `peer` knows of the instance, so that there is nothing to spare it.
    pub(super) fn note_interest(&mut self, key: InstanceKey, peer: MemberId) {
        if self.instances[key].spare == Some(peer) {
            self.involve_spare(key);
        }
    }

    /// Asks not to be spared, since a client waits for `name`, which has not started here. Its
    /// decision would otherwise come with a tick.
    pub(super) fn expect(&mut self, name: &Name) {
        if self.config.member_count != 3 || self.now < self.remind_at {
            return;
        }
        self.remind_at = self.now + REMIND_EVERY_TICKS;
        for peer in self.config.peers() {
            let link = &mut self.links[peer.index()];
            (link.expected, link.prompt) = (Some(name.clone()), true);
        }
    }

    pub(super) fn tick_sparing(&mut self) {
        if self.now.is_multiple_of(REMIND_EVERY_TICKS)
            && let Some(name) = { self.waiters.names().find(|name| !self.remembers(name)).cloned() }
        {
            self.expect(&name);
        }
    }

    /// The parcel that [`Self::expect`] has left for `peer`.
    pub(super) fn take_expectation(&mut self, peer: MemberId) -> Option<Parcel> {
        Some(Parcel {
            name: self.links[peer.index()].expected.take()?,
            input: Input::Absent,
            awaited: true,
            messages: Default::default(),
            acknowledgements: Default::default(),
        })
    }

    pub(super) fn handle_expectation(&mut self, sender: MemberId, parcel: &Parcel) {
        if parcel.awaited
            && parcel.input == Input::Absent
            && parcel.messages.is_empty()
            && parcel.acknowledgements.is_empty()
        {
            self.links[sender.index()].expects_until = self.now + EXPECTATION_TICKS;
        }
    }
}
