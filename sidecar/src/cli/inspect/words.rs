//! What both reports say of an open instance, as JSON and as text.

use std::time::Duration;

use serde::Serialize;
use yolmt_proto::inspect::{Kind, OpenInstance};

/// An open instance at one member.
#[derive(Serialize)]
pub struct Progress<'a> {
    pub age_ms: u64,
    pub restored: bool,
    pub round: u64,
    pub suspects: &'a [u32],
    pub last_failure: Option<Failure<'a>>,
}

#[derive(Serialize)]
pub struct Failure<'a> {
    pub message: &'a str,
    pub age_ms: u64,
    pub count: u64,
    pub persists: bool,
}

impl<'a> From<&'a OpenInstance> for Progress<'a> {
    fn from(open: &'a OpenInstance) -> Self {
        let &OpenInstance { age_ms, restored, round, .. } = open;
        let last_failure = open.last_failure.as_ref().map(|last| Failure {
            message: &last.message,
            age_ms: last.age_ms,
            count: last.count,
            persists: last.persists,
        });
        Self { age_ms, restored, round, suspects: &open.suspects, last_failure }
    }
}

impl Progress<'_> {
    pub fn age(&self) -> String {
        format!("{}{}", if self.restored { "over " } else { "" }, duration(self.age_ms))
    }
}

/// Whole seconds, from one second on.
pub fn duration(ms: u64) -> String {
    let rounded =
        if ms < 1000 { Duration::from_millis(ms) } else { Duration::from_secs(ms / 1000) };
    humantime::format_duration(rounded).to_string()
}

pub fn kind(kind: Kind) -> &'static str {
    match kind {
        Kind::Unspecified => "other",
        Kind::Decision => "decision",
        Kind::Key => "key",
        Kind::Lock => "lock",
        Kind::Log => "log",
    }
}

/// Only keys, locks and logs have versions, and they count from 1.
pub fn version(number: u64) -> Option<u64> {
    (number > 0).then_some(number)
}

pub fn kind_and_version(kind: &str, version: Option<u64>) -> String {
    version.map_or(kind.into(), |number| format!("{kind}, version {number}"))
}
