//! Reliable links for the algorithm: messages, acknowledgements and resends.

use super::{Member, facts::Known};
use crate::{
    Archive, Fault, MemberId, Pacing, ProcessId,
    frame::{Input, Parcel},
    wrapper::{InstanceKey, Staged, Storage},
};

/// The most instances that one tick sends again to a peer whose connection has not broken. Such a
/// peer is mostly just overloaded, and a flood of copies would keep it so.
pub(super) const MAX_RESENDS_PER_TICK: usize = 16;

impl Member {
    pub(super) fn handle_parcel(
        &mut self,
        sender: MemberId,
        parcel: Parcel,
        is_failing: bool,
        archive: &dyn Archive,
    ) {
        if self.changes_algorithm {
            if let Some(key) = self.instances.find(&parcel.name) {
                self.instances[key].channel_mut(sender).told |= !parcel.acknowledgements.is_empty();
            }
            return;
        }
        self.handle_expectation(sender, &parcel);
        let Some(key) = self.instance_for(sender, &parcel, archive) else { return };
        self.note_interest(key, sender);
        self.set_failing(key, sender, is_failing);
        let instance = &mut self.instances[key];
        if parcel.awaited {
            instance.awaited_by.insert(sender);
        }
        for number in parcel.acknowledgements {
            instance.channel_mut(sender).handle_acknowledgement(number);
        }
        if parcel.messages.is_empty() && parcel.input != Input::Absent {
            self.acknowledge_again(key, sender, 0);
        }
        for message in parcel.messages {
            let instance = &mut self.instances[key];
            // Only a step that is on disk sends.
            instance.channel_mut(sender).told = true;
            if instance.channel(sender).received.contains(message.number) {
                self.acknowledge_again(key, sender, message.number);
            } else {
                instance.deliver(sender, message);
            }
        }
        self.schedule(key);
    }

    /// The open instance that a parcel is for, which it may start.
    fn instance_for(
        &mut self,
        sender: MemberId,
        parcel: &Parcel,
        archive: &dyn Archive,
    ) -> Option<InstanceKey> {
        if parcel.input == Input::Absent && parcel.messages.is_empty() && !parcel.awaited {
            return self.instances.find(&parcel.name);
        }
        match self.look_up(&parcel.name, archive)? {
            Known::Open(key) => Some(key),
            Known::Closed(entry) => {
                if parcel.awaited {
                    self.hasten(sender, &entry);
                }
                None
            }
            Known::Nothing => {
                let (capacity, count) = (self.config.capacity, self.config.member_count as usize);
                // Without room there is no acknowledgement either, so the parcel comes again.
                let has_room = self.instances.len() < capacity.open_instances.saturating_mul(count)
                    && self.instances.size_bytes() < capacity.open_bytes.saturating_mul(count);
                let input = parcel.input().filter(|_| has_room)?;
                Some(self.open(parcel.name.clone(), input, sender))
            }
        }
    }

    /// Acknowledges something that has already had its effect, once that effect is on disk.
    fn acknowledge_again(&mut self, key: InstanceKey, sender: MemberId, number: u64) {
        let instance = &mut self.instances[key];
        let is_synced = instance.storage == Storage::Stored
            && (number == 0 || !(instance.dirty || instance.writing));
        if is_synced {
            self.reveal(key, Staged::Acknowledge(sender, number));
        } else {
            instance.stage_acknowledgement(sender, number);
            self.mark_dirty(key);
        }
    }

    /// Lets an effect whose step is on disk go out.
    pub(super) fn reveal(&mut self, key: InstanceKey, staged: Staged) {
        match staged {
            Staged::Send(peer, message) => {
                self.instances[key].channel_mut(peer).push(message);
                self.send_promptly(key, peer);
            }
            // Nothing waits for an acknowledgement, so it travels with the next frame.
            Staged::Acknowledge(peer, number) => {
                self.instances[key].channel_mut(peer).acknowledge(number);
                self.queue_parcel(key, peer);
            }
        }
    }

    /// Tells `peer` of an instance now. The input is a client's proposal and reveals no step.
    pub(super) fn announce(&mut self, key: InstanceKey, peer: MemberId) {
        self.instances[key].channel_mut(peer).announce = true;
        self.send_promptly(key, peer);
    }

