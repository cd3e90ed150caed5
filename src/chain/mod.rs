//! Keys, locks and logs.
//!
//! Each is a *chain*: a series of ordinary instances, its *versions*. A version's value is the
//! whole state that results from a batch of commands, as in CASPaxos. The proposer runs the
//! commands, so the algorithm stays a black box. A member's highest decided version is its *head*.
//!
//! This module holds the data and the pure functions. The protocol is in the parts of a
//! [`Member`](crate::Member), behind its `*_chain*` methods.

mod answer;
mod body;
mod command;
mod config;
mod draft;
mod receipts;
mod request;
#[cfg(test)]
mod tests;
mod version;

pub(crate) use self::{
    answer::{answer_of_read, answer_of_write},
    body::{ChainBody, ChainProbe, ChainProbeReply, Forward, Submission, TimeLeft},
    draft::{Draft, Taken},
    receipts::Receipts,
    version::{CommandId, Receipt},
};
pub use self::{
    command::{Acquire, Append, Command, Delete, Operation, Put, RestoreKey},
    config::{ChainConfig, ChainStatus},
    request::{Answer, ChainRejection, ChainReply, ChainRequest},
    version::{Expiring, Grant, KeyEntry, KeyState, Version, WriteOutcome},
};
pub use crate::name::{Chain, Kind};
