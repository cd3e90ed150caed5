//! What peers say of single instances: the algorithm's messages, and read probes.

use super::{Member, instances::Known};
use crate::{
    MemberId, StoredLog, VotingState,
    frame::{Input, InstanceMessages, OptOut, ReadProbe, ReadProbeReply},
    parts::{Guarded, Observation},
    wrapper::{Acknowledgement, Effect, InstanceKey},
};

impl Member {
    pub(super) fn handle_messages(
        &mut self,
        sender: MemberId,
        received: InstanceMessages,
        is_failing: bool,
        stored: &dyn StoredLog,
    ) {
        if self.joining.is_changing_algorithm() {
            // The messages are another algorithm's. All that counts is that the input has arrived.
            let key = self.instances.find(&received.name);
            if let Some(key) = key.filter(|_| !received.acknowledgements.is_empty()) {
                self.instances[key]
                    .channel_mut(sender)
                    .handle_acknowledgement(Acknowledgement::Start);
            }
            return;
        }
        if OptOut::is_carried_by(&received) {
            self.thrift.handle_opt_out(sender, self.now);
        }
        let Some(key) = self.instance_for(sender, &received, stored) else { return };
        self.observe(key, Observation::KnownTo(sender));
        self.suspicions.set_failing(key, sender, is_failing);
        if is_failing {
            self.observe(key, Observation::Failure);
        }
        let instance = &mut self.instances[key];
        if received.awaited {
            instance.add_waiter(sender);
        }
        for number in received.acknowledgements {
            instance
                .channel_mut(sender)
                .handle_acknowledgement(Acknowledgement::from_number(number));
        }
        if received.messages.is_empty() && received.input != Input::Absent {
            self.acknowledge(key, sender, Acknowledgement::Start);
        }
        for message in received.messages {
            if let Some(repeated) = self.instances[key].deliver(sender, message) {
                self.acknowledge(key, sender, repeated);
            }
        }
        self.wake(key);
    }

    /// The open instance that the messages are for, which they may start.
    fn instance_for(
        &mut self,
        sender: MemberId,
        received: &InstanceMessages,
        stored: &dyn StoredLog,
    ) -> Option<InstanceKey> {
        if received.input == Input::Absent && received.messages.is_empty() && !received.awaited {
            return self.instances.find(&received.name);
        }
        match self.look_up(&received.name, stored)? {
            Known::Open(key) => Some(key),
            Known::Closed(entry) => {
                if received.awaited {
                    self.expedite(sender, entry);
                }
                None
            }
            Known::Early => None,
            Known::Nothing => {
                // Without room there is no acknowledgement either, so the input comes again.
                let has_room = self.limits.has_room_for_peer_instance(&self.instances);
                let input = received.input().filter(|_| has_room)?;
                Some(self.open(received.name.clone(), input, sender))
            }
        }
    }

    /// Acknowledges something that has already had its effect, once that effect is on disk.
    fn acknowledge(&mut self, key: InstanceKey, peer: MemberId, what: Acknowledgement) {
        if self.writer.has_synced(key, what) {
            self.transmitter.release(key, Effect::Acknowledge(peer, what), &mut self.instances);
        } else {
            self.instances[key].stage_acknowledgement(peer, what);
            self.writer.store(key, &self.instances);
        }
    }

    pub(super) fn expedite(&mut self, peer: MemberId, entry: Guarded) {
        self.writer.request(self.log_senders[peer].expedite(entry, &self.log));
    }

    pub(super) fn handle_probe(
        &mut self,
        sender: MemberId,
        probe: ReadProbe,
        stored: &dyn StoredLog,
    ) {
        if self.voting_state() != VotingState::Voting || !self.reads.has_room_to_reply(sender) {
            return;
        }
        let Some(known) = self.look_up(&probe.name, stored) else { return };
        let started = !matches!(known, Known::Nothing);
        match known {
            Known::Nothing | Known::Early => {}
            Known::Open(key) => {
                self.instances[key].add_waiter(sender);
                self.observe(key, Observation::KnownTo(sender));
            }
            Known::Closed(entry) => self.expedite(sender, entry),
        }
        self.reads.reply(sender, ReadProbeReply { id: probe.id, started });
    }

    pub(super) fn handle_probe_reply(&mut self, sender: MemberId, reply: ReadProbeReply) {
        let (reads, context) = self.reads_in_context();
        if let Some(ended) = reads.handle_reply(sender, reply, context) {
            self.clients.end_read(ended);
        }
    }
}
