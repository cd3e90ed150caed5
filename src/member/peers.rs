//! Frames in and out, and the connections that carry them.

use super::Member;
use crate::{
    Archive, ExtendedFrame, Extension, Frame, Hello, Identity, MemberId, Pacing, Refusal, Standing,
    extension::Demand, frame::Body,
};

impl Member {
    /// Like [`handle_hello`](Self::handle_hello), for a link without extensions.
    pub fn handle_connected(&mut self, peer: MemberId, identity: Identity, joined: bool) {
        self.handle_hello(peer, Hello::new(identity, joined, None));
    }

    /// Reports a new connection to `peer`'s address, and who answered there. What was sent before
    /// may be lost. Only the process that was last found this way is heeded.
    pub fn handle_hello(&mut self, peer: MemberId, hello: Hello) {
        let Hello { identity, joined, incarnation } = hello;
        if !self.config.is_peer(peer) {
            return;
        }
        let link = &mut self.links[peer.index()];
        (link.located, link.incarnation) = (Some(identity), incarnation);
        link.stream.reconnect(incarnation.is_some());
        link.frame_owed |= self.config.pacing == Pacing::Eager;
        if let Some(refusal) = self.objection(peer, identity, joined) {
            self.refuse(peer, refusal);
        }
        self.resend_parcels(peer);
    }

    /// Reports that the connection that brought `peer`'s frames has broken.
    pub fn handle_disconnected(&mut self, peer: MemberId) {
        if self.config.is_peer(peer) {
            self.sources.lost(peer);
            self.update_detector(|detector| detector.connection_broke(peer));
        }
    }

    /// Reports that a part of a frame has come from `peer`. On a slow link, that is all that
    /// shows it to be alive.
    pub fn handle_partial_frame(&mut self, peer: MemberId) {
        if self.config.is_peer(peer) {
            self.sources.arriving(peer);
            self.update_detector(|detector| detector.arriving(peer));
        }
    }

    /// Like [`handle_extended_frame`](Self::handle_extended_frame), for a link without extensions.
    pub fn handle_frame(&mut self, sender: MemberId, frame: Frame, archive: &dyn Archive) {
        self.handle_extended_frame(sender, frame.into(), archive);
    }

    /// Takes a frame from `sender`.
    pub fn handle_extended_frame(
        &mut self,
        sender: MemberId,
        ExtendedFrame { frame, extension }: ExtendedFrame,
        archive: &dyn Archive,
    ) {
        let (extension, incarnation) =
            (extension.as_ref(), extension.as_ref().map(|it| it.incarnation));
        if self.halt.is_some()
            || !self.config.is_peer(sender)
            || !self.admit(sender, &frame, incarnation)
        {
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
        link.resend_timer.heard(extension, self.now);
        self.cliques.report(sender, frame.suspects);
        self.in_grace &= !self.config.peers().all(|peer| self.links[peer.index()].has_checked_us);
        self.update_detector(|detector| detector.heard(sender, frame.standing, frame.unheard));
        self.handle_cursor(sender, frame.copied, extension.map_or(Demand::Follow, |it| it.demand));
        if !self.sources.is_up_to_date() && frame.standing != Standing::Joining {
            let log_end = extension.map(|extension| extension.log_end);
            if let Some(log_end) = log_end.or_else(|| self.guess_log_end(sender, &frame)) {
                self.sources.set_target(sender, log_end);
            }
        }
        // Facts pile up only while the disk is behind. What is dropped here is sent again.
        let limit_bytes =
            self.config.recent_bytes + self.config.member_count as usize * self.config.window_bytes;
        if self.log.size_bytes() <= limit_bytes {
            self.handle_body(sender, frame.body, extension, archive);
        }
        if let Some(extension) = extension {
            self.handle_log_end(sender, extension);
        }
        if !self.sources.is_up_to_date() {
            self.review_sources();
        }
        self.handle_verdict(sender, frame.verdict);
    }

    fn handle_body(
        &mut self,
        sender: MemberId,
        body: Body,
        extension: Option<&Extension>,
        archive: &dyn Archive,
    ) {
        let (cursors, failing) =
            extension.map_or((&[][..], &[][..]), |it| (&it.cursors, &it.failing));
        // Facts come first: they may close the instances that the parcels are for.
        if let Some(span) = body.span {
            self.handle_span(sender, span, cursors, archive);
        }
        for fact in body.answers {
            self.learn(fact, sender, archive);
        }
        if self.standing() == Standing::Joining {
            return;
        }
        for (place, parcel) in (0..).zip(body.parcels) {
            self.handle_parcel(sender, parcel, failing.binary_search(&place).is_ok(), archive);
        }
        for question in body.questions {
            self.handle_question(sender, question, archive);
        }
        for finding in body.findings {
            self.handle_finding(sender, finding);
        }
    }

    /// Like [`poll_extended_frame`](Self::poll_extended_frame), for a link without extensions.
    pub fn poll_frame(&mut self, peer: MemberId, archive: &dyn Archive) -> Option<Frame> {
        self.poll_extended_frame(peer, archive).map(|extended| extended.frame)
    }

    /// The next frame for `peer`. Ask only when its link has room, which is what bounds memory.
    pub fn poll_extended_frame(
        &mut self,
        peer: MemberId,
        archive: &dyn Archive,
    ) -> Option<ExtendedFrame> {
        if !self.has_frame(peer) {
            return None;
        }
        let link = &mut self.links[peer.index()];
        (link.frame_owed, link.prompt) = (false, false);
        let mut body = Body { findings: std::mem::take(&mut link.findings), ..Body::default() };
        let mut failing = Vec::new();
        if link.has_joined() {
            body.parcels = self.take_parcels(peer, &mut failing);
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
        let peer_tick = self.links[peer.index()].resend_timer.peer_tick();
        let extension = Extension {
            incarnation: self.incarnation(),
            tick: self.now,
            echo: peer_tick.filter(|_| self.detector.is_present(peer)),
            log_end: self.durable.log_head,
            last_retirement: self.durable.last_retirement,
            is_behind: !self.sources.is_up_to_date(),
            demand: self.sources.demand(peer, &self.durable),
            cursors: self.cursors_for(peer),
            failing,
        };
        self.halt.is_none().then_some(ExtendedFrame { frame, extension: Some(extension) })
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
