//! RocksDB's files, read without RocksDB. It can only refuse a damaged file or drop data silently,
//! and its bindings cannot say where the damage is or what lies beyond it.
//!
//! These are the formats that `options` pins: no compression, and no recycled logs.

pub(super) mod batch;
mod fragment;
pub(super) mod log;
pub(super) mod table;

use std::{
    ffi::OsStr,
    fs, io,
    path::{Path, PathBuf},
};

/// The numbered files of a directory, oldest first.
#[derive(Default, PartialEq, Eq)]
pub(super) struct Listing {
    /// The write-ahead logs.
    pub logs: Vec<PathBuf>,
    pub tables: Vec<PathBuf>,
}

impl Listing {
    pub fn read(directory: &Path) -> io::Result<Self> {
        let mut listing = Self::default();
        for entry in fs::read_dir(directory)? {
            let path = entry?.path();
            match number(&path).and(path.extension()).and_then(OsStr::to_str) {
                Some("log") => listing.logs.push(path),
                Some("sst") => listing.tables.push(path),
                _ => {}
            }
        }
        listing.logs.sort_by_cached_key(|path| number(path));
        listing.tables.sort_by_cached_key(|path| number(path));
        Ok(listing)
    }
}

/// The number of a log or a table. Later files have higher ones.
pub(super) fn number(path: &Path) -> Option<u64> {
    path.file_stem()?.to_str()?.parse().ok()
}

pub(super) fn name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// The manifest that the file `CURRENT` names, which must exist.
pub(super) fn manifest(directory: &Path) -> io::Result<PathBuf> {
    let current = fs::read_to_string(directory.join("CURRENT"))?;
    let digits = current.strip_prefix("MANIFEST-").and_then(|rest| rest.strip_suffix('\n'));
    digits.and_then(|digits| digits.parse::<u64>().ok()).ok_or(io::ErrorKind::InvalidData)?;
    let path = directory.join(current.trim_end());
    fs::metadata(&path).map(|_| path)
}

const CRC_MASK: u32 = 0xa282_ead8;

/// How RocksDB stores a CRC-32C.
fn mask(crc: u32) -> u32 {
    crc.rotate_right(15).wrapping_add(CRC_MASK)
}

fn unmask(stored: u32) -> u32 {
    stored.wrapping_sub(CRC_MASK).rotate_left(15)
}

fn take_varint(bytes: &mut &[u8]) -> Option<usize> {
    let (value, rest) = postcard::take_from_bytes(bytes).ok()?;
    *bytes = rest;
    Some(value)
}

fn take_u32(bytes: &mut &[u8]) -> Option<u32> {
    Some(u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?))
}
