//! Files that a power cut has torn must open. Files that are damaged otherwise must not.

use std::{collections::BTreeMap, ops::Range};

use super::*;
use crate::storage::files::{self, Listing, log::records};

const SECTOR: usize = 512;

/// The files of a store that was killed.
#[derive(Clone)]
struct Image {
    files: BTreeMap<String, Vec<u8>>,
    log: String,
    manifest: String,
}

impl Image {
    fn of(work: impl FnOnce(&Store)) -> Self {
        let directory = TempDir::new().unwrap();
        work(&Store::open(directory.path(), &owner()).unwrap());
        Self::read(directory.path())
    }

    fn read(directory: &Path) -> Self {
        let paths = fs::read_dir(directory).unwrap().map(|file| file.unwrap().path());
        Self {
            files: paths.map(|path| (files::name(&path), fs::read(path).unwrap())).collect(),
            log: files::name(Listing::read(directory).unwrap().logs.last().unwrap()),
            manifest: files::name(&files::manifest(directory).unwrap()),
        }
    }

    /// Where each write of a file lies.
    fn writes(&self, file: &str) -> Vec<Range<usize>> {
        records(&self.files[file]).map(|record| record.range).collect()
    }

    fn last_write(&self) -> Range<usize> {
        self.writes(&self.log).pop().unwrap()
    }

    fn with(&self, file: &str, change: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut image = self.clone();
        change(image.files.get_mut(file).unwrap());
        image
    }

    fn zeroed(&self, file: &str, parts: &[Range<usize>]) -> Self {
        self.with(file, |bytes| parts.iter().for_each(|part| bytes[part.clone()].fill(0)))
    }

    fn lay_out(&self) -> TempDir {
        let directory = TempDir::new().unwrap();
        for (name, bytes) in &self.files {
            fs::write(directory.path().join(name), bytes).unwrap();
        }
        directory
    }

    /// The names that a reader finds. It must change nothing.
    fn read_names(&self) -> Result<Vec<String>, StorageError> {
        let directory = self.lay_out();
        let found = Reader::open_stopped(directory.path()).map(|reader| names(&reader));
        assert!(Self::read(directory.path()).files == self.files);
        found
    }

    #[track_caller]
    fn assert_opens_with(&self, expected: &[&str]) {
        assert_eq!(self.read_names().unwrap(), expected);
        let directory = self.lay_out();
        let store = Store::open(directory.path(), &owner()).unwrap();
        assert_eq!(names(&store.reader()), expected);
        decide(&store, "~next", vec![1]);
        drop(store);
        let reader = Reader::open_stopped(directory.path()).unwrap();
        assert_eq!(names(&reader), [expected, &["~next"]].concat());
    }

    #[track_caller]
    fn assert_refused(&self) {
        let directory = self.lay_out();
        let errors = [self.read_names().err(), Store::open(directory.path(), &owner()).err()];
        assert!(errors.iter().all(|it| matches!(it, Some(StorageError::Corrupt(_)))), "{errors:?}");
        let after = Self::read(directory.path());
        assert!([&self.log, &self.manifest].iter().all(|it| after.files[*it] == self.files[*it]));
    }
}

fn names(reader: &Reader) -> Vec<String> {
    let page = reader.decisions("", None, usize::MAX, usize::MAX).unwrap();
    page.items.iter().map(|stored| stored.name.to_string()).collect()
}

fn noise(length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(length as u64);
    std::iter::repeat_with(|| random.u8(1..)).take(length).collect()
}

/// The parts of `write` in each of its sectors.
fn sectors(write: Range<usize>) -> Vec<Range<usize>> {
    let part = |it: usize| write.start.max(it * SECTOR)..write.end.min((it + 1) * SECTOR);
    (write.start / SECTOR..write.end.div_ceil(SECTOR)).map(part).collect()
}

fn two_writes(first: Vec<u8>, second: Vec<u8>) -> Image {
    Image::of(|store| {
        decide(store, "first", first);
        decide(store, "second", second);
    })
}

#[test]
fn a_last_write_may_lack_any_subset_of_its_sectors() {
    let image = two_writes(noise(100), noise(2500));
    let all = sectors(image.last_write());
    for subset in 1..1 << all.len() {
        let lost = all.iter().enumerate().filter(|(index, _)| subset >> index & 1 == 1);
        let lost: Vec<_> = lost.map(|(_, sector)| sector.clone()).collect();
        assert_eq!(image.zeroed(&image.log, &lost).read_names().unwrap(), ["first"], "{lost:?}");
    }
}

#[test]
fn a_last_write_over_many_blocks_may_be_torn_and_short() {
    let image = two_writes(noise(100), noise(100_000));
    let all = sectors(image.last_write());
    for lost in [&all[..1], &all[..], &all[all.len() - 8..], &all[60..70], &all[100..101]] {
        let torn = image.zeroed(&image.log, lost);
        torn.assert_opens_with(&["first"]);
        torn.with(&image.log, |log| log.truncate(70 << 10)).assert_opens_with(&["first"]);
    }
}

