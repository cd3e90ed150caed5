//! Reliable links for the algorithm: which instance's messages go into a frame, and which go again.

use crate::{
    Config, Fault, MemberId, MemberSet, Membership, PerMember, Planted, Traffic,
    frame::{Input, InstanceMessages},
    pacing::Resend,
    wrapper::{Effect, InstanceKey, Instances, PerInstance, Queue},
};

#[derive(Debug, Default)]
struct Link {
    /// Instances with something to send, in turn, so that none starves.
    due: Queue,
    /// Instances that await an acknowledgement.
    unacknowledged: Queue<u64>,
    /// Whether something should not wait for the next tick.
    is_urgent: bool,
    traffic: Traffic,
}

#[derive(Debug, Default)]
struct Sending {
    /// The peers whose link has the instance in `due`.
    queued: MemberSet,
    /// The peers whose link has it in `unacknowledged`.
    timed: MemberSet,
    /// The peers that are sent nothing for now.
    paused: MemberSet,
    /// Whether its steps fail here. Peers are told so again and again.
    is_failing: bool,
}

#[derive(Debug)]
pub(crate) struct Transmitter {
    membership: Membership,
    planted: Planted,
    resend: Resend,
    frame_bytes: usize,
    links: PerMember<Link>,
    sending: PerInstance<Sending>,
}

impl Transmitter {
    /// The most instances that one tick sends again to a peer whose connection has not broken. Such a
    /// peer is mostly just overloaded, and a flood of copies would keep it so.
    pub const MAX_RESENDS_PER_TICK: usize = 16;

    pub fn new(config: &Config) -> Self {
        let membership = config.membership();
        Self {
            membership,
            planted: config.planted(),
            resend: config.pacing.policy().resend,
            frame_bytes: config.frame_bytes,
            links: membership.per_member(|_| Link::default()),
            sending: PerInstance::new(),
        }
    }

    /// Begins with an instance. Nothing goes to `paused` until [`resume`](Self::resume).
    pub fn opened(&mut self, key: InstanceKey, paused: Option<MemberId>) {
        let paused = paused.into_iter().collect();
        self.sending.insert(key, Sending { paused, ..Sending::default() });
    }

    /// Sends what a stored instance had left in its buffers.
    pub fn restored(&mut self, key: InstanceKey, instances: &Instances) {
        self.opened(key, None);
        self.membership.peers().for_each(|peer| self.queue(key, peer, instances));
    }

    /// Lets `peer` have all that was held back from it, and all that follows.
    pub fn resume(&mut self, key: InstanceKey, peer: MemberId, instances: &Instances) {
        assert!(self.sending[key].paused.contains(peer), "only a paused channel is resumed");
        self.sending[key].paused.remove(peer);
        self.queue_urgently(key, peer, instances);
    }

    /// Lets an effect whose step is on disk go out.
    pub fn release(&mut self, key: InstanceKey, effect: Effect, instances: &mut Instances) {
        let (peer, is_urgent) = match effect {
            Effect::Send(peer, _) => (peer, true),
            // Nothing waits for an acknowledgement, so it travels with the next frame.
            Effect::Acknowledge(peer, _) => (peer, false),
        };
        instances[key].release(effect);
        match is_urgent {
            true => self.queue_urgently(key, peer, instances),
            false => self.queue(key, peer, instances),
        }
    }

    /// Tells `peer` of an instance now. The input is a client's proposal and reveals no step.
    pub fn announce(&mut self, key: InstanceKey, peer: MemberId, instances: &mut Instances) {
        instances[key].channel_mut(peer).announce();
        self.queue_urgently(key, peer, instances);
    }

    pub fn announce_to_all(&mut self, key: InstanceKey, instances: &mut Instances) {
        self.membership.peers().for_each(|peer| self.announce(key, peer, instances));
    }

    /// Tells every peer that may not know of an instance, so that no live coordinator stays unaware.
    pub fn announce_to_unaware(&mut self, key: InstanceKey, instances: &mut Instances) {
        for peer in self.membership.peers() {
            if !instances[key].channel(peer).peer_has_started() {
                self.announce(key, peer, instances);
            }
        }
    }

    /// Notes whether an instance's last step failed. Peers hear of every failure, and of its end.
    pub fn set_failing(&mut self, key: InstanceKey, is_failing: bool, instances: &mut Instances) {
        if std::mem::replace(&mut self.sending[key].is_failing, is_failing) || is_failing {
            self.announce_to_all(key, instances);
        }
    }

    fn queue_urgently(&mut self, key: InstanceKey, peer: MemberId, instances: &Instances) {
        self.queue(key, peer, instances);
        self.links[peer].is_urgent |= self.sending[key].queued.contains(peer);
    }

    fn queue(&mut self, key: InstanceKey, peer: MemberId, instances: &Instances) {
        let sending = &mut self.sending[key];
        if !sending.paused.union(sending.queued).contains(peer)
            && instances[key].channel(peer).is_due()
        {
            sending.queued.insert(peer);
            self.links[peer].due.push(key, instances);
        }
    }

    /// Treats all that `peer` has not acknowledged as lost.
    pub fn resend_all(&mut self, peer: MemberId, instances: &mut Instances) {
        for key in instances.keys() {
            self.resend(key, peer, u64::MAX, instances);
        }
        self.links[peer].is_urgent = true;
    }

