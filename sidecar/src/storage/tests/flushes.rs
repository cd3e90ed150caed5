//! Flushes and compactions beside writes.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use super::*;

const WRITES: usize = 400;

/// Calls `compact` again and again, while writes fill one family after another.
fn beside_writes(store: &Store, mut compact: impl FnMut() + Send) {
    let (database, is_done) = (&*store.0, AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                compact();
            }
        });
        for round in 0..WRITES {
            let mut batch = WriteBatch::default();
            let family = database.family(FAMILIES[round / 2 % FAMILIES.len()]);
            batch.put("filler", vec![0; (round % 2) << 20]);
            batch.put_cf(family, "filler", round.to_be_bytes());
            database.write_unsynced(batch).unwrap();
        }
        is_done.store(true, Relaxed);
    });
    for family in FAMILIES {
        assert!(database.db.get_cf(database.family(family), "filler").unwrap().is_some());
    }
}

/// A RocksDB with assertions aborts if a flush leaves out a family that an earlier one has.
#[test]
fn a_flush_beside_writes_takes_every_family() {
    let directory = TempDir::new().unwrap();
    let store = Store::open(directory.path(), &owner()).unwrap();
    beside_writes(&store, || store.flush());
}

#[test]
fn so_does_the_flush_that_begins_a_compaction() {
    let directory = TempDir::new().unwrap();
    let store = Store::open(directory.path(), &owner()).unwrap();
    beside_writes(&store, || store.sweeper().compact(true));
}