#[test]
fn a_header_may_be_torn_at_any_byte() {
    for boundary in [4 * SECTOR, 32 << 10] {
        let guess = boundary - 1000;
        let fitting = guess + boundary - two_writes(noise(guess), vec![]).last_write().start;
        for before in 0..=8 {
            let image = two_writes(noise(fitting - before), noise(1500));
            let first_end = image.writes(&image.log)[1].end;
            assert_eq!(first_end, boundary - before);
            for lost in sectors(image.last_write()).chunks(1).take(2) {
                let torn = image.zeroed(&image.log, lost);
                // A sector may have held nothing but a zero.
                if torn.files != image.files {
                    assert_eq!(torn.read_names().unwrap(), ["first"], "{before} {lost:?}");
                }
            }
        }
    }
}

#[test]
fn a_value_that_is_a_copy_of_the_log_is_not_taken_for_later_writes() {
    let image = Image::of(|store| {
        (0..3).for_each(|index| decide(store, &index.to_string(), noise(300)));
        store.0.write_run().unwrap();
        let log = fs::read(&Listing::read(&store.0.path).unwrap().logs[0]).unwrap();
        decide(store, "copy", log.repeat(30));
    });
    for lost in sectors(image.last_write()).chunks(1).take(70) {
        assert_eq!(image.zeroed(&image.log, lost).read_names().unwrap(), ["0", "1", "2"]);
    }
}

fn write_unsynced(store: &Store) {
    let mut batch = WriteBatch::default();
    batch.put("extra", noise(3000));
    store.0.write_unsynced(batch).unwrap();
}

#[test]
fn unsynced_writes_before_the_last_may_be_torn_even_in_an_older_file() {
    for has_two_files in [false, true] {
        let image = Image::of(|store| {
            decide(store, "first", noise(100));
            store.0.write_run().unwrap();
            write_unsynced(store);
            if has_two_files {
                store.0.db.flush_cf(store.0.family(NAMES)).unwrap();
            }
            write_unsynced(store);
            decide(store, "second", noise(100));
        });
        let log = image.files.keys().find(|name| name.ends_with(".log")).unwrap();
        assert_eq!(*log != image.log, has_two_files);
        let all = sectors(image.writes(log)[4].clone());
        for lost in [&all[..1], &all[2..3], &all[..]] {
            image.zeroed(log, lost).assert_opens_with(&["first"]);
        }
    }
}

#[test]
fn zeros_in_a_write_that_is_shown_to_be_synced_are_refused() {
    let followers: [fn(&Store); 3] = [
        |store| decide(store, "last", noise(10)),
        |store| decide(store, "last", noise(3000)),
        |store| store.0.write_run().unwrap(),
    ];
    for follow in followers {
        // After the flush, only a table knows the number of the write before the damaged one.
        let image = Image::of(|store| {
            decide(store, "first", noise(100));
            store.flush();
            decide(store, "damaged", noise(2000));
            follow(store);
        });
        let damaged = image.writes(&image.log)[0].clone();
        for sector in sectors(0..damaged.end.next_multiple_of(SECTOR)) {
            let lost = sector.start..sector.end.min(image.files[&image.log].len());
            image.zeroed(&image.log, &[lost]).assert_refused();
        }
        image.zeroed(&image.log, &[damaged]).read_names().unwrap_err();
    }
}

#[test]
fn zeros_from_within_a_synced_write_to_the_end_of_the_log_are_refused() {
    /// The headers of the record and of the batch, and the first key.
    const TELLING_BYTES: usize = 32;
    let image = Image::of(|store| {
        (0..30).for_each(|index| decide(store, &format!("name/{index}"), noise(10 + index)));
    });
    let (writes, length) = (image.writes(&image.log), image.files[&image.log].len());
    let earlier = &writes[2..writes.len() - 1];
    let is_telling =
        |at: &usize| earlier.iter().any(|it| (it.start + TELLING_BYTES..it.end).contains(at));
    let starts: Vec<_> = (0..length).step_by(SECTOR).filter(is_telling).collect();
    assert!(starts.len() >= 5);
    for start in starts {
        image.with(&image.log, |bytes| bytes[start..].fill(0)).assert_refused();
    }
}

