//! What clients asked and were told, checked by stateright as one write-once register a name.

use std::collections::BTreeMap;
use std::sync::Mutex;

use bytes::Bytes;
use stateright::semantics::write_once_register::{WORegister, WORegisterOp, WORegisterRet};
use stateright::semantics::{ConsistencyTester, LinearizabilityTester};

use crate::process::lock;

/// The calls of any number of clients, in real-time order.
#[derive(Debug, Default)]
pub struct History {
    events: Mutex<BTreeMap<String, Vec<Event>>>,
}

/// A call that has begun. One that fails is dropped: it may take effect at any later time.
#[derive(Debug)]
pub struct Operation<'a> {
    history: &'a History,
    name: String,
    /// The position of its `Began` among the name's events.
    began: usize,
}

#[derive(Debug)]
enum Event {
    Began { member: u32, proposal: Option<Bytes> },
    Returned { began: usize, decision: Option<Bytes> },
}

impl History {
    /// Call this before sending a Propose (with its value), an Await or a Get.
    pub fn begin(&self, member: u32, name: &str, proposal: Option<Bytes>) -> Operation<'_> {
        let mut all = lock(&self.events);
        let events = all.entry(name.into()).or_default();
        events.push(Event::Began { member, proposal });
        Operation { history: self, name: name.into(), began: events.len() - 1 }
    }

    /// Every name that was called, in byte order.
    pub fn names(&self) -> Vec<String> {
        lock(&self.events).keys().cloned().collect()
    }

    /// How many proposals for names from `first` on, in byte order, this member has answered.
    pub fn answered_proposals(&self, by: u32, first: &str) -> usize {
        let answered = |events: &Vec<Event>| {
            let is_answer = |event: &&Event| {
                matches!(event, Event::Returned { began, .. }
                    if matches!(events[*began], Event::Began { member, proposal: Some(_) } if member == by))
            };
            events.iter().filter(is_answer).count()
        };
        lock(&self.events).range(first.to_owned()..).map(|(_, events)| answered(events)).sum()
    }

    /// Fails with the events of the first name whose history is not linearizable.
    pub fn check(&self) -> Result<(), String> {
        match lock(&self.events).iter().find(|(_, events)| !is_linearizable(events)) {
            None => Ok(()),
            Some((name, events)) => {
                let lines =
                    events.iter().enumerate().map(|(at, event)| format!("\n{at}: {event:?}"));
                Err(format!("{name:?} is not linearizable:{}", lines.collect::<String>()))
            }
        }
    }
}

impl Operation<'_> {
    /// Call this after the answer came: the decision, or `None` for a Get's "undecided".
    pub fn returned(self, decision: Option<Bytes>) {
        let mut all = lock(&self.history.events);
        all.entry(self.name).or_default().push(Event::Returned { began: self.began, decision });
    }
}

/// Each call is a thread of its own. A proposal is a write, and then a read of what it returned.
fn is_linearizable(events: &[Event]) -> bool {
    let returned = |call: usize| {
        events.iter().any(|event| matches!(event, Event::Returned { began, .. } if *began == call))
    };
    let mut tester = LinearizabilityTester::new(WORegister(None));
    for (position, event) in events.iter().enumerate() {
        let recorded = match event {
            Event::Began { proposal: Some(value), .. } => {
                tester.on_invoke(position, WORegisterOp::Write(value))
            }
            // A read without an answer constrains nothing, and would only widen the search.
            Event::Began { .. } if !returned(position) => continue,
            Event::Began { .. } => tester.on_invoke(position, WORegisterOp::Read),
            Event::Returned { began, decision } => {
                let read = WORegisterRet::ReadOk(decision.as_ref());
                match &events[*began] {
                    Event::Began { proposal: proposal @ Some(_), .. } => {
                        let won = proposal == decision;
                        let write =
                            if won { WORegisterRet::WriteOk } else { WORegisterRet::WriteFail };
                        tester
                            .on_return(*began, write)
                            .and_then(|tester| tester.on_invret(*began, WORegisterOp::Read, read))
                    }
                    _ => tester.on_return(*began, read),
                }
            }
        };
        recorded.expect("a call begins once and returns at most once");
    }
    tester.is_consistent()
}

#[cfg(test)]
mod tests {
    use super::*;

    type Value = Option<&'static str>;

    fn begin(history: &History, proposal: Value) -> Operation<'_> {
        history.begin(1, "name", proposal.map(Bytes::from))
    }

    /// Whether calls that follow each other, as (proposal, answer), pass the check.
    fn passes(calls: &[(Value, Value)]) -> bool {
        let history = History::default();
        for &(proposal, answer) in calls {
            begin(&history, proposal).returned(answer.map(Bytes::from));
        }
        history.check().is_ok()
    }

    #[test]
    fn one_answer_passes() {
        let a = Some("a");
        assert!(passes(&[(None, None), (a, a), (Some("b"), a), (None, a)]));
    }

    #[test]
    fn two_answers_are_rejected() {
        let (a, b) = (Some("a"), Some("b"));
        assert!(!passes(&[(a, a), (b, b)]));
        assert!(!passes(&[(a, a), (b, a), (None, b)]));
        assert!(!passes(&[(a, a), (Some("c"), b)]));
    }

    #[test]
    fn undecided_after_a_decision_is_rejected() {
        assert!(!passes(&[(Some("a"), Some("a")), (None, None)]));
    }

    #[test]
    fn a_value_that_was_not_yet_proposed_is_rejected() {
        assert!(!passes(&[(Some("a"), Some("b"))]));
        assert!(!passes(&[(None, Some("a")), (Some("a"), Some("a"))]));
    }

    #[test]
    fn a_read_that_overlaps_the_decision_may_say_undecided() {
        let history = History::default();
        let read = begin(&history, None);
        begin(&history, Some("a")).returned(Some("a".into()));
        read.returned(None);
        assert_eq!(history.check(), Ok(()));
    }

    #[test]
    fn a_failed_proposal_may_win_later_but_not_be_undone() {
        let history = History::default();
        drop(begin(&history, Some("a")));
        begin(&history, None).returned(None);
        begin(&history, Some("b")).returned(Some("a".into()));
        assert_eq!(history.check(), Ok(()));
        begin(&history, None).returned(None);
        assert!(history.check().unwrap_err().contains("\"name\" is not linearizable"));
    }
}
