//! One open instance at one member.

use bytes::Bytes;
use smallvec::SmallVec;

use super::channel::{Acknowledgement, Channel};
use crate::{
    MemberId, MemberSet, Membership, Name, PerMember, ProcessId, Rotation,
    algorithm::{Envelope, MalformedOutput, Origin, StepInput, StepOutput, StepResult},
    codec::{DecodeError, Packed},
    frame::Message,
    limits::{MAX_BUFFERED_BYTES, MAX_BUFFERED_MESSAGES},
    store::InstanceRecord,
};

/// What a step shows to a peer. It must not leave the member before that step is on disk.
#[derive(Debug)]
pub(crate) enum Effect {
    Send(MemberId, Message),
    Acknowledge(MemberId, Acknowledgement),
}

pub(crate) type Effects = SmallVec<[Effect; 3]>;

/// How the algorithm is to regard the other members in one instance.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Suspicion {
    pub suspects: MemberSet,
    /// The suspects whose messages wait. To the algorithm their links are slow.
    pub ignored: MemberSet,
}

/// A message that the algorithm has yet to receive.
#[derive(Debug)]
struct Inbound {
    sender: MemberId,
    /// A member's messages to itself are stored with its state, and have no number.
    number: Option<u64>,
    payload: Bytes,
}

#[derive(Debug)]
pub(crate) struct Instance {
    membership: Membership,
    name: Name,
    rotation: Rotation,
    input: Bytes,
    state: Option<Bytes>,
    round: u64,
    is_runnable: bool,
    /// The suspects of the last step.
    suspects: MemberSet,
    /// Those of peers are not acknowledged, so a crash may lose them. The next one is first.
    inbox: SmallVec<[Inbound; 1]>,
    channels: PerMember<Channel>,
    /// The effects of the steps that are in no write yet.
    staged: Effects,
    /// The members, this one included, whose clients wait for the decision.
    awaited_by: MemberSet,
    opened_at_us: u64,
    is_restored: bool,
}

impl Instance {
    pub fn new(name: Name, input: Bytes, membership: Membership, opened_at_us: u64) -> Self {
        Self {
            membership,
            rotation: membership.rotation(&name),
            name,
            input,
            state: None,
            round: 1,
            is_runnable: true,
            suspects: MemberSet::EMPTY,
            inbox: SmallVec::new(),
            channels: membership.per_member(|_| Channel::default()),
            staged: SmallVec::new(),
            awaited_by: MemberSet::EMPTY,
            opened_at_us,
            is_restored: false,
        }
    }

    /// The instance as it was stored. It is runnable, since the suspects may have changed.
    pub fn restore(
        name: Name,
        record: InstanceRecord,
        membership: Membership,
    ) -> Result<Self, DecodeError> {
        let InstanceRecord { input, state, round, own_messages, channels } = record;
        let channels = membership
            .load(channels.into_iter().map(|channel| Channel::restore(channel, &input)))
            .ok_or(DecodeError::Invalid("an instance is of a cluster of another size"))?;
        let own = |packed: &Packed| Inbound {
            sender: membership.id(),
            number: None,
            payload: packed.unpack(&input),
        };
        Ok(Self {
            state: state.map(|state| state.unpack(&input)),
            round,
            inbox: own_messages.iter().map(own).collect(),
            channels,
            is_restored: true,
            ..Self::new(name, input.clone(), membership, 0)
        })
    }

    /// What to store, and the effects that may go out once it is stored.
    pub fn take_record(&mut self) -> (InstanceRecord, Effects) {
        let pack = |blob| Packed::new(blob, &self.input);
        let channel_record = |(member, channel): (MemberId, &Channel)| {
            let mut record = channel.record(&self.input);
            record.buffer.extend(self.staged.iter().filter_map(|effect| match effect {
                Effect::Send(to, sent) if *to == member => Some((sent.number, pack(&sent.payload))),
                _ => None,
            }));
            record
        };
        let record = InstanceRecord {
            input: self.input.clone(),
            state: self.state.as_ref().map(pack),
            round: self.round,
            own_messages: self
                .inbox_from(self.membership.id())
                .map(|own| pack(&own.payload))
                .collect(),
            channels: self.channels.iter().map(channel_record).collect(),
        };
        (record, std::mem::take(&mut self.staged))
    }

