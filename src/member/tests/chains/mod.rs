//! Scenarios for keys, locks and logs. A tick is 10 ms.

mod expiry;
mod keys;
mod waiters;

use bytes::Bytes;

use super::*;
use crate::chain::{WriteOutcome::*, *};

impl Cluster {
    fn configured(configure: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::new(MemberId(1), 3, 1, 1);
        configure(&mut config);
        let mut cluster = Self::first_start(config, built_in("indulgent").unwrap());
        cluster.run(60);
        assert!(cluster.is_ready());
        cluster
    }

    fn planted(fault: Option<Fault>) -> Self {
        Self::configured(|config| config.planted = fault)
    }

    fn write(&mut self, id: u32, name: &Name, command: impl Into<Command>) -> u64 {
        self.request_of_chain(id, ChainRequest::Write(name.clone(), command.into()))
    }

    fn read(&mut self, id: u32, kind: Kind, name: &Name) -> u64 {
        self.request_of_chain(id, ChainRequest::Read(Chain::new(kind, name.clone())))
    }

    /// Runs until `call` is answered, and returns how many ticks that took.
    #[track_caller]
    fn ticks_until(&mut self, call: u64) -> u32 {
        self.settle();
        for ticks in 0..1000 {
            if self.chain_reply(call).is_some() {
                return ticks;
            }
            self.run(1);
        }
        panic!("the request is never answered");
    }

    #[track_caller]
    fn answer(&mut self, call: u64) -> Answer {
        self.ticks_until(call);
        self.chain_reply(call).unwrap().unwrap()
    }

    #[track_caller]
    fn call(&mut self, id: u32, name: &Name, command: impl Into<Command>) -> Answer {
        let call = self.write(id, name, command);
        self.answer(call)
    }
}

fn put(value: impl Into<Bytes>) -> Operation {
    Operation::Put(Put { value: value.into(), expected_revision: None, ttl_ms: 0 })
}

fn acquire(holder: &str, ttl_ms: u32, wait: bool) -> Operation {
    Operation::Acquire(Acquire { holder: holder.to_owned(), ttl_ms, value: Bytes::new(), wait })
}

fn outcome(answer: &Answer) -> WriteOutcome {
    match answer {
        Answer::Key { outcome, .. }
        | Answer::Lock { outcome, .. }
        | Answer::Log { outcome, .. } => *outcome,
        Answer::Offsets { .. } => Applied,
    }
}
