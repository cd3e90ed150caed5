//! The requests that wait for an instance, and the replies to all requests.
//!
//! Every reply is made here, and one that shows a decision or a retirement only from a [`Durable`]
//! entry.

use std::collections::VecDeque;

use super::{
    log::Durable,
    reads::{Ended, Reads},
    waiters::{Wait, Waiters},
};
use crate::{EntryPayload, Name, Outcome, Rejection, Reply, RequestId, chain::ChainReply};

#[derive(Debug)]
pub(crate) struct Clients {
    waiters: Waiters,
    replies: VecDeque<Reply>,
    chain_replies: VecDeque<ChainReply>,
    shown_position: u64,
}

fn result_of(entry: Durable) -> Result<Outcome, Rejection> {
    match entry.into_payload() {
        EntryPayload::Decision { value, .. } => Ok(Outcome::Decided(value)),
        EntryPayload::Retirement(prefix) => Err(Rejection::Retired(prefix)),
    }
}

impl Clients {
    pub fn new(seed: u64) -> Self {
        let (replies, chain_replies) = Default::default();
        Self { waiters: Waiters::new(seed), replies, chain_replies, shown_position: 0 }
    }

    pub fn wait(&mut self, id: RequestId, name: Name, wait: Wait) {
        self.waiters.insert(name, id, wait);
    }

    /// Returns whether the request was waiting here.
    pub fn cancel(&mut self, id: RequestId, name: &Name, reads: &mut Reads) -> bool {
        let wait = self.waiters.remove(name, id);
        if let Some(Wait::Read(probe)) = wait {
            reads.cancel(probe);
        }
        wait.is_some()
    }

    pub fn reject(&mut self, id: RequestId, rejection: Rejection) {
        self.reply(id, Err(rejection));
    }

    /// Answers a request whose name `entry` closes.
    pub fn show(&mut self, id: RequestId, entry: Durable) {
        self.reply(id, result_of(entry));
    }

    pub fn confirm_stored(&mut self, id: RequestId) {
        self.reply(id, Ok(Outcome::Stored));
    }

    pub fn confirm_retired(&mut self, id: RequestId) {
        self.reply(id, Ok(Outcome::Retired));
    }

    pub fn end_read(&mut self, Ended { id, name, result }: Ended) {
        self.waiters.remove(&name, id);
        self.reply(id, result.map(|()| Outcome::Undecided));
    }

    /// Ends every wait for the names that `entry` closes.
    pub fn closed(&mut self, entry: &Durable, reads: &mut Reads) {
        let result = || result_of(entry.clone());
        match entry.payload() {
            EntryPayload::Decision { name, .. } => self.end_waits(name, reads, result),
            EntryPayload::Retirement(prefix) => self.end_waits_under(prefix, reads, result),
        }
    }

    /// Ends the waits of detached proposals for `name`, which has reached the disk.
    pub fn stored(&mut self, name: &Name) {
        let Some(waiting) = self.waiters.get(name) else { return };
        let detached: Vec<_> = waiting.iter().filter(|(_, wait)| *wait == Wait::Stored).collect();
        for (id, _) in detached {
            self.waiters.remove(name, id);
            self.confirm_stored(id);
        }
    }

    pub fn reject_all(&mut self, rejection: &Rejection, reads: &mut Reads) {
        self.end_waits_under("", reads, || Err(rejection.clone()));
        assert_eq!((self.waiters.len(), reads.len()), (0, 0), "every read has a waiter");
    }

    fn end_waits_under(
        &mut self,
        prefix: &str,
        reads: &mut Reads,
        result: impl Fn() -> Result<Outcome, Rejection>,
    ) {
        let names = self.waiters.names().filter(|name| name.starts_with(prefix));
        for name in names.cloned().collect::<Vec<_>>() {
            self.end_waits(&name, reads, &result);
        }
    }

    fn end_waits(
        &mut self,
        name: &Name,
        reads: &mut Reads,
        result: impl Fn() -> Result<Outcome, Rejection>,
    ) {
        let Some(waiting) = self.waiters.remove_all(name) else { return };
        for (id, wait) in waiting.iter() {
            if let Wait::Read(probe) = wait {
                reads.cancel(probe);
            }
            self.reply(id, result());
        }
    }

    fn reply(&mut self, id: RequestId, result: Result<Outcome, Rejection>) {
        self.replies.push_back(Reply { id, result });
    }

    /// The next reply. Whatever it shows is in a log that ends at `last_position`.
    pub fn pop_reply(&mut self, last_position: u64) -> Option<Reply> {
        let reply = self.replies.pop_front()?;
        self.show_through(last_position);
        Some(reply)
    }

    /// Queues a reply about a chain. Its parts can make an answer only of a version on some disk.
    pub fn push_chain_reply(&mut self, reply: ChainReply) {
        self.chain_replies.push_back(reply);
    }

    /// Like [`pop_reply`](Self::pop_reply).
    pub fn pop_chain_reply(&mut self, last_position: u64) -> Option<ChainReply> {
        let reply = self.chain_replies.pop_front()?;
        self.show_through(last_position);
        Some(reply)
    }

    fn show_through(&mut self, last_position: u64) {
        assert!(last_position >= self.shown_position, "the log only grows");
        self.shown_position = last_position;
    }

    pub fn shown_position(&self) -> u64 {
        self.shown_position
    }

    pub fn is_awaited(&self, name: &Name) -> bool {
        self.waiters.get(name).is_some()
    }

    pub fn awaited_names(&self) -> impl Iterator<Item = &Name> {
        self.waiters.names()
    }

    pub fn waiter_count(&self) -> usize {
        self.waiters.len()
    }
}
