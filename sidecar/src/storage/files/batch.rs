//! The content of a record of the write-ahead log: one write batch.

use super::{
    super::{FAMILIES, LOG, NAMES, OPEN, RETIRED},
    take_varint,
};

/// A sequence number (8 bytes) and a count (4).
const HEADER_BYTES: usize = 12;

/// The tags of the operations that a member uses. The first two are for the `default` family.
const DELETE: u8 = 0;
const PUT: u8 = 1;
const DELETE_IN_FAMILY: u8 = 4;
const PUT_IN_FAMILY: u8 = 5;

/// RocksDB numbers the families as they are created, which is in order of name.
const FAMILIES_BY_ID: [&str; 5] = [FAMILIES[0], LOG, NAMES, OPEN, RETIRED];

pub struct Put<'a> {
    pub family: &'a str,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

/// RocksDB's number for the batch's first operation. It rises from one batch to the next.
pub fn sequence(batch: &[u8]) -> Option<u64> {
    batch.first_chunk().copied().map(u64::from_le_bytes)
}

/// What the batch stores, as far as it can be read.
pub fn puts(batch: &[u8]) -> impl Iterator<Item = Put<'_>> {
    let mut rest = batch.get(HEADER_BYTES..).unwrap_or_default();
    std::iter::from_fn(move || {
        loop {
            let tag = *rest.split_off_first()?;
            let id = match tag {
                DELETE | PUT => 0,
                DELETE_IN_FAMILY | PUT_IN_FAMILY => take_varint(&mut rest)?,
                _ => return None,
            };
            let (family, key) = (*FAMILIES_BY_ID.get(id)?, take_slice(&mut rest)?);
            if matches!(tag, PUT | PUT_IN_FAMILY) {
                return Some(Put { family, key, value: take_slice(&mut rest)? });
            }
        }
    })
}

fn take_slice<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = take_varint(bytes)?;
    bytes.split_off(..length)
}
