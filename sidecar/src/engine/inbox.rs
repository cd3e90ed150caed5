//! The queue from the async tasks to the driver threads.

use parking_lot::{Condvar, Mutex};
use tokio::sync::{Notify, OwnedSemaphorePermit};
use yolmt_core::{ExtendedFrame, Hello, MemberId, Name, Request, algorithm::StepResult};

use super::calls::{CallError, Responder};
use crate::peer::FrameSender;

/// The most bytes of calls that wait for the driver. Frames are limited by their permits, and the
/// other events by what causes them.
const MAX_CALL_BYTES: usize = 256 << 20;

/// What a request takes beyond its name and value.
const REQUEST_OVERHEAD_BYTES: usize = 256;

/// Something that the member must be told.
pub(crate) enum Event {
    Call(u64, Vec<Request>, Responder),
    Cancel(u64),
    /// The permit stands for the frame's bytes until it has been handled.
    Frame(MemberId, Box<ExtendedFrame>, OwnedSemaphorePermit),
    Connected {
        peer: MemberId,
        hello: Hello,
        frames: FrameSender,
    },
    Disconnected(MemberId),
    Steps(Vec<StepResult>),
    AlgorithmAvailable(bool),
    StorageFull(bool),
}

/// A light turn has at most this many events, names in an event, and open instances.
pub(super) const LIGHT_COUNT: usize = 8;

impl Event {
    /// Whether the event is small, and is only about names that need no read of the disk.
    pub(super) fn is_light(&self, is_at_hand: impl Fn(&Name) -> bool) -> bool {
        match self {
            Self::Call(_, requests, _) => {
                requests.len() <= LIGHT_COUNT && requests.iter().map(Request::name).all(is_at_hand)
            }
            Self::Frame(_, extended, _) => extended
                .frame
                .body
                .names()
                .enumerate()
                .all(|(index, name)| index < LIGHT_COUNT && is_at_hand(name)),
            Self::Connected { .. } => false,
            Self::Cancel(_)
            | Self::Disconnected(_)
            | Self::Steps(_)
            | Self::AlgorithmAvailable(_)
            | Self::StorageFull(_) => true,
        }
    }
}

#[derive(Default)]
struct State {
    events: Vec<Event>,
    call_bytes: usize,
    /// Ticks that the driver has missed count as one.
    tick: bool,
    /// Whether something in here should not wait for the next tick.
    urgent: bool,
    /// Whether a driver thread is at work, and so will look again before it rests.
    attended: bool,
    closed: bool,
}

/// What a driver thread took out.
pub(super) struct Taken {
    pub tick: bool,
    pub closed: bool,
}

#[derive(Default)]
pub(crate) struct Inbox {
    state: Mutex<State>,
    work: Condvar,
    became_urgent: Notify,
}

impl Inbox {
    pub fn push(&self, event: Event) {
        let mut state = self.state.lock();
        if !state.closed {
            state.events.push(event);
            self.urge(&mut state);
        }
    }

    /// Queues an event that is not worth waking a thread for.
    pub fn push_for_next_tick(&self, event: Event) {
        let mut state = self.state.lock();
        if !state.closed {
            state.events.push(event);
        }
    }

    pub(super) fn push_call(
        &self,
        id: u64,
        requests: Vec<Request>,
        responder: Responder,
    ) -> Result<(), CallError> {
        let size_bytes = |request: &Request| {
            let value_bytes =
                if let Request::Propose { value, .. } = request { value.len() } else { 0 };
            REQUEST_OVERHEAD_BYTES + request.name().len() + value_bytes
        };
        let call_bytes: usize = requests.iter().map(size_bytes).sum();
        let mut state = self.state.lock();
        if state.closed {
            return Err(CallError::STOPPING);
        }
        if state.call_bytes > MAX_CALL_BYTES {
            return Err(CallError::Unavailable(
                "this member has fallen far behind its calls; try another",
            ));
        }
        state.call_bytes += call_bytes;
        state.events.push(Event::Call(id, requests, responder));
        self.urge(&mut state);
        Ok(())
    }

    pub(super) fn tick(&self) {
        let mut state = self.state.lock();
        (state.tick, state.urgent) = (true, true);
    }

    /// Asks for a driver thread's turn, though no event may be queued.
    pub(super) fn call_driver(&self) {
        self.state.lock().urgent = true;
    }

    pub(super) fn wake_driver(&self) {
        self.wake(&self.state.lock());
    }

    /// Takes the queued events and the tick, if the events pass `test`.
    pub(super) fn take_if(
        &self,
        test: impl FnOnce(&[Event]) -> bool,
    ) -> Option<(Vec<Event>, bool)> {
        let mut state = self.state.lock();
        if state.closed || !test(&state.events) {
            return None;
        }
        (state.call_bytes, state.urgent) = (0, false);
        Some((std::mem::take(&mut state.events), std::mem::take(&mut state.tick)))
    }

    fn urge(&self, state: &mut State) {
        if !std::mem::replace(&mut state.urgent, true) {
            self.became_urgent.notify_one();
        }
    }

    fn wake(&self, state: &State) {
        if state.urgent && !state.attended {
            self.work.notify_one();
        }
    }

    /// Resolves when there is work, but only after the other ready tasks have run, so that one
    /// step takes in all that has arrived.
    pub(super) async fn batch_arrived(&self) {
        self.became_urgent.notified().await;
        tokio::task::yield_now().await;
    }

    pub(super) fn close(&self) {
        self.state.lock().closed = true;
        self.work.notify_all();
    }

    /// Blocks until this thread should attend to the inbox.
    pub(super) fn wait(&self) {
        let mut state = self.state.lock();
        self.work
            .wait_while(&mut state, |state| !state.closed && (state.attended || !state.urgent));
    }

    /// Swaps the queued events into the empty `events`.
    pub(super) fn take(&self, events: &mut Vec<Event>) -> Taken {
        let mut state = self.state.lock();
        std::mem::swap(&mut state.events, events);
        (state.call_bytes, state.urgent, state.attended) = (0, false, true);
        Taken { tick: std::mem::take(&mut state.tick), closed: state.closed }
    }

    /// Ends this thread's turn. If it is `about_to_block`, the other takes over.
    pub(super) fn leave(&self, about_to_block: bool) {
        let mut state = self.state.lock();
        state.attended = false;
        if about_to_block {
            self.wake(&state);
        }
    }
}