    /// Treats some of what `peer` has left unacknowledged since before the tick `before` as lost.
    pub fn resend_overdue(
        &mut self,
        peer: MemberId,
        before: u64,
        now: u64,
        instances: &mut Instances,
    ) {
        let mut count = 0;
        while count < Self::MAX_RESENDS_PER_TICK
            && let Some(key) = self.links[peer].unacknowledged.pop_before(before, instances)
        {
            assert!(self.sending[key].timed.contains(peer), "an instance is timed once");
            self.sending[key].timed.remove(peer);
            self.resend(key, peer, before, instances);
            let channel = instances[key].channel(peer);
            count += usize::from(channel.awaits_acknowledgement());
            // What was sent later may still be on its way.
            if channel.awaits_acknowledgement() && !channel.is_due() {
                self.start_timer(key, peer, now, instances);
            }
        }
    }

    fn resend(&mut self, key: InstanceKey, peer: MemberId, before: u64, instances: &mut Instances) {
        let channel = instances[key].channel_mut(peer);
        channel.resend(before);
        if self.sending[key].is_failing {
            channel.announce();
        }
        self.queue(key, peer, instances);
    }

    fn start_timer(&mut self, key: InstanceKey, peer: MemberId, now: u64, instances: &Instances) {
        if !self.sending[key].timed.contains(peer) {
            self.sending[key].timed.insert(peer);
            self.links[peer].unacknowledged.push_at(key, now, instances);
        }
    }

    /// Takes the messages for one frame, an instance at a time in turn. Also returns the places,
    /// among those, of the instances whose steps fail.
    pub fn take(
        &mut self,
        peer: MemberId,
        now: u64,
        instances: &mut Instances,
    ) -> (Vec<InstanceMessages>, Vec<u32>) {
        let (mut taken, mut failing, mut unfinished) = (Vec::new(), Vec::new(), Vec::new());
        let mut size_bytes = 0;
        while size_bytes < self.frame_bytes {
            let Some(key) = self.links[peer].due.pop(instances) else { break };
            let sending = &mut self.sending[key];
            assert!(sending.queued.contains(peer), "an instance is queued once");
            sending.queued.remove(peer);
            if !instances[key].channel(peer).is_due() {
                // What was due has been acknowledged since. The rest may have left its timer to it.
                if self.resend == Resend::AfterTimeout
                    && instances[key].channel(peer).buffered_count() > 0
                    && !self.planted.has(Fault::DropsResendTimer)
                {
                    self.start_timer(key, peer, now, instances);
                }
                continue;
            }
            let is_failing = sending.is_failing && !self.planted.has(Fault::HidesFailures);
            let messages = self.take_from(key, peer, now, instances);
            let channel = instances[key].channel_mut(peer);
            match self.resend {
                Resend::EveryTick if is_failing => channel.announce(),
                Resend::AfterTimeout if is_failing || channel.awaits_acknowledgement() => {
                    self.start_timer(key, peer, now, instances);
                }
                _ => {}
            }
            unfinished.extend(instances[key].channel(peer).is_due().then_some(key));
            failing.extend(is_failing.then_some(taken.len() as u32));
            size_bytes += messages.size_bytes();
            taken.push(messages);
        }
        self.links[peer].is_urgent = size_bytes >= self.frame_bytes;
        unfinished.into_iter().for_each(|key| self.queue(key, peer, instances));
        (taken, failing)
    }

    fn take_from(
        &mut self,
        key: InstanceKey,
        peer: MemberId,
        now: u64,
        instances: &mut Instances,
    ) -> InstanceMessages {
        let instance = &mut instances[key];
        let taken = instance.channel_mut(peer).take(self.resend, self.frame_bytes, now);
        let input = match taken.messages.first() {
            _ if instance.channel(peer).peer_has_started() => Input::Absent,
            Some(first) if first.payload.ends_with(instance.input()) => {
                Input::Suffix(instance.input().len() as u32)
            }
            _ => Input::Whole(instance.input().clone()),
        };
        let traffic = &mut self.links[peer].traffic;
        traffic.sent_messages += taken.messages.len() as u64;
        traffic.resent_messages += taken.resent;
        InstanceMessages {
            name: instance.name().clone(),
            input,
            awaited: instance.awaited_by().contains(self.membership.id()),
            messages: taken.messages,
            acknowledgements: taken.acknowledgements,
        }
    }

    pub fn is_urgent(&self, peer: MemberId) -> bool {
        self.links[peer].is_urgent
    }

    pub fn traffic(&self, peer: MemberId) -> Traffic {
        self.links[peer].traffic
    }

    /// Whether some unacknowledged message would never be sent again.
    pub fn has_stranded_message(&self, instances: &Instances) -> bool {
        instances.iter().any(|(key, instance)| {
            let Sending { queued, timed, paused, .. } = self.sending[key];
            let is_stranded = |peer| {
                instance.channel(peer).buffered_count() > 0
                    && !queued.union(timed).union(paused).contains(peer)
            };
            self.membership.peers().any(is_stranded)
        })
    }

    pub fn longest_queue(&self) -> usize {
        let lengths = self.links.values().map(|link| link.due.len().max(link.unacknowledged.len()));
        lengths.max().unwrap_or(0)
    }
}
