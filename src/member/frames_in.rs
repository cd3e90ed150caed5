//! Frames from peers, and the connections that carry them.

use super::Member;
use crate::{
    ExtendedFrame, Extension, Frame, Hello, Identity, MemberId, MemberSet, Notice, StoredLog,
    VotingState,
    extension::{Cursors, Demand},
    frame::{Body, LogRange},
    parts::{Durable, LogSender, Objection, Sender},
    store::Urgency,
};

impl Member {
    /// Like [`handle_hello`](Self::handle_hello), for a link without extensions.
    pub fn handle_connected(&mut self, peer: MemberId, identity: Identity, joined: bool) {
        self.handle_hello(peer, Hello::new(identity, joined, None));
    }

    /// Reports a new connection to `peer`'s address, and who answered there. What was sent before
    /// may be lost. Only the process that was last found this way is heeded.
    pub fn handle_hello(&mut self, peer: MemberId, hello: Hello) {
        if !self.membership.is_peer(peer) {
            return;
        }
        if let Err(objection) = self.admission.locate(peer, hello) {
            self.object(peer, objection);
        }
        self.log_senders[peer].reconnect(hello.incarnation.is_some());
        self.pacer.connected(peer);
        self.transmitter.resend_all(peer, &mut self.instances);
    }

    /// Reports that the connection that brought `peer`'s frames has broken.
    pub fn handle_disconnected(&mut self, peer: MemberId) {
        if self.membership.is_peer(peer) {
            self.log_receiver.lost(peer);
            self.detector.connection_broke(peer);
            self.pass_on_suspects();
        }
    }

    /// Reports that a part of a frame has come from `peer`. On a slow link, that is all that
    /// shows it to be alive.
    pub fn handle_partial_frame(&mut self, peer: MemberId) {
        if self.membership.is_peer(peer) {
            self.log_receiver.arriving(peer);
            self.detector.arriving(peer);
            self.pass_on_suspects();
        }
    }

    /// Like [`handle_extended_frame`](Self::handle_extended_frame), for a link without extensions.
    pub fn handle_frame(&mut self, sender: MemberId, frame: Frame, stored: &dyn StoredLog) {
        self.handle_extended_frame(sender, frame.into(), stored);
    }

    /// Takes a frame from `sender`.
    pub fn handle_extended_frame(
        &mut self,
        sender: MemberId,
        ExtendedFrame { frame, mut extension }: ExtendedFrame,
        stored: &dyn StoredLog,
    ) {
        let chain_body = extension.as_mut().and_then(|extension| extension.chains.take());
        let extension = extension.as_ref();
        if self.halt.is_some() || !self.membership.is_peer(sender) {
            return;
        }
        if let Err(objection) = self.admit(sender, &frame, extension) {
            return self.object(sender, objection);
        }
        if self.reports.heard(sender, &frame) {
            self.transmitter.resend_all(sender, &mut self.instances);
        }
        self.cluster_id.heard(sender, extension.and_then(|extension| extension.cluster));
        if !self.admission.is_for_us(&frame) {
            return;
        }
        if self.cluster_id_to_store().is_some() {
            self.writer.request(Urgency::Now);
        }
        self.handle_heartbeat(sender, &frame, extension);
        self.chains.heard(sender, extension, chain_body.as_ref());
        // A body that is dropped here is sent again.
        if self.limits.has_room_for_body(self.log.size_bytes()) {
            self.handle_body(sender, frame.body, extension, stored);
            self.handle_chain_body(sender, chain_body, stored);
        }
        if let Some(extension) = extension {
            let urgency =
                self.log_receiver.handle_extension(sender, extension, self.now, &self.admission);
            self.writer.request(urgency);
        }
        if !self.log_receiver.is_up_to_date() {
            self.review_catch_up();
        }
        let copied = self.log_receiver.copied(sender);
        self.writer.request(self.joining.handle_reply(
            sender,
            frame.verdict,
            copied,
            &self.admission,
        ));
    }

