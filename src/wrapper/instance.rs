//! One open instance at one member.

use bytes::Bytes;
use smallvec::SmallVec;

use super::channel::Channel;
use crate::{
    MemberId, MemberSet, Name, Rotation,
    algorithm::{Envelope, Origin, StepInput, StepOutput},
    codec::{DecodeError, Packed, require},
    frame::Message,
    limits::{MAX_BUFFERED_BYTES, MAX_BUFFERED_MESSAGES},
    store::InstanceRecord,
};

/// An effect of a step that is not on disk yet, and so must not leave the member.
#[derive(Debug)]
pub(crate) enum Staged {
    Send(MemberId, Message),
    Acknowledge(MemberId, u64),
}

/// Where an instance is on its way to its next step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Schedule {
    Idle,
    /// In the queue for the next batch of steps.
    Ready,
    /// In the queue for the next tick.
    Deferred,
    /// In the batch that the algorithm is working on.
    Stepping,
    /// Its last step failed, and is tried again at this tick.
    Parked(u64),
}

/// How much of an instance is on disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Storage {
    /// Nothing. A crash leaves no trace, which is sound because no step has shown.
    Absent,
    /// Its first record is being written.
    Arriving,
    Stored,
}

/// How the algorithm is to regard the other members in one instance.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Suspicion {
    pub suspects: MemberSet,
    /// The suspects whose messages wait. To the algorithm their links are slow.
    pub ignored: MemberSet,
}

#[derive(Debug)]
pub(crate) struct Instance {
    pub name: Name,
    pub rotation: Rotation,
    pub input: Bytes,
    state: Option<Bytes>,
    pub round: u64,
    runnable: bool,
    /// The suspects of the last step.
    suspects: MemberSet,
    /// Messages that the algorithm has yet to receive. Those of peers are not acknowledged, so a
    /// crash may lose them. The next one is last.
    inbox: SmallVec<[(MemberId, Message); 1]>,
    channels: Box<[Channel]>,
    pub staged: SmallVec<[Staged; 3]>,
    pub schedule: Schedule,
    pub storage: Storage,
    /// Whether it is in the queue for the next write.
    pub dirty: bool,
    /// Whether the write in flight holds its record.
    pub writing: bool,
    /// Steps in a row that no peer's message caused.
    pub lone_steps: u32,
    pub failures: u32,
    /// The members, this one included, whose clients wait for the decision.
    pub awaited_by: MemberSet,
    /// The peer that is sent nothing for now.
    pub spare: Option<MemberId>,
    /// Whether it has been open for longer than a healthy cluster needs.
    pub is_old: bool,
    /// The peers that say that their steps in it fail.
    pub failing: MemberSet,
    /// Those of them that have said so since the last review.
    pub failing_lately: MemberSet,
    /// The order in which this run opened it.
    pub ordinal: u64,
    pub opened_at_us: u64,
}

impl Instance {
    pub fn new(name: Name, input: Bytes, member_count: u32) -> Self {
        Self {
            rotation: Rotation::of(&name, member_count),
            name,
            input,
            state: None,
            round: 1,
            runnable: true,
            suspects: MemberSet::EMPTY,
            inbox: SmallVec::new(),
            channels: (0..member_count).map(|_| Channel::default()).collect(),
            staged: SmallVec::new(),
            schedule: Schedule::Idle,
            storage: Storage::Absent,
            dirty: false,
            writing: false,
            lone_steps: 0,
            failures: 0,
            awaited_by: MemberSet::EMPTY,
            spare: None,
            is_old: false,
            failing: MemberSet::EMPTY,
            failing_lately: MemberSet::EMPTY,
            ordinal: 0,
            opened_at_us: 0,
        }
    }

    /// The instance as it was stored. It is runnable, since the suspects may have changed.
    pub fn restore(
        name: Name,
        record: InstanceRecord,
        id: MemberId,
        member_count: u32,
    ) -> Result<Self, DecodeError> {
        let InstanceRecord { input, state, round, own_messages, channels } = record;
        require(
            channels.len() == member_count as usize,
            "an instance is of a cluster of another size",
        )?;
        let to_self = |packed: &Packed| (id, Message { number: 0, payload: packed.unpack(&input) });
        Ok(Self {
            state: state.map(|state| state.unpack(&input)),
            round,
            inbox: own_messages.iter().rev().map(to_self).collect(),
            channels: channels
                .into_iter()
                .map(|channel| Channel::restore(channel, &input))
                .collect(),
            storage: Storage::Stored,
            is_old: true,
            ..Self::new(name, input.clone(), member_count)
        })
    }

    pub fn record(&self, id: MemberId) -> InstanceRecord {
        let pack = |blob| Packed::new(blob, &self.input);
        let mut channels: Vec<_> =
            self.channels.iter().map(|channel| channel.record(&self.input)).collect();
        for staged in &self.staged {
            if let Staged::Send(peer, message) = staged {
                channels[peer.index()].buffer.push((message.number, pack(&message.payload)));
            }
        }
        let own_messages = self.inbox.iter().rev().filter(|(sender, _)| *sender == id);
        InstanceRecord {
            input: self.input.clone(),
            state: self.state.as_ref().map(pack),
            round: self.round,
            own_messages: own_messages.map(|(_, message)| pack(&message.payload)).collect(),
            channels,
        }
    }

    pub fn channel(&self, peer: MemberId) -> &Channel {
        &self.channels[peer.index()]
    }

