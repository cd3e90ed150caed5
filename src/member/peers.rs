//! Frames in and out, and the connections that carry them.

use super::Member;
use crate::{Archive, Frame, Identity, MemberId, Pacing, Refusal, Standing, frame::Body};

impl Member {
    /// Reports a new connection to `peer`'s address, where the directory `identity` answered.
    /// What was sent before may be lost. Only a directory found this way is ever recorded.
    pub fn handle_connected(&mut self, peer: MemberId, identity: Identity, joined: bool) {
        if !self.config.is_peer(peer) {
            return;
        }
        let link = &mut self.links[peer.index()];
        link.located = Some(identity);
        link.stream.rewind();
        link.frame_owed |= self.config.pacing == Pacing::Eager;
        if let Some(refusal) = self.objection(peer, identity, joined) {
            self.refuse(peer, refusal);
        }
        self.resend_parcels(peer);
    }

    /// Reports that the connection that brought `peer`'s frames has broken.
    pub fn handle_disconnected(&mut self, peer: MemberId) {
        if self.config.is_peer(peer) {
            self.update_detector(|detector| detector.connection_broke(peer));
        }
    }

    /// Takes a frame from `sender`.
    pub fn handle_frame(&mut self, sender: MemberId, frame: Frame, archive: &dyn Archive) {
        if self.halt.is_some() || !self.config.is_peer(sender) || !self.admit(sender, &frame) {
            return;
        }
        let link = &mut self.links[sender.index()];
        let has_just_joined = !link.has_joined() && frame.standing != Standing::Joining;
        link.refusal = None;
        link.standing = Some(frame.standing);
        link.suspects = frame.suspects;
        link.open_instances = frame.open_instances;
        if has_just_joined {
            self.resend_parcels(sender);
        }
        if frame.recipient != Some(self.identity()) {
            return;
        }
        let link = &mut self.links[sender.index()];
        link.seen_epoch = frame.seen.map(|seen| seen.epoch);
        link.has_checked_us = true;
        self.in_grace &= !self.config.peers().all(|peer| self.links[peer.index()].has_checked_us);
        self.update_detector(|detector| detector.heard(sender, frame.standing, frame.unheard));
        self.handle_cursor(sender, frame.copied);
        // Facts pile up only while the disk is behind. What is dropped here is sent again.
        let limit_bytes =
            self.config.recent_bytes + self.config.member_count as usize * self.config.window_bytes;
        if self.log.size_bytes() <= limit_bytes {
            self.handle_body(sender, frame.body, archive);
        }
        self.handle_verdict(sender, frame.verdict);
    }

    fn handle_body(&mut self, sender: MemberId, body: Body, archive: &dyn Archive) {
        // Facts come first: they may close the instances that the parcels are for.
        if let Some(span) = body.span {
            self.handle_span(sender, span, archive);
        }
        for fact in body.answers {
            self.learn(fact, sender, archive);
        }
        if self.standing() == Standing::Joining {
            return;
        }
        for parcel in body.parcels {
            self.handle_parcel(sender, parcel, archive);
        }
        for question in body.questions {
            self.handle_question(sender, question, archive);
        }
        for finding in body.findings {
            self.handle_finding(sender, finding);
        }
    }

    /// The next frame for `peer`. Ask only when its link has room, which is what bounds memory.
    pub fn poll_frame(&mut self, peer: MemberId, archive: &dyn Archive) -> Option<Frame> {
        if !self.has_frame(peer) {
            return None;
        }
        let link = &mut self.links[peer.index()];
        (link.frame_owed, link.prompt) = (false, false);
        let mut body = Body { findings: std::mem::take(&mut link.findings), ..Body::default() };
        if link.has_joined() {
            body.parcels = self.take_parcels(peer);
            body.questions = self.take_questions(peer);
        }
        body.span = self.take_span(peer, archive);
        body.answers = self.take_answers(peer);
        let (record, mark) = (&self.durable.peers[peer.index()], self.durable.lineage.latest());
        let knows_epoch = self.links[peer.index()].seen_epoch == Some(mark.epoch);
        let frame = Frame {
            identity: self.identity(),
            recipient: record.identity,
            mark,
            lineage: (!knows_epoch).then(|| self.durable.lineage.clone()),
            seen: self.ledger.peers[peer.index()].seen,
            standing: self.standing(),
            suspects: self.detector.suspects(),
            unheard: self.detector.unheard(),
            open_instances: self.instances.len() as u64,
            copied: record.copied,
            verdict: self.verdict_for(peer),
            body,
        };
        self.halt.is_none().then_some(frame)
    }

    /// Whether [`poll_frame`](Self::poll_frame) has a frame for `peer`.
    pub fn has_frame(&self, peer: MemberId) -> bool {
        if self.halt.is_some() || !self.config.is_peer(peer) || self.is_silent() {
            return false;
        }
        let link = &self.links[peer.index()];
        let is_urgent = || (link.prompt && link.has_joined()) || self.has_urgent_facts(peer);
        // A frame names its recipient, and so promises that the name is on disk.
        let is_recorded =
            self.ledger.peers[peer.index()].identity == self.durable.peers[peer.index()].identity;
        is_recorded && (link.frame_owed || (self.config.pacing == Pacing::Eager && is_urgent()))
    }

    pub(super) fn refuse(&mut self, peer: MemberId, refusal: Refusal) {
        // Whatever runs there now may not know this epoch, and must be able to check our frames.
        self.links[peer.index()].seen_epoch = None;
        if self.links[peer.index()].refusal.replace(refusal) != Some(refusal) {
            self.notices.push_back(super::Notice::Refused { peer, refusal });
        }
    }
}
