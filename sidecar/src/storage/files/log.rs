//! The records of a write-ahead log or a manifest. Each is one write.

use std::ops::Range;

pub use super::fragment::Fault;
use super::fragment::fragments;

/// A record. Where headers are lost, it may stand for several.
pub struct Record {
    pub range: Range<usize>,
    /// Its content, up to the first lost header. With a fault, any of it may be wrong.
    pub bytes: Vec<u8>,
    /// Whether its last fragment was found, so that what follows is another write.
    pub has_end: bool,
    /// The first thing that is wrong with it.
    pub fault: Option<Fault>,
}

/// Every record of a file, those beyond damage included.
pub fn records(file: &[u8]) -> impl Iterator<Item = Record> {
    let mut fragments = fragments(file).peekable();
    std::iter::from_fn(move || {
        let mut fragment = fragments.next()?;
        let mut is_readable = fragment.starts_record();
        let fault = fragment.fault.or((!is_readable).then_some(Fault::Corrupt));
        let mut record =
            Record { range: fragment.range.clone(), bytes: Vec::new(), has_end: false, fault };
        loop {
            is_readable &= fragment.payload.is_some();
            record.bytes.extend(fragment.payload.filter(|_| is_readable).unwrap_or_default());
            record.range.end = fragment.range.end;
            record.fault = record.fault.or(fragment.fault);
            record.has_end = fragment.ends_record();
            match fragments.next_if(|next| !record.has_end && !next.starts_record()) {
                Some(next) => fragment = next,
                None => break,
            }
        }
        if !record.has_end {
            let fault = if fragments.peek().is_none() { Fault::Torn } else { Fault::Corrupt };
            record.fault.get_or_insert(fault);
        }
        Some(record)
    })
}
