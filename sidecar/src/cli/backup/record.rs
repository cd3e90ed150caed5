//! Parses the lines of an export.

use std::io::BufRead;

use anyhow::{Context, anyhow, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::Deserialize;
use yolmt_core::{Name, limits::MAX_VALUE_BYTES};

use super::{framing::Markers, lines::Lines};

#[derive(Debug, PartialEq)]
pub enum Record {
    Decision(Name, Bytes),
    Retirement(Name),
}

/// An unknown field might change what the others mean, so it is refused.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    instance: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
    retired: Option<String>,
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
    let fields: Fields = serde_json::from_str(line).map_err(|error| {
        if error.is_eof() {
            return anyhow!("the JSON object is cut short; each line must hold a whole one");
        }
        anyhow!(error.to_string().replace(" at line 1 column ", " at column "))
    })?;
    let (instance, value) =
        match (fields.instance, fields.value, fields.value_base64, fields.retired) {
            (None, None, None, Some(prefix)) => {
                let prefix = Name::new(&prefix).map_err(|error| anyhow!("the prefix {error}"))?;
                return Ok(Record::Retirement(prefix));
            }
            (Some(instance), Some(text), None, None) => (instance, text.into_bytes()),
            (Some(instance), None, Some(base64), None) => (
                instance,
                BASE64_STANDARD.decode(base64).context("\"value_base64\" is not base64")?,
            ),
            _ => bail!(
                r#"it needs "instance" with "value" or "value_base64", or else "retired" alone"#
            ),
        };
    let name = Name::new(&instance).map_err(|error| anyhow!("the instance name {error}"))?;
    let length = value.len();
    ensure!(length <= MAX_VALUE_BYTES, "the value is {length} bytes long, but the limit is 1 MiB");
    Ok(Record::Decision(name, value.into()))
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;
    use crate::cli::output::Format;

    proptest! {
        #[test]
        fn what_is_written_is_read_back_exactly(
            name in vec(any::<char>(), 1..20).prop_map(String::from_iter),
            value in prop_oneof![vec(any::<u8>(), 0..40), "\\s?.*\\s?".prop_map(String::into_bytes)],
        ) {
            let mut file = Vec::new();
            Format { json: true }.decision(&mut file, &name, &value).unwrap();
            Format { json: true }.retirement(&mut file, &name).unwrap();
            let (mut records, name) = (Records::new(&*file).unwrap(), Name::new(&name).unwrap());
            let decision = Record::Decision(name.clone(), value.into());
            prop_assert_eq!(records.next().unwrap(), Some((1, decision)));
            prop_assert_eq!(records.next().unwrap(), Some((2, Record::Retirement(name))));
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
            (&too_long, "limit is 1 MiB"),
        ] {
            let file = format!("\r\n  \r\n{line}\r\n");
            let error = format!("{:#}", Records::new(file.as_bytes()).unwrap().next().unwrap_err());
            assert!(error.starts_with("line 3: ") && error.contains(fault), "{error}");
        }
    }
}
