//! Parses the lines of an export.

use std::io::BufRead;

use anyhow::{Context, anyhow, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::Deserialize;
use yolmt_core::{Name, chain::Kind, limits::MAX_VALUE_BYTES};
use yolmt_proto::backup::State;

use super::{framing::Markers, lines::Lines};
use crate::api::restore_command;

const DECISION_FORM: &str =
    r#"it needs "instance" with "value" or "value_base64", or else "retired" alone"#;
const KEY_FORM: &str = "a key needs one of \"value\", \"value_base64\" and \"deleted\":true, and \
    may have only \"revision\", \"fencing_token\" and, with a value, \"ttl_ms\"";
const LOCK_FORM: &str = r#"a lock needs "token", and nothing else"#;
const LOG_FORM: &str = "a log needs \"first_offset\" and \"next_offset\", and may have only \
    \"fencing_token\"; an entry needs \"offset\" with \"value\" or \"value_base64\"";

#[derive(Debug, PartialEq)]
pub enum Record {
    Decision(Name, Bytes),
    Retirement(Name),
    /// A key, a lock, or the line before a log's entries.
    State(Kind, State),
    Entry {
        log: Name,
        offset: u64,
        value: Bytes,
    },
}

/// An unknown field might change what the others mean, so it is refused.
#[derive(Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    instance: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
    retired: Option<String>,
    key: Option<String>,
    revision: Option<u64>,
    deleted: Option<bool>,
    ttl_ms: Option<u32>,
    fencing_token: Option<u64>,
    lock: Option<String>,
    token: Option<u64>,
    log: Option<String>,
    first_offset: Option<u64>,
    next_offset: Option<u64>,
    offset: Option<u64>,
}

pub struct Records<'a> {
    lines: Lines<'a>,
    /// Those of the lines so far.
    pub markers: Markers,
}

impl<'a> Records<'a> {
    pub fn new(source: impl BufRead + 'a) -> anyhow::Result<Self> {
        Ok(Self { lines: Lines::new(source)?, markers: Markers::default() })
    }

    /// The next record and the number of its line. A bad line in which the input stops is taken
    /// for the end if an export is unfinished: then `markers` tell of it.
    pub fn next(&mut self) -> anyhow::Result<Option<(u64, Record)>> {
        loop {
            let record = match self.lines.next() {
                Ok(None) => return Ok(None),
                Ok(Some("")) => continue,
                Ok(Some(line)) => parse(line).inspect(|_| self.markers.note(line)),
                Err(error) => Err(error),
            };
            if record.is_err() && self.lines.is_unended() && self.markers.lacks_an_end() {
                return Ok(None);
            }
            let number = self.lines.number();
            return Ok(Some((number, record.with_context(|| format!("line {number}"))?)));
        }
    }
}