#[test]
fn no_flipped_bit_is_taken_for_a_tear_even_among_zeros() {
    for value in [noise(300), vec![0; 1600], vec![0; 70_000]] {
        let image = two_writes(noise(10), value);
        let (directory, intact) = (image.lay_out(), &image.files[&image.log]);
        let (start, step) = (image.last_write().start, if intact.len() < 5000 { 7 } else { 997 });
        let is_header = |at: &usize| at % (32 << 10) < 7 || (start..start + 7).contains(at);
        for at in (0..intact.len()).filter(|at| at % step == 0 || is_header(at)) {
            let bits = if is_header(&at) { 0..8 } else { at % 8..at % 8 + 1 };
            let garbled = (intact[at] == 0 && at > start + 200).then_some(0xa7);
            for error in bits.map(|bit| 1 << bit).chain(garbled) {
                let mut log = intact.clone();
                log[at] ^= error;
                fs::write(directory.path().join(&image.log), log).unwrap();
                assert!(TornTails::find(directory.path()).is_err(), "byte {at} ^ {error:#x}");
            }
        }
        image.with(&image.log, |log| *log.last_mut().unwrap() ^= 4).assert_refused();
    }
}

/// Before a flush, and after it.
fn around_a_flush() -> (Image, Image) {
    let directory = Image::of(|store| decide(store, "first", noise(100))).lay_out();
    let store = Store::open(directory.path(), &owner()).unwrap();
    decide(&store, "y", noise(100));
    let before = Image::read(directory.path());
    store.flush();
    drop(store);
    (before, Image::read(directory.path()))
}

#[test]
fn a_flush_may_be_cut_off_in_its_tables_or_in_the_manifest() {
    let (before, after) = around_a_flush();
    let expected = ["first", "y"];
    let mut during = after.clone();
    for (name, bytes) in &before.files {
        during.files.entry(name.clone()).or_insert_with(|| bytes.clone());
    }
    let manifest = &after.manifest;
    let all = sectors(before.files[manifest].len()..after.files[manifest].len());
    for lost in all.chunks(1).chain([&all[..]]) {
        during.zeroed(manifest, lost).assert_opens_with(&expected);
        // With the old log deleted, the change had been synced.
        after.zeroed(manifest, lost).assert_refused();
    }

    let mut unnamed = during.zeroed(manifest, &all);
    for (name, table) in &mut unnamed.files {
        if name.ends_with(".sst") && !before.files.contains_key(name) {
            table[..SECTOR / 4].fill(0);
            table.truncate(table.len() / 2);
        }
    }
    unnamed.assert_opens_with(&expected);
    unnamed.with(manifest, |bytes| bytes.truncate(all[0].start)).assert_opens_with(&expected);
}

#[test]
fn a_manifest_that_has_lost_what_was_in_use_is_refused() {
    // All data is still in the log, where RocksDB would pass over that of unknown families.
    let young = two_writes(noise(10), noise(10));
    let writes = young.writes(&young.manifest);
    let families = writes[writes.len() - 4].start..writes[writes.len() - 1].end;
    young.zeroed(&young.manifest, &[families]).assert_refused();

    let (_, flushed) = around_a_flush();
    let last = flushed.writes(&flushed.manifest).pop().unwrap();
    for at in [10, last.start + 5, last.end - 1] {
        flushed.with(&flushed.manifest, |bytes| bytes[at] ^= 2).assert_refused();
    }
}

#[test]
fn tables_without_a_log_are_refused() {
    let (mut image, _) = around_a_flush();
    image.files.remove(&image.log);
    let error = Store::open(image.lay_out().path(), &owner()).err().unwrap();
    assert!(error.to_string().contains("no .log file"), "{error}");
}

#[test]
fn no_write_succeeds_once_its_log_is_deleted() {
    for follows_a_flush in [false, true] {
        let directory = TempDir::new().unwrap();
        let store = Store::open(directory.path(), &owner()).unwrap();
        decide(&store, "first", noise(100));
        if follows_a_flush {
            store.0.db.flush_cf(store.0.family(LOG)).unwrap();
        }
        fs::remove_file(log_files(&directory).last().unwrap()).unwrap();
        let error = store.write(&empty_batch(&store)).unwrap_err();
        assert!(error.to_string().contains(".log file was deleted"), "{error}");
    }
}

#[test]
fn whatever_the_damage_a_salvage_finds_only_what_was_stored() {
    let (image, _) = around_a_flush();
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..15 {
        let mut damaged = image.clone();
        for bytes in damaged.files.values_mut().filter(|bytes| !bytes.is_empty()) {
            let start = random.usize(..bytes.len());
            let part = start..bytes.len().min(start + random.usize(..100));
            match random.u8(..8) {
                0 => bytes.truncate(start),
                1 => bytes[part].fill(0),
                2 => random.fill(&mut bytes[part]),
                _ => {}
            }
        }
        let (reader, losses) = salvage(damaged.lay_out().path()).unwrap();
        let found = reader.decisions("", None, usize::MAX, usize::MAX).unwrap().items;
        assert!(
            found.iter().all(|it| it.value == noise(100) && ["first", "y"].contains(&&*it.name))
        );
        let is_reported = losses.at_most > 0 || losses.may_lack_newest;
        assert!(found.len() == 2 || is_reported, "{found:?} {losses:?}");
        assert!(found.len() as u64 + losses.at_least <= 2, "{found:?} {losses:?}");
    }
}