    pub fn name(&self) -> &Name {
        &self.name
    }

    pub fn input(&self) -> &Bytes {
        &self.input
    }

    /// A decided `value` in memory of its own. A slice of a state would keep all of that alive.
    pub fn detach(&self, value: &Bytes) -> Bytes {
        if *value == self.input { self.input.clone() } else { Bytes::copy_from_slice(value) }
    }

    pub fn state(&self) -> Option<&Bytes> {
        self.state.as_ref()
    }

    pub fn round(&self) -> u64 {
        self.round
    }

    pub fn opened_at_us(&self) -> u64 {
        self.opened_at_us
    }

    /// Whether an earlier run of the member opened it.
    pub fn is_restored(&self) -> bool {
        self.is_restored
    }

    pub fn process_of(&self, member: MemberId) -> ProcessId {
        self.rotation.process(member)
    }

    /// The member that plays `process` in this instance.
    pub fn player_of(&self, process: ProcessId) -> MemberId {
        self.rotation.member(process)
    }

    pub fn awaited_by(&self) -> MemberSet {
        self.awaited_by
    }

    /// Notes that a client of `member` waits for the decision.
    pub fn add_waiter(&mut self, member: MemberId) {
        self.awaited_by.insert(member);
    }

    pub fn channel(&self, peer: MemberId) -> &Channel {
        &self.channels[peer]
    }

    pub fn channel_mut(&mut self, peer: MemberId) -> &mut Channel {
        &mut self.channels[peer]
    }

    /// What counts against the limit on open instances' bytes.
    pub fn size_bytes(&self) -> usize {
        self.name.len() + self.input.len()
    }

    fn inbox_from(&self, sender: MemberId) -> impl Iterator<Item = &Inbound> + Clone {
        self.inbox.iter().filter(move |inbound| inbound.sender == sender)
    }

    /// How many messages of `sender` the algorithm has yet to receive.
    pub fn waiting_count(&self, sender: MemberId) -> usize {
        self.inbox_from(sender).count()
    }

    /// The sender of the message that [`Self::next_step`] has picked, if it has picked one.
    pub fn next_sender(&self) -> Option<MemberId> {
        self.inbox.first().map(|inbound| inbound.sender)
    }

    /// Queues a message of `sender` for the algorithm, unless it is queued or there is no room. If
    /// the algorithm has received it before, returns the acknowledgement to repeat.
    pub fn deliver(&mut self, sender: MemberId, message: Message) -> Option<Acknowledgement> {
        let Message { number, payload } = message;
        // Only a step that is on disk sends.
        self.channels[sender].handle_acknowledgement(Acknowledgement::Start);
        if self.channels[sender].has_received(number) {
            return Some(Acknowledgement::from_number(number));
        }
        // Each sender has room of its own, or an ignored one could crowd the others out.
        let queued = self.inbox_from(sender);
        let is_queued = queued.clone().any(|queued| queued.number == Some(number));
        let size_bytes: usize = queued.clone().map(|queued| queued.payload.len()).sum();
        let has_room = queued.count() < MAX_BUFFERED_MESSAGES && size_bytes < MAX_BUFFERED_BYTES;
        if !is_queued && has_room {
            self.inbox.push(Inbound { sender, number: Some(number), payload });
        }
        None
    }

    /// Acknowledges with the next write, unless a resend has already asked for that.
    pub fn stage_acknowledgement(&mut self, peer: MemberId, acknowledgement: Acknowledgement) {
        let is_same = |effect: &Effect| match effect {
            Effect::Acknowledge(to, staged) => (*to, *staged) == (peer, acknowledgement),
            Effect::Send(..) => false,
        };
        if !self.staged.iter().any(is_same) {
            self.staged.push(Effect::Acknowledge(peer, acknowledgement));
        }
    }

    pub fn has_staged_effects(&self) -> bool {
        !self.staged.is_empty()
    }

    /// Takes out staged effects before their write, for the planted faults that break rule 1.
    pub fn leak(&mut self, is_leaked: impl Fn(&Effect) -> bool) -> Effects {
        let leaked;
        (leaked, self.staged) = std::mem::take(&mut self.staged).into_iter().partition(is_leaked);
        leaked
    }

