//! Frames for peers. Each part adds its share.

use super::Member;
use crate::{
    ExtendedFrame, Extension, Frame, MemberId, StoredLog, extension::Cursors, frame::Body,
};

impl Member {
    /// Whether [`poll_frame`](Self::poll_frame) has a frame for `peer`.
    pub fn has_frame(&self, peer: MemberId) -> bool {
        if self.halt.is_some() || !self.membership.is_peer(peer) || self.is_silent() {
            return false;
        }
        let is_urgent = || {
            let has_requests = self.transmitter.is_urgent(peer)
                || self.reads.is_urgent(peer)
                || self.thrift.is_urgent(peer)
                || self.chains.is_urgent(peer);
            (has_requests && !self.reports.is_joining(peer))
                || self.log_senders[peer].is_urgent(&self.log)
        };
        // A frame names its recipient, and so promises that the name is on disk.
        self.is_recorded(peer) && self.pacer.is_frame_due(peer, is_urgent)
    }

    fn is_recorded(&self, peer: MemberId) -> bool {
        self.admission.identity_of(peer) == self.writer.durable().peer(peer).identity
    }

    /// Like [`poll_extended_frame`](Self::poll_extended_frame), for a link without extensions.
    pub fn poll_frame(&mut self, peer: MemberId, stored: &dyn StoredLog) -> Option<Frame> {
        self.poll_extended_frame(peer, stored).map(|extended| extended.frame)
    }

    /// The next frame for `peer`. Ask only when its link has room, which is what bounds memory.
    pub fn poll_extended_frame(
        &mut self,
        peer: MemberId,
        stored: &dyn StoredLog,
    ) -> Option<ExtendedFrame> {
        if !self.has_frame(peer) {
            return None;
        }
        self.pacer.frame_sent(peer);
        let (body, failing) = self.take_body(peer, stored)?;
        let chains = Some(self.chains.take_body(peer, self.time_us, &self.log));
        let extension = Some(Extension { chains, ..self.extension(peer, failing) });
        Some(ExtendedFrame { frame: self.frame(peer, body), extension })
    }

    /// Also returns the places in the body of the instances whose steps fail.
    fn take_body(&mut self, peer: MemberId, stored: &dyn StoredLog) -> Option<(Body, Vec<u32>)> {
        let mut body = Body { findings: self.reads.take_replies(peer), ..Body::default() };
        let mut failing = Vec::new();
        if !self.reports.is_joining(peer) {
            (body.parcels, failing) = self.transmitter.take(peer, self.now, &mut self.instances);
            body.parcels.extend(self.thrift.take_opt_out(peer).map(Into::into));
            body.questions = self.reads.take_probes(peer);
        }
        let recorded_at = self.writer.durable().peer(peer).recorded_at;
        let range = self.log_senders[peer].take_range(self.now, recorded_at, &self.log, stored);
        body.span = self.or_halt(range)?;
        body.answers = self.log_senders[peer].take_answers(&self.log);
        self.add_heads(peer, &mut body);
        Some((body, failing))
    }

    fn frame(&self, peer: MemberId, body: Body) -> Frame {
        let durable = self.writer.durable();
        let last_write = durable.lineage.latest();
        let needs_history = !self.admission.has_seen_epoch(peer, last_write.epoch);
        Frame {
            identity: self.identity(),
            recipient: durable.peer(peer).identity,
            mark: last_write,
            lineage: needs_history.then(|| durable.lineage.clone()),
            seen: self.admission.seen(peer),
            standing: self.voting_state(),
            suspects: self.detector.suspects(),
            unheard: self.detector.unheard(),
            open_instances: self.instances.len() as u64,
            copied: durable.peer(peer).copied,
            verdict: self.joining.reply_to(
                peer,
                self.reports.is_joining(peer),
                &self.admission,
                durable,
            ),
            body,
        }
    }

    fn extension(&self, peer: MemberId, failing: Vec<u32>) -> Extension {
        let durable = self.writer.durable();
        let is_source = self.log_senders[peer].is_source();
        let others = self.membership.peers().filter(|other| is_source && *other != peer);
        Extension {
            incarnation: self.incarnation(),
            tick: self.now,
            echo: self.resend_timers[peer].peer_tick().filter(|_| self.detector.is_present(peer)),
            log_end: durable.log_head,
            last_retirement: durable.last_retirement,
            is_behind: !self.log_receiver.is_up_to_date(),
            demand: self.log_receiver.demand(peer, durable),
            cursors: others.filter_map(|other| self.cursors(other)).collect(),
            failing,
            chains: None,
            cluster: self.cluster_id.claim_for(peer, self.reports.is_joining(peer), durable),
        }
    }

    /// How far this member and `peer` hold each other's logs, for a third that is catching up.
    fn cursors(&self, peer: MemberId) -> Option<Cursors> {
        let (durable, sender) = (self.writer.durable(), &self.log_senders[peer]);
        // Swept decisions leave gaps, so a cursor is worth passing on only from beyond them.
        let is_past_gaps = sender.has_confirmed(durable.last_retirement);
        Some(Cursors {
            member: peer,
            identity: durable.peer(peer).identity.filter(|_| self.is_recorded(peer))?,
            copied: self.log_receiver.cursor_to_pass_on(peer, durable),
            confirmed: is_past_gaps.then(|| sender.confirmed_position()),
        })
    }
}
