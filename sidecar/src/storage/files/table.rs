//! The data blocks of a table. They lie end to end from the file's start and each has a checksum,
//! so they can be found without the table's index.

use std::ops::Range;

use crc32c::crc32c;
use xxhash_rust::xxh3::xxh3_64;

use super::{mask, take_u32, take_varint};

const FOOTER_BYTES: usize = 53;

/// After each key come its kind (1 byte) and its sequence number (7).
const KEY_SUFFIX_BYTES: usize = 8;
const KIND_PUT: u8 = 1;

const MAX_KEY_BYTES: usize = yolmt_core::limits::MAX_NAME_BYTES + KEY_SUFFIX_BYTES;

/// RocksDB ends a block with the entry that takes it past 4 KiB, and properties are shorter.
const MAX_ENTRY_OFFSET: usize = 8 << 10;

pub struct Table<'a> {
    /// Unset if the file's end, which names it, is damaged. Then `data` is the whole file.
    pub family: Option<&'a str>,
    data: &'a [u8],
}

impl<'a> Table<'a> {
    pub fn new(file: &'a [u8]) -> Self {
        Self::from_properties(file).unwrap_or(Self { family: None, data: file })
    }

    fn from_properties(file: &'a [u8]) -> Option<Self> {
        let block_at = |mut handle: &[u8]| Block::read(file.get(take_varint(&mut handle)?..)?);
        // The footer begins with the kind of checksum, and then says where the list of blocks is.
        let blocks = block_at(&file.last_chunk::<FOOTER_BYTES>()?[1..])?;
        let properties = block_at(blocks.get("rocksdb.properties")?)?;
        let family = str::from_utf8(properties.get("rocksdb.column.family.name")?).ok()?;
        let data_bytes = take_varint(&mut properties.get("rocksdb.data.size")?)?;
        Some(Self { family: Some(family), data: file.get(..data_bytes)? })
    }

    /// Hands `visit` each key and value of the intact blocks. Returns where there are none.
    pub fn read(&self, mut visit: impl FnMut(&[u8], &'a [u8])) -> Vec<Range<usize>> {
        let (mut at, mut gaps) = (0, Vec::<Range<usize>>::new());
        while at < self.data.len() {
            let Some(block) = Block::read(&self.data[at..]) else {
                match gaps.last_mut().filter(|gap| gap.end == at) {
                    Some(gap) => gap.end += 1,
                    None => gaps.push(at..at + 1),
                }
                at += 1;
                continue;
            };
            for (key, value) in &block.entries {
                if let Some((key, [KIND_PUT, ..])) = key.split_last_chunk::<KEY_SUFFIX_BYTES>() {
                    visit(key, value);
                }
            }
            at += block.size_bytes;
        }
        gaps
    }
}

struct Block<'a> {
    entries: Vec<(Vec<u8>, &'a [u8])>,
    size_bytes: usize,
}

impl<'a> Block<'a> {
    /// Reads the block with which `bytes` begin, if there is an intact one.
    fn read(bytes: &'a [u8]) -> Option<Self> {
        let (mut rest, mut entries) = (bytes, Vec::<(Vec<u8>, _)>::new());
        // The entries are followed by the offsets of some of them. The first is 0, and no entry
        // begins like that.
        while !rest.starts_with(&[0; 4]) {
            let offset = bytes.len() - rest.len();
            let previous = entries.last().map_or(&[][..], |(key, _)| key);
            let shared = previous.get(..take_varint(&mut rest)?)?;
            let own_bytes = take_varint(&mut rest).filter(|own| *own <= MAX_KEY_BYTES)?;
            let value_bytes = take_varint(&mut rest)?;
            let key = [shared, rest.split_off(..own_bytes)?].concat();
            if !(KEY_SUFFIX_BYTES..=MAX_KEY_BYTES).contains(&key.len()) || offset > MAX_ENTRY_OFFSET
            {
                return None;
            }
            entries.push((key, rest.split_off(..value_bytes)?));
        }
        // Their count ends the offsets. Each offset is larger than the count so far.
        take_u32(&mut rest)?;
        (1..=entries.len() as u32).find(|count| take_u32(&mut rest) == Some(*count))?;
        let content = &bytes[..bytes.len() - rest.len()];
        let with_compression = bytes.get(..content.len() + 1)?;
        let (compression, checksum) = (*rest.split_off_first()?, take_u32(&mut rest)?);
        // Which checksum is used depends on the release of RocksDB.
        let is_intact =
            checksum == xxh3_64(content) as u32 || checksum == mask(crc32c(with_compression));
        (compression == 0 && is_intact)
            .then(|| Self { entries, size_bytes: bytes.len() - rest.len() })
    }

    fn get(&self, key: &str) -> Option<&'a [u8]> {
        self.entries.iter().find(|(its, _)| its == key.as_bytes()).map(|(_, value)| *value)
    }
}