fn parse(line: &str) -> anyhow::Result<Record> {
    ensure!(line.starts_with('{'), "it is not a JSON object; each line must hold one");
    let mut fields: Fields = serde_json::from_str(line).map_err(|error| {
        if error.is_eof() {
            return anyhow!("the JSON object is cut short; each line must hold a whole one");
        }
        anyhow!(error.to_string().replace(" at line 1 column ", " at column "))
    })?;
    let (record, form) = if let Some(instance) = fields.instance.take() {
        (fields.take_decision(&instance)?, DECISION_FORM)
    } else if let Some(prefix) = fields.retired.take() {
        (Some(Record::Retirement(name("prefix", &prefix)?)), DECISION_FORM)
    } else if let Some(key) = fields.key.take() {
        (fields.take_key(key)?, KEY_FORM)
    } else if let Some(lock) = fields.lock.take() {
        let state =
            fields.token.take().map(|token| State { name: lock, token, ..State::default() });
        (state.map(|state| Record::State(Kind::Lock, state)), LOCK_FORM)
    } else if let Some(log) = fields.log.take() {
        (fields.take_log(log)?, LOG_FORM)
    } else {
        (None, r#"it needs one of "instance", "retired", "key", "lock" and "log""#)
    };
    let Some(record) = record.filter(|_| fields == Fields::default()) else { bail!(form) };
    if let Record::State(kind, state) = &record {
        name(&format!("{} name", kind.as_str()), &state.name)?;
        restore_command(*kind, state).validate().map_err(anyhow::Error::msg)?;
    }
    Ok(record)
}

fn name(what: &str, text: &str) -> anyhow::Result<Name> {
    Name::new(text).map_err(|error| anyhow!("the {what} {error}"))
}

/// Each method takes the fields that it knows, and returns `None` if one is missing. Any field
/// that is left over does not belong on the line.
impl Fields {
    fn take_value(&mut self) -> anyhow::Result<Option<Bytes>> {
        let value = if let Some(text) = self.value.take() {
            text.into_bytes()
        } else if let Some(base64) = self.value_base64.take() {
            BASE64_STANDARD.decode(base64).context("\"value_base64\" is not base64")?
        } else {
            return Ok(None);
        };
        let length = value.len();
        ensure!(
            length <= MAX_VALUE_BYTES,
            "the value is {length} bytes long, but the limit is 1 MiB"
        );
        Ok(Some(value.into()))
    }

    fn take_decision(&mut self, instance: &str) -> anyhow::Result<Option<Record>> {
        let name = name("instance name", instance)?;
        Ok(self.take_value()?.map(|value| Record::Decision(name, value)))
    }

    fn take_key(&mut self, name: String) -> anyhow::Result<Option<Record>> {
        let value = self.take_value()?;
        let is_whole = value.is_none() == self.deleted.take().unwrap_or(false);
        let state = State {
            name,
            revision: self.revision.take().unwrap_or(1),
            ttl_ms: self.ttl_ms.take_if(|_| value.is_some()).unwrap_or(0),
            token: self.fencing_token.take().unwrap_or(0),
            value,
            ..State::default()
        };
        Ok(is_whole.then_some(Record::State(Kind::Key, state)))
    }

    fn take_log(&mut self, log: String) -> anyhow::Result<Option<Record>> {
        if let Some(offset) = self.offset.take() {
            let log = name("log name", &log)?;
            return Ok(self.take_value()?.map(|value| Record::Entry { log, offset, value }));
        }
        let Some((first_offset, next_offset)) =
            self.first_offset.take().zip(self.next_offset.take())
        else {
            return Ok(None);
        };
        ensure!(first_offset <= next_offset, r#""first_offset" lies past "next_offset""#);
        let token = self.fencing_token.take().unwrap_or(0);
        let state = State { name: log, first_offset, next_offset, token, ..State::default() };
        Ok(Some(Record::State(Kind::Log, state)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::cli::{backup::chain_lines, output::Format};

    proptest! {
        #[test]
        fn what_is_written_is_read_back_exactly(
            name in vec(any::<char>(), 1..20).prop_map(String::from_iter),
            value in prop_oneof![vec(any::<u8>(), 0..40), "\\s?.*\\s?".prop_map(String::into_bytes)],
        ) {
            let mut file = Vec::new();
            Format { json: true }.decision(&mut file, &name, &value).unwrap();
            Format { json: true }.retirement(&mut file, &name).unwrap();
            let state = State { name: name.clone(), token: 7, ..State::default() };
            let deleted = State { revision: 3, ..state.clone() };
            let key = State { value: Some(value.clone().into()), ttl_ms: 9, ..deleted.clone() };
            let log = State { first_offset: 4, next_offset: 5, ..state.clone() };
            chain_lines::key(&mut file, &deleted).unwrap();
            chain_lines::key(&mut file, &key).unwrap();
            chain_lines::lock(&mut file, &state).unwrap();
            chain_lines::log(&mut file, &log).unwrap();
            chain_lines::entry(&mut file, &name, 4, &value).unwrap();
            let (mut records, name) = (Records::new(&*file).unwrap(), Name::new(&name).unwrap());
            let expected = [
                Record::Decision(name.clone(), value.clone().into()),
                Record::Retirement(name.clone()),
                Record::State(Kind::Key, deleted),
                Record::State(Kind::Key, key),
                Record::State(Kind::Lock, state),
                Record::State(Kind::Log, log),
                Record::Entry { log: name, offset: 4, value: value.into() },
            ];
            for numbered in (1..).zip(expected) {
                prop_assert_eq!(records.next().unwrap(), Some(numbered));
            }
            prop_assert_eq!(records.next().unwrap(), None);
        }
    }

    #[test]
    fn a_bad_line_is_named_by_its_number_and_fault() {
        let too_long = format!(r#"{{"instance":"a","value":"{}"}}"#, "x".repeat((1 << 20) + 1));
        for (line, fault) in [
            (r#"["a","b",null,null]"#, "not a JSON object"),
            (r#"{"instance":"a","val"#, "cut short"),
            (r#"{"instance":"a"}"#, r#"needs "instance" with "value""#),
            (r#"{"instance":"a","value":"b","value_base64":"Yg=="}"#, "needs"),
            (r#"{"instance":"a","value":"b","retired":"a"}"#, "needs"),
            (r#"{"instance":"a","value":"b","value":"c"}"#, "duplicate field `value`"),
            (r#"{"instance":"a","value":"ff","encoding":"hex"}"#, "unknown field `encoding`"),
            (r#"{"instance":"a","value":7}"#, "expected a string at column 25"),
            (r#"{"instance":"a","value_base64":"*"}"#, "not base64"),
            (r#"{"instance":"","value":"b"}"#, "instance name is 0 bytes long"),
            (r#"{"retired":""}"#, "prefix is 0 bytes long"),
            (r#"{"retired":"a"}{"retired":"b"}"#, "trailing characters"),
            (r#"{"value":"b"}"#, r#"needs one of "instance""#),
            (r#"{"instance":"a","value":"b","revision":1}"#, "needs"),
            (r#"{"key":"a"}"#, "a key needs"),
            (r#"{"key":"a","value":"b","deleted":true}"#, "a key needs"),
            (r#"{"key":"a","deleted":true,"ttl_ms":5}"#, "a key needs"),
            (r#"{"key":"a","lock":"a","value":"b"}"#, "a key needs"),
            (r#"{"key":"a","value":"b","revision":0}"#, "revisions count from 1"),
            (r#"{"key":"","value":"b"}"#, "key name is 0 bytes long"),
            (r#"{"lock":"a"}"#, "a lock needs"),
            (r#"{"lock":"a","token":18446744073709551615}"#, "the token is"),
            (r#"{"log":"a","first_offset":1}"#, "a log needs"),
            (r#"{"log":"a","first_offset":2,"next_offset":1}"#, "lies past"),
            (r#"{"log":"a","offset":1}"#, "an entry needs"),
            (&too_long, "limit is 1 MiB"),
        ] {
            let file = format!("\r\n  \r\n{line}\r\n");
            let error = format!("{:#}", Records::new(file.as_bytes()).unwrap().next().unwrap_err());
            assert!(error.starts_with("line 3: ") && error.contains(fault), "{error}");
        }
    }
}
