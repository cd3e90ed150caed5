//! Keeps users' text from acting on a terminal.

use std::fmt::{self, Display, Write as _};

use crate::serve::stderr;

/// Whether a character could move the cursor, start an escape sequence or reorder a line.
pub fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Shows bytes on one line, without ambiguity: printable UTF-8 as it is, a backslash doubled, and
/// the rest as `\n`, `\t`, `\r`, `\u{1b}` or, where it is not UTF-8, `\xff`.
pub struct Escaped<'a>(pub &'a [u8]);

impl Display for Escaped<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            let mut rest = chunk.valid();
            while let Some((at, special)) =
                rest.char_indices().find(|(_, it)| *it == '\\' || is_unsafe(*it))
            {
                write!(formatter, "{}{}", &rest[..at], special.escape_default())?;
                rest = &rest[at + special.len_utf8()..];
            }
            formatter.write_str(rest)?;
            chunk.invalid().iter().try_for_each(|byte| write!(formatter, "\\x{byte:02x}"))?;
        }
        Ok(())
    }
}

/// A message as one harmless line. Backslashes stay, since it may quote escaped names already.
pub fn one_line(message: impl Display) -> String {
    let mut line = String::new();
    for character in message.to_string().chars() {
        if is_unsafe(character) {
            let _ = write!(line, "{}", character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

/// Writes a message to standard error, if anyone still reads that.
pub fn note(message: impl Display) {
    stderr::write((one_line(message) + "\n").as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_unsafe_or_ambiguous_is_escaped() {
        let bytes = ["é \"日\"\\\t\n\x1b[2J\u{9b}\u{202e}".as_bytes(), b"\xff."].concat();
        assert_eq!(Escaped(&bytes).to_string(), r#"é "日"\\\t\n\u{1b}[2J\u{9b}\u{202e}\xff."#);
        assert_eq!(one_line("a\\n\n\x07"), r"a\n\n\u{7}");
    }
}
