//! Histories of calls to one key or one log, checked by stateright against a sequential model.

mod key;
mod log;

use std::cell::RefCell;
use std::fmt::Debug;

use stateright::semantics::{ConsistencyTester, LinearizabilityTester, SequentialSpec};

pub use key::{KeyAnswer, KeyCall, KeyModel, Stored};
pub use log::{LogAnswer, LogCall, LogModel};

/// The calls of a few clients, in real-time order.
///
/// The checker takes exponential time, so a long history is checked in short pieces. A piece ends
/// when no call is in progress, and the next begins with the state in which it ended.
#[derive(Debug)]
pub struct Recorder<M: SequentialSpec> {
    model: M,
    events: RefCell<Vec<Event<M::Op, M::Ret>>>,
}

#[derive(Debug)]
enum Event<Call, Answer> {
    Began { client: usize, call: Call },
    Returned { client: usize, answer: Answer },
}

impl<M: SequentialSpec + Default> Default for Recorder<M> {
    fn default() -> Self {
        Recorder { model: M::default(), events: RefCell::default() }
    }
}

impl<M> Recorder<M>
where
    M: SequentialSpec<Op: Clone + Debug, Ret: Clone + Debug> + Clone + Debug,
{
    /// Records a call, which `send` makes. A client makes one call at a time.
    pub async fn record(
        &self,
        client: usize,
        call: M::Op,
        send: impl Future<Output = M::Ret>,
    ) -> M::Ret {
        self.events.borrow_mut().push(Event::Began { client, call });
        let answer = send.await;
        self.events.borrow_mut().push(Event::Returned { client, answer: answer.clone() });
        answer
    }

    /// Checks the calls since the last check, and fails with them if they are not linearizable.
    pub fn check(&mut self) -> Result<(), String> {
        let events = self.events.take();
        let mut tester = LinearizabilityTester::new(self.model.clone());
        for event in &events {
            match event {
                Event::Began { client, call } => tester.on_invoke(*client, call.clone())?,
                Event::Returned { client, answer } => tester.on_return(*client, answer.clone())?,
            };
        }
        let Some(order) = tester.serialized_history() else {
            let lines: String = events.iter().map(|event| format!("\n{event:?}")).collect();
            return Err(format!("not linearizable from {:?}:{lines}", self.model));
        };
        // Answers name the revision or offset of each change, so all valid orders end alike.
        for (call, _) in order {
            self.model.invoke(&call);
        }
        Ok(())
    }

    /// The state after the calls that have been checked.
    pub fn model(&self) -> &M {
        &self.model
    }
}