    /// Puts an effect whose step is on disk into its channel.
    pub fn release(&mut self, effect: Effect) {
        match effect {
            Effect::Send(peer, message) => self.channels[peer].push(message),
            Effect::Acknowledge(peer, what) => self.channels[peer].acknowledge(what),
        }
    }

    /// Property B2: only a message, a change of suspects or being runnable calls for a step.
    pub fn needs_step(&self, Suspicion { suspects, ignored }: Suspicion) -> bool {
        (self.is_runnable || self.next_message(ignored).is_some() || self.suspects != suspects)
            && !self.is_full()
    }

    fn next_message(&self, ignored: MemberSet) -> Option<usize> {
        self.inbox.iter().position(|inbound| !ignored.contains(inbound.sender))
    }

    fn is_full(&self) -> bool {
        let staged_bytes = self.staged.iter().map(|effect| match effect {
            Effect::Send(_, message) => message.payload.len(),
            Effect::Acknowledge(..) => 0,
        });
        self.staged.len() >= MAX_BUFFERED_MESSAGES
            || staged_bytes.sum::<usize>() >= MAX_BUFFERED_BYTES
            || self.channels.values().any(Channel::is_full)
    }

    /// The next step of the unfolding. It has no effect until [`Self::apply`].
    pub fn next_step(&mut self, suspicion: Suspicion) -> StepInput {
        let next = self.next_message(suspicion.ignored);
        if let Some(index) = next {
            self.inbox[..=index].rotate_right(1);
        }
        let envelope = |inbound: &Inbound| Envelope {
            peer: self.rotation.process(inbound.sender),
            payload: inbound.payload.clone(),
        };
        let (from, received) = match &self.state {
            None => (Origin::Proposal(self.input.clone()), None),
            Some(state) => {
                (Origin::State(state.clone()), next.and(self.inbox.first()).map(envelope))
            }
        };
        StepInput {
            process_count: self.membership.size() as u32,
            process: self.rotation.process(self.membership.id()),
            from,
            received,
            suspects: self.rotation.processes(suspicion.suspects),
        }
    }

    /// Checks the output of a step against the contract.
    pub fn validate(&self, output: StepOutput) -> StepResult {
        output.validate(self.membership.size() as u32)?;
        let (size, limit) =
            (output.decision.as_ref().map_or(0, Bytes::len), self.name.max_value_bytes());
        if size > limit {
            let what = "decision's size in bytes";
            return Err(MalformedOutput::Oversized { what, size, limit }.into());
        }
        if self.floods_itself(&output) {
            return Err(MalformedOutput::FloodsItself.into());
        }
        Ok(output)
    }

    /// Whether the algorithm has sent itself more than it can ever be allowed to receive.
    fn floods_itself(&self, output: &StepOutput) -> bool {
        let id = self.membership.id();
        let process = self.rotation.process(id);
        let sent = output.sends.iter().filter(|send| send.peer == process);
        if sent.clone().next().is_none() {
            return false;
        }
        let queued = self.inbox_from(id).map(|own| own.payload.len());
        let sizes = sent.map(|send| send.payload.len()).chain(queued);
        sizes.clone().count() > MAX_BUFFERED_MESSAGES || sizes.sum::<usize>() > MAX_BUFFERED_BYTES
    }

    /// Takes on the valid, undecided `output` of the step from [`Self::next_step`]. Returns the
    /// sender and number of the peer's message that the step received.
    pub fn apply(
        &mut self,
        suspects: MemberSet,
        had_message: bool,
        output: StepOutput,
    ) -> Option<(MemberId, u64)> {
        assert!(output.decision.is_none(), "a decision closes the instance");
        let received = had_message.then(|| self.inbox.remove(0));
        let received = received.and_then(|inbound| Some((inbound.sender, inbound.number?)));
        if let Some((sender, number)) = received {
            self.channels[sender].mark_received(number);
            self.stage_acknowledgement(sender, Acknowledgement::from_number(number));
        }
        for Envelope { peer, payload } in output.sends {
            let recipient = self.rotation.member(peer);
            if recipient == self.membership.id() {
                self.inbox.insert(0, Inbound { sender: recipient, number: None, payload });
            } else {
                let message = self.channels[recipient].number(payload);
                self.staged.push(Effect::Send(recipient, message));
            }
        }
        self.state = Some(output.state);
        self.round = output.round;
        self.is_runnable = output.runnable;
        self.suspects = suspects;
        received
    }
}
