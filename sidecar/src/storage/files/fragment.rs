//! The checksummed unit of a log or a manifest, and why one fails its check.
//!
//! A file is a series of 32 KiB blocks, and no fragment crosses from one into the next. A fragment
//! is a checksum (4 bytes), a length (2), a kind (1) and a payload. The checksum covers the last two.

use std::ops::Range;

use crc32c::{crc32c, crc32c_append};

use super::{mask, unmask};

const BLOCK_BYTES: usize = 32 << 10;
const HEADER_BYTES: usize = 7;
const LENGTH_AT: usize = 4;
const KIND_AT: usize = 6;

/// The smallest unit that a disk writes whole or not at all.
const SECTOR_BYTES: usize = 512;

/// The kinds: a whole record, and the first, a middle and the last part of one.
const FULL: u8 = 1;
const FIRST: u8 = 2;
const MIDDLE: u8 = 3;
const LAST: u8 = 4;

/// Why bytes are not what was written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// The file ends early, or sectors read as zeros. A power cut does this to an unsynced write.
    Torn,
    /// No power cut explains it.
    Corrupt,
}

/// A fragment, or a stretch where none can be made out.
pub(super) struct Fragment<'a> {
    pub range: Range<usize>,
    /// Unset if the header cannot be trusted.
    kind: Option<u8>,
    pub payload: Option<&'a [u8]>,
    pub fault: Option<Fault>,
}

impl Fragment<'_> {
    pub fn starts_record(&self) -> bool {
        matches!(self.kind, Some(FULL | FIRST))
    }

    pub fn ends_record(&self) -> bool {
        matches!(self.kind, Some(FULL | LAST))
    }
}

/// Every fragment of a file, those beyond damage included.
pub(super) fn fragments(file: &[u8]) -> impl Iterator<Item = Fragment<'_>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        if block_end(at) - at < HEADER_BYTES {
            at = block_end(at);
        }
        let fragment = (at < file.len()).then(|| read(file, at))?;
        at = fragment.range.end;
        Some(fragment)
    })
}

fn block_end(at: usize) -> usize {
    (at + 1).next_multiple_of(BLOCK_BYTES)
}

struct Header {
    at: usize,
    checksum: u32,
    /// Where the payload ends.
    end: usize,
    kind: u8,
}

impl Header {
    fn read(file: &[u8], at: usize) -> Option<Self> {
        let &[a, b, c, d, low, high, kind] = file.get(at..)?.first_chunk()?;
        let end = at + HEADER_BYTES + usize::from(u16::from_le_bytes([low, high]));
        Some(Self { at, checksum: u32::from_le_bytes([a, b, c, d]), end, kind })
    }

    /// Whether a writer could have put it there.
    fn is_plausible(&self) -> bool {
        let starts_block = self.at.is_multiple_of(BLOCK_BYTES);
        match self.kind {
            FULL => self.end <= block_end(self.at),
            FIRST => self.end == block_end(self.at),
            MIDDLE => starts_block && self.end == block_end(self.at),
            LAST => starts_block && self.end <= block_end(self.at),
            _ => false,
        }
    }

    fn checked<'a>(&self, file: &'a [u8]) -> Option<&'a [u8]> {
        file.get(self.at + KIND_AT..self.end)
    }

    fn is_intact(&self, file: &[u8]) -> bool {
        self.is_plausible()
            && self.checked(file).is_some_and(|bytes| mask(crc32c(bytes)) == self.checksum)
    }
}

fn read(file: &[u8], at: usize) -> Fragment<'_> {
    let unreadable = |fault| {
        let limit = block_end(at).min(file.len());
        let is_intact = |at: &usize| Header::read(file, *at).is_some_and(|it| it.is_intact(file));
        let end = (at + 1..limit).find(is_intact).unwrap_or(limit);
        Fragment { range: at..end, kind: None, payload: None, fault: Some(fault) }
    };
    let Some(header) = Header::read(file, at) else { return unreadable(Fault::Torn) };
    let fault = (!header.is_intact(file)).then(|| diagnose(file, &header));
    let has_length = || !is_unwritten(file, at, at + LENGTH_AT);
    match fault {
        Some(Fault::Corrupt) => unreadable(Fault::Corrupt),
        Some(Fault::Torn) if !header.is_plausible() || !has_length() => unreadable(Fault::Torn),
        _ => {
            let end = header.end.min(file.len());
            let payload = Some(&file[at + HEADER_BYTES..end]);
            Fragment { range: at..end, kind: Some(header.kind), payload, fault }
        }
    }
}

fn diagnose(file: &[u8], header: &Header) -> Fault {
    let is_unwritten = |byte| is_unwritten(file, header.at, byte);
    // Zeros can only lower a length or a kind.
    let is_possible = header.kind <= LAST
        && header.end <= block_end(header.at)
        && (header.is_plausible() || (header.at..header.at + HEADER_BYTES).any(is_unwritten));
    let last_bytes_of_sectors = (header.at..header.end)
        .filter(|byte| (byte + 1).is_multiple_of(SECTOR_BYTES) || byte + 1 == header.end);
    let lacks_bytes = || header.end > file.len() || { last_bytes_of_sectors }.any(is_unwritten);
    // A value may hold sectors of zeros, so those alone do not show that they were never written.
    let has_other_cause = || {
        has_wrong_length(file, header)
            || wrong_byte(file, header).is_some_and(|byte| !is_unwritten(byte))
    };
    if is_possible && lacks_bytes() && !has_other_cause() { Fault::Torn } else { Fault::Corrupt }
}

/// Whether `byte`, of the fragment at `start`, lies in zeros that run to the end of its sector from
/// a place where the disk's copy may have ended: the sector's start, the header's or the payload's.
fn is_unwritten(file: &[u8], start: usize, byte: usize) -> bool {
    let sector = byte / SECTOR_BYTES * SECTOR_BYTES;
    let payload = start + HEADER_BYTES;
    let from = sector.max(if byte >= payload { payload } else { start });
    let zeros = file.get(from..file.len().min(sector + SECTOR_BYTES));
    zeros.is_none_or(|bytes| bytes.iter().all(|byte| *byte == 0))
}

/// Whether the checksum fits another length.
fn has_wrong_length(file: &[u8], header: &Header) -> bool {
    let mut crc = 0;
    file[header.at + KIND_AT..block_end(header.at).min(file.len())].iter().any(|byte| {
        crc = crc32c_append(crc, &[*byte]);
        mask(crc) == header.checksum
    })
}

/// The byte that makes the checksum fit if one of its bits is flipped, or if it is cleared.
///
/// A CRC is linear, so the difference between two, run backwards over the bytes that follow a lone
/// error, is that error. A torn fragment of 32 KiB shows one by chance once in 14,000 times.
fn wrong_byte(file: &[u8], header: &Header) -> Option<usize> {
    const POLYNOMIAL: u32 = 0x82f6_3b78;
    let crc = crc32c(header.checked(file)?);
    let in_checksum = mask(crc) ^ header.checksum;
    if in_checksum.is_power_of_two() {
        return Some(header.at + in_checksum.trailing_zeros() as usize / 8);
    }
    let mut error = crc ^ unmask(header.checksum);
    (header.at + KIND_AT..header.end).rev().find(|byte| {
        for _ in 0..8 {
            error = if error >> 31 == 1 { (error ^ POLYNOMIAL) << 1 | 1 } else { error << 1 };
        }
        error < 256 && (error.is_power_of_two() || error == u32::from(file[*byte]))
    })
}