    /// The peer that plays process 1, unless it is suspected. Most algorithms begin with it, so it
    /// hears of a proposal first; with any other algorithm that only costs a hop.
    pub(super) fn trusted_first_process(&self, key: InstanceKey) -> Option<MemberId> {
        let first = self.instances[key].rotation.member(ProcessId(1));
        (first != self.config.id && !self.detector.suspects().contains(first)).then_some(first)
    }

    /// Sends what is due for `peer` without waiting for a tick.
    pub(super) fn send_promptly(&mut self, key: InstanceKey, peer: MemberId) {
        self.queue_parcel(key, peer);
        self.links[peer.index()].prompt |= self.instances[key].channel(peer).queued;
    }

    pub(super) fn queue_parcel(&mut self, key: InstanceKey, peer: MemberId) {
        let is_spared = self.instances[key].spare == Some(peer);
        let channel = self.instances[key].channel_mut(peer);
        if !is_spared && !channel.queued && channel.is_due() {
            channel.queued = true;
            self.links[peer.index()].parcels.push(key, self.now, &self.instances);
        }
    }

    /// Treats all that `peer` has not acknowledged as lost.
    pub(super) fn resend_parcels(&mut self, peer: MemberId) {
        for key in self.instances.keys() {
            self.instances[key].resend(peer, u64::MAX);
            self.queue_parcel(key, peer);
        }
        self.links[peer.index()].prompt = true;
    }

    pub(super) fn tick_parcels(&mut self, peer: MemberId) {
        // The resends of a peer that is gone keep their place until it is back.
        if !self.detector.present().contains(peer) {
            return;
        }
        let before = self.links[peer.index()].resend_timer.overdue_before(self.now);
        let mut count = 0;
        while count < MAX_RESENDS_PER_TICK
            && let Some(key) = self.links[peer.index()].resends.pop_before(before, &self.instances)
        {
            self.instances[key].resend(peer, before);
            let channel = self.instances[key].channel_mut(peer);
            count += usize::from(channel.awaits_acknowledgement());
            // What was sent later may still be on its way.
            channel.timed = channel.awaits_acknowledgement() && !channel.is_due();
            if channel.timed {
                self.links[peer.index()].resends.push(key, self.now, &self.instances);
            }
            self.queue_parcel(key, peer);
        }
    }

    /// Takes the parcels for one frame, an instance at a time in turn. Adds the places of those
    /// whose steps fail to `failing`.
    pub(super) fn take_parcels(&mut self, peer: MemberId, failing: &mut Vec<u32>) -> Vec<Parcel> {
        let expectation = self.take_expectation(peer);
        let link = &mut self.links[peer.index()];
        let (pacing, max_bytes) = (self.config.pacing, self.config.frame_bytes);
        let (mut parcels, mut unfinished, mut size_bytes) = (Vec::new(), Vec::new(), 0);
        while size_bytes < max_bytes {
            let Some(key) = link.parcels.pop(&self.instances) else { break };
            let instance = &mut self.instances[key];
            let is_failing = instance.failures > 0 && !self.config.has(Fault::HidesFailures);
            let channel = instance.channel_mut(peer);
            channel.queued = false;
            if !channel.is_due() {
                continue;
            }
            let taken = channel.take(pacing, max_bytes, self.now);
            let told = channel.told;
            let repeats = channel.awaits_acknowledgement() || is_failing;
            let needs_timer = pacing == Pacing::Eager && repeats && !channel.timed;
            channel.timed |= needs_timer;
            channel.announce = pacing == Pacing::Lockstep && (!told || is_failing);
            if channel.is_due() {
                unfinished.push(key);
            }
            let input = match taken.messages.first() {
                _ if told => Input::Absent,
                Some(first) if first.payload.ends_with(&instance.input) => {
                    Input::Suffix(instance.input.len() as u32)
                }
                _ => Input::Whole(instance.input.clone()),
            };
            link.traffic.sent_messages += taken.messages.len() as u64;
            link.traffic.resent_messages += taken.resent;
            let parcel = Parcel {
                name: instance.name.clone(),
                input,
                awaited: instance.awaited_by.contains(self.config.id),
                messages: taken.messages,
                acknowledgements: taken.acknowledgements,
            };
            size_bytes += parcel.size_bytes();
            failing.extend(is_failing.then_some(parcels.len() as u32));
            parcels.push(parcel);
            if needs_timer {
                link.resends.push(key, self.now, &self.instances);
            }
        }
        parcels.extend(expectation);
        link.prompt |= size_bytes >= max_bytes;
        for key in unfinished {
            self.queue_parcel(key, peer);
        }
        parcels
    }
}
