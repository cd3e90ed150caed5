//! The open instances, in the `open` family.
//!
//! Most live for a millisecond, and a key of their own would cost more than all else that is done
//! for them. So the records of one write share a few chunks, under rising keys. An instance's newest
//! record counts, unless the instance is decided or retired, and a chunk is deleted with the last
//! record in it that counts.

use std::collections::{BTreeMap, HashMap};

use rocksdb::WriteBatch;
use yolmt_core::{Batch, InstanceRecord, Name, codec};

use super::{CHUNK_BYTES, Database, OPEN, StorageError, encoded, number_from_key};

#[derive(Default)]
pub(super) struct OpenInstances {
    /// The chunk that has each open instance's newest record.
    chunks: HashMap<Name, u64>,
    uses: BTreeMap<u64, ChunkUse>,
    last_key: u64,
    /// The size of the chunks that this run has deleted.
    pub deleted_bytes: u64,
}

#[derive(Default)]
struct ChunkUse {
    /// How many of its records count.
    count: usize,
    size_bytes: usize,
}

impl OpenInstances {
    /// Reads the open instances, in order of name, and where each is.
    pub fn read(database: &Database) -> Result<(Self, Vec<(Name, InstanceRecord)>), StorageError> {
        let corrupt = |error| StorageError::corrupt("open instance", error);
        let (mut open, mut newest) = (Self::default(), BTreeMap::new());
        for item in database.scan(OPEN) {
            let (key, chunk) = item?;
            open.last_key = number_from_key(&key)?;
            open.uses.entry(open.last_key).or_default().size_bytes = chunk.len();
            let mut rest = &chunk[..];
            while !rest.is_empty() {
                let ((name, record), following) = postcard::take_from_bytes::<(Name, &[u8])>(rest)
                    .map_err(|error| corrupt(error.into()))?;
                rest = following;
                let is_retired = database.retired.read().covering(&name).is_some();
                let is_decided = match name.version() {
                    Some((chain, number)) => number <= database.head_number(chain)?,
                    None => database.locate(&name)?.is_some(),
                };
                if !is_retired && !is_decided {
                    newest.insert(name.clone(), InstanceRecord::decode(record).map_err(corrupt)?);
                    open.chunks.insert(name, open.last_key);
                }
            }
        }
        for key in open.chunks.values() {
            open.uses.entry(*key).or_default().count += 1;
        }
        Ok((open, newest.into_iter().collect()))
    }

    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    /// Adds the changes of `batch` to `out`. The entries that close instances must be in it too.
    pub fn update(&mut self, batch: &Batch, database: &Database, out: &mut WriteBatch) {
        let family = database.family(OPEN);
        let mut dropped: Vec<u64> =
            batch.closed.iter().filter_map(|name| self.chunks.remove(name)).collect();
        let (mut chunk, mut count, mut buffer) = (Vec::new(), 0, Vec::new());
        for (index, (name, record)) in batch.open.iter().enumerate() {
            dropped.extend(self.chunks.insert(name.clone(), self.last_key + 1));
            let record = encoded(record, &mut buffer);
            codec::encode_into(&(name, record.len()), &mut chunk);
            chunk.extend_from_slice(record);
            count += 1;
            if chunk.len() >= CHUNK_BYTES || index + 1 == batch.open.len() {
                self.last_key += 1;
                let (count, size_bytes) = (std::mem::take(&mut count), chunk.len());
                self.uses.insert(self.last_key, ChunkUse { count, size_bytes });
                out.put_cf(family, self.last_key.to_be_bytes(), &chunk);
                chunk.clear();
            }
        }
        for key in dropped {
            let used = self.uses.get_mut(&key).expect("every record that counts is counted");
            used.count -= 1;
            if used.count == 0 {
                self.deleted_bytes += used.size_bytes as u64;
                self.uses.remove(&key);
                out.delete_cf(family, key.to_be_bytes());
            }
        }
    }
}
