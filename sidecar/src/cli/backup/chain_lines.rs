//! Writes the lines of an export that hold keys, locks and logs.

use std::io::{self, Write};

use serde::Serialize;
use yolmt_proto::backup::State;

use crate::cli::output::{JsonValue, json_line};

#[derive(Serialize)]
struct Key<'a> {
    key: &'a str,
    revision: u64,
    #[serde(flatten)]
    value: Option<JsonValue<'a>>,
    #[serde(skip_serializing_if = "is_default")]
    deleted: bool,
    #[serde(skip_serializing_if = "is_default")]
    ttl_ms: u32,
    #[serde(skip_serializing_if = "is_default")]
    fencing_token: u64,
}

#[derive(Serialize)]
struct Lock<'a> {
    lock: &'a str,
    token: u64,
}

#[derive(Serialize)]
struct Log<'a> {
    log: &'a str,
    first_offset: u64,
    next_offset: u64,
    #[serde(skip_serializing_if = "is_default")]
    fencing_token: u64,
}

#[derive(Serialize)]
struct Entry<'a> {
    log: &'a str,
    offset: u64,
    #[serde(flatten)]
    value: JsonValue<'a>,
}

pub fn key(out: &mut impl Write, state: &State) -> io::Result<()> {
    let &State { revision, ttl_ms, token: fencing_token, .. } = state;
    let (value, deleted) = (state.value.as_deref().map(JsonValue::from), state.value.is_none());
    json_line(out, &Key { key: &state.name, revision, value, deleted, ttl_ms, fencing_token })
}

pub fn lock(out: &mut impl Write, state: &State) -> io::Result<()> {
    json_line(out, &Lock { lock: &state.name, token: state.token })
}

/// The line that a log's entries follow.
pub fn log(out: &mut impl Write, state: &State) -> io::Result<()> {
    let &State { first_offset, next_offset, token: fencing_token, .. } = state;
    json_line(out, &Log { log: &state.name, first_offset, next_offset, fencing_token })
}

pub fn entry(out: &mut impl Write, log: &str, offset: u64, value: &[u8]) -> io::Result<()> {
    json_line(out, &Entry { log, offset, value: value.into() })
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
