//! Shows where an export begins and ends, so that one which is cut short can be told.
//!
//! The markers are white space before the closing brace of the first and the last line. A line or a
//! field of their own would break scripts that read exports, and the `import` of release 0.1.0.
//! A tool that rewrites the JSON drops both markers, and its output counts as written by hand.

use std::io::{self, Write};

const BEGIN: &str = "\t \t\t}";
const END: &str = "\t\t \t}";

/// Writes the lines of an export, each once it is known whether another follows.
pub struct Framed<W> {
    out: W,
    held: Vec<u8>,
    has_begun: bool,
}

impl<W: Write> Framed<W> {
    pub fn new(out: W) -> Self {
        Self { out, held: Vec::new(), has_begun: false }
    }

    /// Adds the line that `write` writes: one JSON object and a newline.
    pub fn line(&mut self, write: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> io::Result<()> {
        if !self.held.is_empty() {
            let is_first = !std::mem::replace(&mut self.has_begun, true);
            self.release(if is_first { BEGIN } else { "}" })?;
        }
        write(&mut self.held)
    }

    /// Ends a whole export. One of a single line cannot be cut at a line end, and needs no markers.
    pub fn finish(mut self) -> io::Result<()> {
        self.release(if self.has_begun { END } else { "}" })?;
        self.out.flush()
    }

    fn release(&mut self, closing: &str) -> io::Result<()> {
        if let Some(fields) = self.held.strip_suffix(b"}\n") {
            self.out.write_all(fields)?;
            writeln!(self.out, "{closing}")?;
        }
        self.held.clear();
        Ok(())
    }
}

/// The markers in a file. They are counted, so exports may be joined and their lines reordered.
#[derive(Default)]
pub struct Markers {
    begun: u64,
    ended: u64,
}

impl Markers {
    pub fn note(&mut self, line: &str) {
        self.begun += u64::from(line.ends_with(BEGIN));
        self.ended += u64::from(line.ends_with(END));
    }

    pub fn lacks_an_end(&self) -> bool {
        self.begun > self.ended
    }

    pub fn lacks_a_beginning(&self) -> bool {
        self.begun < self.ended
    }
}
