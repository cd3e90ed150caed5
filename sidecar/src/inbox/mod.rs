//! The queue from the async tasks to the driver, and the ends by which the driver answers them.

mod event;
mod frame_sender;
mod responder;

use std::sync::Arc;

pub(crate) use event::{Event, LIGHT_COUNT};
pub(crate) use frame_sender::FrameSender;
use parking_lot::{Condvar, Mutex};
pub use responder::{CallError, ChainCallError};
pub(crate) use responder::{ChainResponder, Responder};
use tokio::sync::Notify;
use yolmt_core::{Request, chain::ChainRequest};

/// The most bytes of calls that wait for the driver. Frames are limited by their permits, and the
/// other events by what causes them.
const MAX_CALL_BYTES: usize = 256 << 20;

/// What a request takes beyond its name and value.
const REQUEST_OVERHEAD_BYTES: usize = 256;

#[derive(Default)]
struct State {
    events: Vec<Event>,
    call_bytes: usize,
    /// Ticks that the driver has missed count as one.
    tick: bool,
    /// Whether something in here should not wait for the next tick.
    urgent: bool,
    /// Whether a driver thread is at work, and so will look again before it sleeps.
    is_driver_running: bool,
    closed: bool,
}

impl State {
    fn take(&mut self, events: &mut Vec<Event>) -> Taken {
        std::mem::swap(&mut self.events, events);
        (self.call_bytes, self.urgent) = (0, false);
        Taken { tick: std::mem::take(&mut self.tick), closed: self.closed }
    }
}

/// What came out with the events.
pub(crate) struct Taken {
    pub tick: bool,
    pub closed: bool,
}

#[derive(Default)]
pub(crate) struct Inbox {
    state: Mutex<State>,
    work: Condvar,
    became_urgent: Notify,
}

/// The end of the inbox for all that only adds events.
#[derive(Clone)]
pub(crate) struct EventSender(Arc<Inbox>);

impl EventSender {
    pub fn push(&self, event: Event) {
        let mut state = self.0.state.lock();
        if !state.closed {
            state.events.push(event);
            self.0.urge(&mut state);
        }
    }

    /// Queues an event that is not worth waking a thread for.
    pub fn push_for_next_tick(&self, event: Event) {
        let mut state = self.0.state.lock();
        if !state.closed {
            state.events.push(event);
        }
    }

    pub fn push_call(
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
        let call_bytes = requests.iter().map(size_bytes).sum();
        self.push_sized(Event::Call(id, requests, responder), call_bytes)
    }

    pub fn push_chain_call(
        &self,
        id: u64,
        request: ChainRequest,
        responder: ChainResponder,
    ) -> Result<(), CallError> {
        let mut call_bytes = REQUEST_OVERHEAD_BYTES + request.chain().name().len();
        if let ChainRequest::Write(_, command) = &request {
            call_bytes += command.operation.size_bytes();
        }
        self.push_sized(Event::ChainCall(id, request.into(), responder), call_bytes)
    }

    fn push_sized(&self, call: Event, call_bytes: usize) -> Result<(), CallError> {
        let mut state = self.0.state.lock();
        if state.closed {
            return Err(CallError::STOPPING);
        }
        if state.call_bytes > MAX_CALL_BYTES {
            return Err(CallError::Unavailable(
                "this member has fallen far behind its calls; try another",
            ));
        }
        state.call_bytes += call_bytes;
        state.events.push(call);
        self.0.urge(&mut state);
        Ok(())
    }
}

impl Inbox {
    pub fn sender(self: &Arc<Self>) -> EventSender {
        EventSender(Arc::clone(self))
    }

    pub fn tick(&self) {
        let mut state = self.state.lock();
        (state.tick, state.urgent) = (true, true);
    }

    /// Asks for a driver thread, though no event may be queued.
    pub fn request_driver(&self) {
        self.state.lock().urgent = true;
    }

    pub fn wake_driver(&self) {
        self.wake(&self.state.lock());
    }

    /// Like [`Self::take`], for an async thread, and only if the events pass `test`.
    pub fn take_if(
        &self,
        events: &mut Vec<Event>,
        test: impl FnOnce(&[Event]) -> bool,
    ) -> Option<Taken> {
        let mut state = self.state.lock();
        (!state.closed && test(&state.events)).then(|| state.take(events))
    }

    fn urge(&self, state: &mut State) {
        if !std::mem::replace(&mut state.urgent, true) {
            self.became_urgent.notify_one();
        }
    }

    fn wake(&self, state: &State) {
        if state.urgent && !state.is_driver_running {
            self.work.notify_one();
        }
    }

    /// Resolves when there is work, but only after the other ready tasks have run, so that one
    /// step takes in all that has arrived.
    pub async fn batch_arrived(&self) {
        self.became_urgent.notified().await;
        tokio::task::yield_now().await;
    }

    pub fn close(&self) {
        self.state.lock().closed = true;
        self.work.notify_all();
    }

    /// Blocks until this thread should take from the inbox.
    pub fn wait(&self) {
        let mut state = self.state.lock();
        self.work.wait_while(&mut state, |state| {
            !state.closed && (state.is_driver_running || !state.urgent)
        });
    }

    /// Swaps the queued events into the empty `events`.
    pub fn take(&self, events: &mut Vec<Event>) -> Taken {
        let mut state = self.state.lock();
        state.is_driver_running = true;
        state.take(events)
    }

    /// Ends this thread's iteration. If it is `about_to_block`, the other takes over.
    pub fn leave(&self, about_to_block: bool) {
        let mut state = self.state.lock();
        state.is_driver_running = false;
        if about_to_block {
            self.wake(&state);
        }
    }
}