    fn admit(
        &mut self,
        sender: MemberId,
        frame: &Frame,
        extension: Option<&Extension>,
    ) -> Result<(), Objection> {
        let incarnation = extension.map(|extension| extension.incarnation);
        if self.admission.identify(sender, frame, incarnation, self.writer.durable())?
            == Sender::New
        {
            self.record_directory(sender, frame.identity);
        }
        let is_present = self.detector.is_present(sender);
        let urgency = self.admission.admit(sender, frame, is_present, self.writer.durable())?;
        self.writer.request(urgency);
        Ok(())
    }

    fn object(&mut self, peer: MemberId, objection: Objection) {
        match objection {
            Objection::Ignore => {}
            Objection::Refuse(refusal) => {
                if self.admission.refuse(peer, refusal) {
                    self.notices.push_back(Notice::Refused { peer, refusal });
                }
            }
            Objection::Halt(halt) => self.stop(halt),
        }
    }

    /// Begins anew with `peer`, on the directory `identity`.
    fn record_directory(&mut self, peer: MemberId, identity: Identity) {
        if self.admission.record(peer, identity, self.log.last_position()) {
            self.notices.push_back(Notice::PeerReplaced { peer });
        }
        self.log_senders[peer] = LogSender::new(peer, &self.config);
        self.log_receiver.peer_replaced(peer);
        self.reads.peer_replaced(peer);
        self.cluster_id.peer_replaced(peer);
        self.pacer.owe_frame(peer);
        self.detector.connection_broke(peer);
        self.pass_on_suspects();
        self.joining.view_changed(&self.instances, self.log.last_position());
        self.writer.request(Urgency::Now);
    }

    /// Takes in what every frame says, with or without a body.
    fn handle_heartbeat(&mut self, sender: MemberId, frame: &Frame, extension: Option<&Extension>) {
        self.resend_timers[sender].heard(extension, self.now);
        self.suspicions.reported(sender, frame.suspects);
        self.detector.heard(sender, frame.standing, frame.unheard);
        self.pass_on_suspects();
        let demand = extension.map_or(Demand::Follow, |extension| extension.demand);
        if self.log_senders[sender].handle_cursor(frame.copied, demand, self.now, &self.log) {
            self.settle_retirements();
        }
        self.log_receiver.note_target(sender, frame, extension, self.writer.durable());
    }

    fn handle_body(
        &mut self,
        sender: MemberId,
        body: Body,
        extension: Option<&Extension>,
        stored: &dyn StoredLog,
    ) {
        let (cursors, failing) =
            extension.map_or((&[][..], &[][..]), |it| (&it.cursors, &it.failing));
        // Log entries come first: they may close the instances that the messages are for.
        if let Some(range) = body.span {
            self.handle_range(sender, range, cursors, stored);
        }
        Durable::received(body.answers).for_each(|entry| self.learn(entry, sender, stored));
        if self.voting_state() == VotingState::Joining {
            return;
        }
        for (place, messages) in (0..).zip(body.parcels) {
            self.handle_messages(sender, messages, failing.binary_search(&place).is_ok(), stored);
        }
        body.questions.into_iter().for_each(|probe| self.handle_probe(sender, probe, stored));
        body.findings.into_iter().for_each(|reply| self.handle_probe_reply(sender, reply));
    }

    /// Copies a range of a peer's log.
    fn handle_range(
        &mut self,
        sender: MemberId,
        range: LogRange,
        cursors: &[Cursors],
        stored: &dyn StoredLog,
    ) {
        self.writer.request(self.log_receiver.advance(sender, &range));
        let before = self.log.last_position();
        Durable::received(range.facts).for_each(|entry| self.learn(entry, sender, stored));
        // Otherwise a member that catches up would send its backlog on to the other peers.
        let holds = |it: &&Cursors| {
            self.admission.heeds(it.member, it.identity) && it.confirmed >= Some(range.through)
        };
        let holders: MemberSet = cursors.iter().filter(holds).map(|it| it.member).collect();
        if !holders.is_empty() {
            self.log.add_holders(before, holders);
        }
    }

    pub(super) fn review_catch_up(&mut self) {
        self.log_receiver.review(self.has_majority(), self.writer.durable());
    }
}
