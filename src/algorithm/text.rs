//! States and messages as text. It is only for people: nothing in the protocol may depend on it.

use std::fmt::{self, Write as _};

use bytes::Bytes;

/// The longest text of one state or message. A longer one loses its end.
pub const MAX_TEXT_BYTES: usize = 16 << 10;

/// Bytes that only the algorithm can read.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Blob {
    /// A state that a step returned.
    State(Bytes),
    /// The payload of a message.
    Message(Bytes),
}

impl Blob {
    /// The bytes, of either kind.
    pub fn bytes(&self) -> &Bytes {
        let (Self::State(bytes) | Self::Message(bytes)) = self;
        bytes
    }
}

/// An algorithm's text on one line, within [`MAX_TEXT_BYTES`], and with escapes for all that could
/// act on a terminal.
pub fn plain_text(text: &str) -> String {
    let mut plain = String::new();
    for character in text.chars() {
        let length = plain.len();
        match character {
            '\\' | '"' | '\'' => plain.push(character),
            _ => write!(plain, "{}", character.escape_debug()).expect("a string takes any text"),
        }
        if plain.len() > MAX_TEXT_BYTES {
            plain.truncate(length);
            while plain.len() > MAX_TEXT_BYTES - "...".len() {
                plain.pop();
            }
            return plain + "...";
        }
    }
    plain
}

/// Shows bytes in quotes, escaped. Long ones lose their middle, and gain their length.
#[derive(Debug, Clone, Copy)]
pub struct Shown<'a>(pub &'a [u8]);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_WHOLE_BYTES: usize = 48;
        const END_BYTES: usize = 12;
        let length = self.0.len();
        if length <= MAX_WHOLE_BYTES {
            return write!(formatter, "\"{}\"", self.0.escape_ascii());
        }
        let (start, end) = (Shown(&self.0[..END_BYTES]), Shown(&self.0[length - END_BYTES..]));
        write!(formatter, "{start}...{end} ({length} bytes)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        ProcessId, ProcessSet,
        algorithm::{Origin, StepInput, built_in},
    };

    #[test]
    fn plain_text_is_one_harmless_line_within_the_limit() {
        let plain = plain_text("é b'\\x00' \"a\"\n\x1b[2J\u{202e}");
        assert_eq!(plain, r#"é b'\x00' "a"\n\u{1b}[2J\u{202e}"#);
        let long = plain_text(&"日\n".repeat(MAX_TEXT_BYTES));
        assert!(long.len() <= MAX_TEXT_BYTES && long.ends_with("..."));
        assert_eq!((plain_text(&plain), plain_text(&long)), (plain, long));
    }

    #[test]
    fn the_built_in_algorithms_describe_what_is_theirs() {
        let input = StepInput {
            process_count: 3,
            process: ProcessId(1),
            from: Origin::Proposal("a".into()),
            received: None,
            suspects: ProcessSet::EMPTY,
        };
        for (name, state, message) in [
            (
                "indulgent",
                r#"estimate "a"; round 1: votes of {1}, of which {1} for "a""#,
                r#"Vote(round 1, "a")"#,
            ),
            (
                "chandra-toueg",
                r#"estimate "a" of round 0, waits for estimates; round 1: nothing heard"#,
                r#"Estimate(round 1, "a" of round 0)"#,
            ),
        ] {
            let algorithm = built_in(name).unwrap();
            let mut output = algorithm.step(&input).unwrap();
            let text = |blob| algorithm.to_text(&blob);
            assert_eq!(text(Blob::State(output.state)).unwrap(), state);
            assert_eq!(text(Blob::Message(output.sends.remove(0).payload)).unwrap(), message);
            assert_eq!(text(Blob::State("garbage".into())), None);
        }
    }
}
