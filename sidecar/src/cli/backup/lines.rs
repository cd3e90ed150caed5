//! Reads numbered lines of text, however an editor or a shell has saved them.
//!
//! Nothing is ever replaced or guessed, because what is imported is decided for ever.

use std::io::{self, BufRead, Read};

use anyhow::{anyhow, bail, ensure};

/// Room for the longest name and value with every byte written as `\u0000`.
const MAX_LINE_BYTES: usize = 8 << 20;

pub struct Lines<'a> {
    source: Box<dyn BufRead + 'a>,
    encoding: &'static str,
    line: Vec<u8>,
    number: u64,
    after_carriage_return: bool,
    is_unended: bool,
}

impl<'a> Lines<'a> {
    pub fn new(mut source: impl BufRead + 'a) -> anyhow::Result<Self> {
        // JSON starts with an ASCII character, so UTF-16 shows even without a byte-order mark.
        let unit: Option<fn([u8; 2]) -> u16> = match source.fill_buf()? {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                bail!("it is UTF-32; save it as UTF-8")
            }
            [0x1f, 0x8b, ..] => bail!("it is compressed; use `gzip -dc FILE | yolmt import -`"),
            [0xff, 0xfe, ..] | [1..0x80, 0, ..] => Some(u16::from_le_bytes),
            [0xfe, 0xff, ..] | [0, 1..0x80, ..] => Some(u16::from_be_bytes),
            _ => None,
        };
        let (source, encoding): (Box<dyn BufRead>, _) = match unit {
            Some(unit) => (Box::new(io::BufReader::new(utf16_as_utf8(source, unit))), "UTF-16"),
            None => (Box::new(source), "UTF-8"),
        };
        Ok(Self {
            source,
            encoding,
            line: Vec::new(),
            number: 0,
            after_carriage_return: false,
            is_unended: false,
        })
    }

    /// The number of the line that was read last, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// Whether the input stopped within the line that was read last.
    pub fn is_unended(&self) -> bool {
        self.is_unended
    }

    /// The next line, trimmed and so perhaps empty.
    pub fn next(&mut self) -> anyhow::Result<Option<&str>> {
        self.number += 1;
        self.line.clear();
        if self.after_carriage_return && self.source.fill_buf()?.starts_with(b"\n") {
            self.source.consume(1);
        }
        loop {
            let buffer = self.source.fill_buf()?;
            if buffer.is_empty() && self.line.is_empty() {
                return Ok(None);
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            self.line.extend_from_slice(&buffer[..end.unwrap_or(buffer.len())]);
            ensure!(self.line.len() <= MAX_LINE_BYTES, "it is longer than 8 MiB");
            self.after_carriage_return = end.is_some_and(|end| buffer[end] == b'\r');
            let read = end.map_or(buffer.len(), |end| end + 1);
            self.source.consume(read);
            self.is_unended = read == 0;
            if end.is_some() || self.is_unended {
                break;
            }
        }
        let text = str::from_utf8(&self.line)
            .map_err(|_| anyhow!("it is not valid {}; save the file as UTF-8", self.encoding))?;
        // Files that were joined have a byte-order mark at the start of each part.
        Ok(Some(text.trim_matches(|it: char| it.is_whitespace() || it == '\u{feff}')))
    }
}

/// Turns what is not UTF-16 into a byte that is not UTF-8, so that its line gets the blame.
fn utf16_as_utf8(source: impl BufRead, unit: fn([u8; 2]) -> u16) -> impl Read {
    const LONE_SURROGATE: u16 = 0xdc00;
    let mut bytes = source.bytes();
    let units = std::iter::from_fn(move || {
        Some(match (bytes.next()?, bytes.next()) {
            (Ok(first), Some(Ok(second))) => unit([first, second]),
            _ => LONE_SURROGATE,
        })
    });
    Bytes(char::decode_utf16(units).flat_map(|decoded| {
        let mut utf8 = [0xff; 4];
        let length = decoded.map_or(1, |character| character.encode_utf8(&mut utf8).len());
        utf8.into_iter().take(length)
    }))
}

struct Bytes<I>(I);

impl<I: Iterator<Item = u8>> Read for Bytes<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(buffer.iter_mut().zip(&mut self.0).map(|(slot, byte)| *slot = byte).count())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Result<Vec<String>, String> {
        // A tiny buffer puts line ends and characters across its edges.
        let mut lines = Lines::new(io::BufReader::with_capacity(5, bytes)).unwrap();
        let mut all = Vec::new();
        loop {
            match lines.next() {
                Ok(Some(line)) => all.push(line.to_owned()),
                Ok(None) => return Ok(all),
                Err(error) => return Err(format!("{}: {error}", lines.number())),
            }
        }
    }

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_lines() {
        let lines = ["{é}", "", "{日本🦀}", "{\u{a0d}}"];
        for mark in ["", "\u{feff}"] {
            for end in ["\n", "\r\n", "\r"] {
                for last in ["", end] {
                    let text = format!("{mark}{}{last}", lines.join(end));
                    assert_eq!(read(text.as_bytes()).unwrap(), lines);
                    assert_eq!(read(&utf16(&text, u16::to_le_bytes)).unwrap(), lines);
                    assert_eq!(read(&utf16(&text, u16::to_be_bytes)).unwrap(), lines);
                }
            }
        }
    }

    #[test]
    fn broken_text_is_refused_and_not_mended() {
        assert!(read(b"a\r\ncaf\xe9\r\n").unwrap_err().starts_with("2: it is not valid UTF-8"));
        let start = utf16("a\nb", u16::to_le_bytes);
        for broken in [&b"\x00\xd8c\x00"[..], b"c"] {
            let error = read(&[&start, broken].concat()).unwrap_err();
            assert!(error.starts_with("2: it is not valid UTF-16"), "{error}");
        }
    }

    #[test]
    fn an_endless_line_is_not_held_in_memory() {
        let mut lines = Lines::new(io::BufReader::new(io::repeat(b'a'))).unwrap();
        assert_eq!(lines.next().unwrap_err().to_string(), "it is longer than 8 MiB");
    }
}
