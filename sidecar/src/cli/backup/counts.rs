//! How many keys, locks and logs were exported or imported.

use std::fmt;

use serde::Serialize;
use yolmt_core::chain::Kind;

#[derive(Default, PartialEq, Serialize)]
pub struct ChainCounts {
    keys: u64,
    locks: u64,
    logs: u64,
}

impl ChainCounts {
    pub fn add(&mut self, kind: Kind) {
        *match kind {
            Kind::Key => &mut self.keys,
            Kind::Lock => &mut self.locks,
            Kind::Log => &mut self.logs,
        } += 1;
    }

    pub fn is_zero(&self) -> bool {
        *self == Self::default()
    }
}

/// The end of a summary. That of a cluster with only decisions stays as scripts know it.
impl fmt::Display for ChainCounts {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { keys, locks, logs } = self;
        match self.is_zero() {
            true => Ok(()),
            false => write!(formatter, ", keys: {keys}, locks: {locks}, logs: {logs}"),
        }
    }
}