    pub fn channel_mut(&mut self, peer: MemberId) -> &mut Channel {
        &mut self.channels[peer.index()]
    }

    /// Sends `peer` again what it has left unacknowledged since before the tick `before`, and the
    /// word that steps fail here.
    pub fn resend(&mut self, peer: MemberId, before: u64) {
        let channel = &mut self.channels[peer.index()];
        channel.resend(before);
        channel.announce |= self.failures > 0;
    }

    /// What counts against the limit on open instances' bytes.
    pub fn size_bytes(&self) -> usize {
        self.name.len() + self.input.len()
    }

    /// Queues a new message of `sender` for the algorithm, unless it is queued or there is no room.
    pub fn deliver(&mut self, sender: MemberId, message: Message) {
        // Each sender has room of its own, or an ignored one could crowd the others out.
        let queued = self.inbox.iter().filter(|(from, _)| *from == sender).map(|(_, it)| it);
        let is_queued = queued.clone().any(|queued| queued.number == message.number);
        let size_bytes: usize = queued.clone().map(|queued| queued.payload.len()).sum();
        if !is_queued && queued.count() < MAX_BUFFERED_MESSAGES && size_bytes < MAX_BUFFERED_BYTES {
            self.inbox.insert(0, (sender, message));
        }
    }

    /// Acknowledges `number` with the next write, unless a resend has already asked for that.
    pub fn stage_acknowledgement(&mut self, sender: MemberId, number: u64) {
        let is_same = |staged: &Staged| matches!(staged, Staged::Acknowledge(to, n) if (*to, *n) == (sender, number));
        if !self.staged.iter().any(is_same) {
            self.staged.push(Staged::Acknowledge(sender, number));
        }
    }

    /// Property B2: only a message, a change of suspects or being runnable calls for a step.
    pub fn needs_step(&self, Suspicion { suspects, ignored }: Suspicion) -> bool {
        (self.runnable || self.next_message(ignored).is_some() || self.suspects != suspects)
            && !self.is_full()
    }

    fn next_message(&self, ignored: MemberSet) -> Option<usize> {
        self.inbox.iter().rposition(|(sender, _)| !ignored.contains(*sender))
    }

    fn is_full(&self) -> bool {
        let staged_bytes = self.staged.iter().map(|staged| match staged {
            Staged::Send(_, message) => message.payload.len(),
            Staged::Acknowledge(..) => 0,
        });
        self.staged.len() >= MAX_BUFFERED_MESSAGES
            || staged_bytes.sum::<usize>() >= MAX_BUFFERED_BYTES
            || self.channels.iter().any(Channel::is_full)
    }

    /// The next step of the unfolding. It has no effect until [`Self::apply`].
    pub fn next_step(&mut self, id: MemberId, suspicion: Suspicion) -> StepInput {
        let next = self.next_message(suspicion.ignored);
        if let Some(index) = next {
            self.inbox[index..].rotate_left(1);
        }
        let envelope = |(sender, message): &(MemberId, Message)| Envelope {
            peer: self.rotation.process(*sender),
            payload: message.payload.clone(),
        };
        let (from, received) = match &self.state {
            None => (Origin::Proposal(self.input.clone()), None),
            Some(state) => {
                (Origin::State(state.clone()), next.and(self.inbox.last()).map(envelope))
            }
        };
        StepInput {
            process_count: self.channels.len() as u32,
            process: self.rotation.process(id),
            from,
            received,
            suspects: self.rotation.processes(suspicion.suspects),
        }
    }

    /// Takes on the valid, undecided `output` of the step from [`Self::next_step`]. Returns the
    /// sender and number of the peer's message that the step received.
    pub fn apply(
        &mut self,
        id: MemberId,
        suspects: MemberSet,
        had_message: bool,
        output: StepOutput,
    ) -> Option<(MemberId, u64)> {
        let received = had_message.then(|| self.inbox.pop()).flatten();
        let received = received
            .filter(|(sender, _)| *sender != id)
            .map(|(sender, message)| (sender, message.number));
        if let Some((sender, number)) = received {
            self.channel_mut(sender).received.insert(number);
            self.stage_acknowledgement(sender, number);
        }
        for Envelope { peer, payload } in output.sends {
            let recipient = self.rotation.member(peer);
            if recipient == id {
                self.inbox.push((id, Message { number: 0, payload }));
            } else {
                let message = self.channel_mut(recipient).number(payload);
                self.staged.push(Staged::Send(recipient, message));
            }
        }
        self.state = Some(output.state);
        self.round = output.round;
        self.runnable = output.runnable;
        self.suspects = suspects;
        self.failures = 0;
        self.lone_steps = if received.is_some() { 0 } else { self.lone_steps + 1 };
        received
    }

    /// Whether the algorithm has sent itself more than it can ever be allowed to receive.
    pub fn floods_itself(&self, id: MemberId, output: &StepOutput) -> bool {
        let me = self.rotation.process(id);
        let sent =
            output.sends.iter().filter(|send| send.peer == me).map(|send| send.payload.len());
        if sent.clone().next().is_none() {
            return false;
        }
        let queued =
            self.inbox.iter().filter(|(sender, _)| *sender == id).map(|(_, own)| own.payload.len());
        let sizes = sent.chain(queued);
        sizes.clone().count() > MAX_BUFFERED_MESSAGES || sizes.sum::<usize>() > MAX_BUFFERED_BYTES
    }
}
