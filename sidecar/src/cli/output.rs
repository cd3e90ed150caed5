//! What client commands print: values, lines of text, and JSON.

use std::io::{self, IsTerminal, Write};

use base64::{Engine, prelude::BASE64_STANDARD};
use serde::Serialize;
use serde_json::ser::{Formatter, Serializer};

use super::terminal::{Escaped, is_unsafe, one_line};

#[derive(Clone, Copy, clap::Args)]
pub struct Format {
    /// Print JSON, one object a line
    #[arg(long, help_heading = None::<&str>)]
    pub json: bool,
}

impl Format {
    /// Writes one line of a listing.
    pub fn decision(self, out: &mut impl Write, instance: &str, value: &[u8]) -> io::Result<()> {
        if self.json {
            json_line(out, &JsonDecision { instance, value: value.into() })
        } else {
            writeln!(out, "{}\t{}", Escaped(instance.as_bytes()), Escaped(value))
        }
    }

    /// Writes one line of a listing of retired prefixes.
    pub fn retirement(self, out: &mut impl Write, prefix: &str) -> io::Result<()> {
        if self.json {
            json_line(out, &serde_json::json!({ "retired": prefix }))
        } else {
            writeln!(out, "{}", Escaped(prefix.as_bytes()))
        }
    }
}

#[derive(Serialize)]
struct JsonDecision<'a> {
    instance: &'a str,
    #[serde(flatten)]
    value: JsonValue<'a>,
}

/// A value as one field of an object: text where it is text, and base64 otherwise.
#[derive(Serialize)]
pub enum JsonValue<'a> {
    #[serde(rename = "value")]
    Text(&'a str),
    #[serde(rename = "value_base64")]
    Binary(String),
}

impl<'a> From<&'a [u8]> for JsonValue<'a> {
    fn from(value: &'a [u8]) -> Self {
        let binary = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
        match str::from_utf8(value) {
            Ok(text) if !value.iter().any(binary) => Self::Text(text),
            _ => Self::Binary(BASE64_STANDARD.encode(value)),
        }
    }
}

/// Prints a lone value: escaped on a terminal, and anywhere else exactly, with no newline added.
pub fn value(value: &[u8]) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if out.is_terminal() {
        writeln!(out, "{}", Escaped(value))?;
    } else {
        out.write_all(value)?;
    }
    out.flush()
}

/// Prints a table whose columns are as wide as their cells.
pub fn table<const COLUMNS: usize>(
    out: &mut impl Write,
    heading: [&str; COLUMNS],
    rows: impl Iterator<Item = [String; COLUMNS]>,
) -> io::Result<()> {
    let lines: Vec<_> = [heading.map(String::from)].into_iter().chain(rows).collect();
    let widths: [_; COLUMNS] =
        std::array::from_fn(|at| lines.iter().map(|line| line[at].len()).fold(0, usize::max));
    for line in &lines {
        let Some((last, others)) = line.split_last() else { continue };
        let padded = others.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        writeln!(out, "{}", one_line(padded.collect::<String>() + last))?;
    }
    Ok(())
}

/// Members' numbers, for a cell of a table.
pub fn id_list(ids: &[u32]) -> String {
    match ids {
        [] => "none".into(),
        _ => ids.iter().map(u32::to_string).collect::<Vec<_>>().join(","),
    }
}

/// Ends a report with what is wrong, if anything is.
pub fn problems(out: &mut impl Write, problems: &[String]) -> io::Result<()> {
    if !problems.is_empty() {
        writeln!(out, "\nProblems:")?;
    }
    problems.iter().try_for_each(|problem| writeln!(out, "  {}", one_line(problem)))
}

pub fn json_line(out: &mut impl Write, object: &impl Serialize) -> io::Result<()> {
    object.serialize(&mut Serializer::with_formatter(&mut *out, Harmless))?;
    out.write_all(b"\n")
}

/// JSON only requires the first 32 control characters to be escaped. Terminals act on more.
struct Harmless;

impl Formatter for Harmless {
    fn write_string_fragment<W>(&mut self, out: &mut W, mut text: &str) -> io::Result<()>
    where
        W: ?Sized + Write,
    {
        while let Some((at, special)) = text.char_indices().find(|(_, it)| is_unsafe(*it)) {
            write!(out, "{}\\u{:04x}", &text[..at], u32::from(special))?;
            text = &text[at + special.len_utf8()..];
        }
        out.write_all(text.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(json: bool, instance: &str, value: &[u8]) -> String {
        let mut out = Vec::new();
        Format { json }.decision(&mut out, instance, value).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn json_holds_no_character_that_a_terminal_acts_on() {
        assert_eq!(
            line(true, "é\x1b\x7f\u{9b}\u{202e}", b"a\nb"),
            concat!(r#"{"instance":"é\u001b\u007f\u009b\u202e","value":"a\nb"}"#, "\n")
        );
    }

    #[test]
    fn values_that_are_not_text_are_base64() {
        assert_eq!(line(true, "a", b"\xff"), "{\"instance\":\"a\",\"value_base64\":\"/w==\"}\n");
        assert_eq!(line(true, "a", b"\0"), "{\"instance\":\"a\",\"value_base64\":\"AA==\"}\n");
    }

    #[test]
    fn a_line_of_text_has_one_tab() {
        assert_eq!(line(false, "a\tb", b"c\td\n"), "a\\tb\tc\\td\\n\n");
    }
}
