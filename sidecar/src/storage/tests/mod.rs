//! The real store against the core's model of one.

mod chains;
mod damage;
mod flushes;

use bytes::Bytes;
use proptest::prelude::*;
use tempfile::TempDir;
use yolmt_core::{
    ChannelRecord, InstanceRecord, MemberSet, MemoryStore, StoredLog, algorithm::Description,
};

use super::*;

fn owner() -> DirectoryOwner {
    DirectoryOwner { cluster: "test".into(), member: 2, member_count: 3 }
}

fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

fn record(input: &[u8]) -> InstanceRecord {
    let channels = vec![ChannelRecord::default(); 3];
    InstanceRecord {
        input: Bytes::copy_from_slice(input),
        state: None,
        round: 1,
        own_messages: Vec::new(),
        channels,
    }
}

fn empty_batch(store: &Store) -> Batch {
    Batch {
        ledger: store.hard_state().unwrap(),
        open: Vec::new(),
        closed: Vec::new(),
        log: Vec::new(),
    }
}

fn append(batch: &mut Batch, payload: EntryPayload) {
    batch.ledger.log_head += 1;
    batch.log.push(LogEntry {
        position: batch.ledger.log_head,
        holders: MemberSet::EMPTY,
        fact: payload,
    });
}

fn sweep_all(store: &Store) {
    let mut sweeper = store.sweeper();
    for prefix in sweeper.unswept().unwrap() {
        sweeper.sweep(&prefix, || true).unwrap();
    }
    assert_eq!(sweeper.unswept().unwrap(), []);
    sweeper.compact(true);
}

/// A name, and whether to open it (0), retire it (1) or decide it with a value of that length.
fn operations() -> impl Strategy<Value = Vec<Vec<(String, usize)>>> {
    let kind = prop_oneof![2 => Just(0), 1 => Just(1), 12 => 2..9000_usize];
    prop::collection::vec(prop::collection::vec(("[abé]{2,5}", kind), 0..12), 1..10)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn behaves_like_the_memory_store(batches in operations(), page_bytes in 1..30_000_usize) {
        let directory = TempDir::new().unwrap();
        let mut store = Store::open(directory.path(), &owner()).unwrap();
        let mut model = MemoryStore::new(store.hard_state().unwrap().identity, 3);
        let (mut used, mut retired) = (std::collections::BTreeSet::new(), Retired::default());
        for operations in batches {
            let mut batch = empty_batch(&store);
            let mut open = model.open().keys().cloned();
            if let Some(name) = open.next() {
                batch.closed.push(name.clone());
                append(&mut batch, EntryPayload::Decision { name, value: "closed".into() });
            }
            batch.open.extend(open.next().map(|name| (name, record(&used.len().to_be_bytes()))));
            for (text, kind) in operations {
                if retired.covering(&text).is_some() || !used.insert(text.clone()) {
                    continue;
                }
                match kind {
                    0 => batch.open.push((name(&text), record(text.as_bytes()))),
                    1 => {
                        retired.insert(name(&text), 0);
                        append(&mut batch, EntryPayload::Retirement(name(&text)));
                    }
                    length => append(&mut batch, EntryPayload::Decision { name: name(&text), value: vec![length as u8; length].into() }),
                }
            }
            let is_retired = |name: &Name| retired.covering(name).is_some();
            batch.open.retain(|(name, _)| !is_retired(name));
            batch.closed.extend(model.open().keys().filter(|name| is_retired(name)).cloned());
            store.write(&batch).unwrap();
            model.apply(&batch);
            match used.len() % 4 {
                0 => store.0.write_run().unwrap(),
                1 => while store.maintain_index().unwrap() {},
                2 => {
                    drop(store);
                    store = Store::open(directory.path(), &owner()).unwrap();
                }
                _ => {}
            }
            prop_assert_eq!(store.recover().unwrap(), model.recover());
            for text in &used {
                prop_assert_eq!(StoredLog::decision(&store.reader(), &name(text)), model.decision(&name(text)));
            }
        }
        let unswept = store.reader().decisions("", None, usize::MAX, usize::MAX).unwrap();
        sweep_all(&store);
        model.sweep();
        drop(store);

        let store = Store::open(directory.path(), &owner()).unwrap();
        let (reader, durable_position) = (store.reader(), model.hard_state().log_head);
        prop_assert_eq!(store.recover().unwrap(), model.recover());
        for text in &used {
            prop_assert_eq!(StoredLog::decision(&reader, &name(text)), model.decision(&name(text)));
        }
        for after in 0..durable_position {
            prop_assert_eq!(StoredLog::log(&reader, after, durable_position, page_bytes), model.log(after, durable_position, page_bytes));
            prop_assert_eq!(StoredLog::log(&reader, 0, after, page_bytes), model.log(0, after, page_bytes));
        }
        let mut listed: Vec<Stored> = Vec::new();
        loop {
            let after = listed.last().map(|last| last.name.clone());
            let page = reader.decisions("", after.as_deref(), 3, page_bytes).unwrap();
            listed.extend(page.items);
            if !page.more {
                break;
            }
        }
        prop_assert_eq!(&listed, &unswept.items);
        prop_assert!(listed.iter().map(|stored| (&stored.name, &stored.value)).eq(model.decisions()));
        let under_a = reader.decisions("a", None, usize::MAX, usize::MAX).unwrap().items;
        prop_assert!(under_a.iter().eq(listed.iter().filter(|stored| stored.name.starts_with('a'))));
    }
}

#[test]
fn a_directory_serves_only_its_own_member() {
    let directory = TempDir::new().unwrap();
    let refusal =
        |owner| Store::open(directory.path(), &owner).err().map(|error| error.to_string());
    let store = Store::open(directory.path(), &owner()).unwrap();
    assert_eq!(refusal(owner()), Some(StorageError::Locked.to_string()));
    drop(store);
    assert_eq!(
        refusal(DirectoryOwner { member: 3, ..owner() }).unwrap(),
        "belongs to member 2, but --id is 3"
    );
    assert!(
        refusal(DirectoryOwner { member_count: 5, ..owner() })
            .unwrap()
            .contains("3 members, but --members lists 5")
    );
    assert!(
        refusal(DirectoryOwner { cluster: "other".into(), ..owner() })
            .unwrap()
            .contains(r#"cluster "test""#)
    );
    Store::open(directory.path(), &owner()).unwrap().condemn("it was rolled back").unwrap();
    assert_eq!(refusal(owner()).unwrap(), "is refused for good, because it was rolled back");
}

#[test]
fn the_algorithm_may_change_only_while_nothing_is_open() {
    let directory = TempDir::new().unwrap();
    let store = Store::open(directory.path(), &owner()).unwrap();
    let version = |version| Description { name: "mine".into(), version, max_faulty: 1 };
    store.adopt_algorithm(&version(1)).unwrap();
    store.write(&Batch { open: vec![(name("x"), record(b"v"))], ..empty_batch(&store) }).unwrap();
    store.adopt_algorithm(&version(1)).unwrap();
    assert!(matches!(store.adopt_algorithm(&version(2)), Err(StorageError::OtherAlgorithm { .. })));
    let mut batch = Batch { closed: vec![name("x")], ..empty_batch(&store) };
    append(&mut batch, EntryPayload::Decision { name: name("x"), value: "v".into() });
    store.write(&batch).unwrap();
    assert_eq!(store.0.scan(OPEN).count(), 0);
    store.adopt_algorithm(&version(2)).unwrap();
}

#[test]
fn a_later_format_and_damaged_records_are_named() {
    let directory = TempDir::new().unwrap();
    let store = Store::open(directory.path(), &owner()).unwrap();
    store.0.db.put_cf(store.0.family(OPEN), 1_u64.to_be_bytes(), [0xff; 9]).unwrap();
    assert!(store.recover().unwrap_err().to_string().contains("bad open instance"));
    store.0.db.put_cf(store.0.family(NAMES), "y", [5, 0]).unwrap();
    assert!(
        StoredLog::decision(&store.reader(), &name("y")).unwrap_err().0.contains("not in the log")
    );
    store.0.db.put(FORMAT_KEY, 3_u32.to_be_bytes()).unwrap();
    drop(store);
    assert_eq!(Store::open(directory.path(), &owner()).err(), Some(StorageError::UnknownFormat(3)));
}

#[test]
fn a_sweep_that_is_cut_short_is_finished_later() {
    let directory = TempDir::new().unwrap();
    let store = Store::open(directory.path(), &owner()).unwrap();
    let mut batch = empty_batch(&store);
    for index in 0..10_000 {
        append(
            &mut batch,
            EntryPayload::Decision {
                name: name(&format!("old/{index}")),
                value: vec![7; 400].into(),
            },
        );
    }
    append(&mut batch, EntryPayload::Decision { name: name("young"), value: "kept".into() });
    append(&mut batch, EntryPayload::Retirement(name("old/")));
    store.write(&batch).unwrap();
    let pieces = std::cell::Cell::new(0);
    store.sweeper().sweep(&name("old/"), || pieces.replace(pieces.get() + 1) == 0).unwrap();
    drop(store);

    let store = Store::open(directory.path(), &owner()).unwrap();
    assert_eq!(store.sweeper().unswept().unwrap(), [name("old/")]);
    let before = store.size_bytes();
    sweep_all(&store);
    assert!(store.size_bytes() < before / 2, "{} of {before} bytes are left", store.size_bytes());
    assert_eq!(
        StoredLog::log(&store.reader(), 0, 10_002, usize::MAX).unwrap().entries,
        batch.log[10_000..]
    );
}

#[test]
fn no_name_is_ever_missed_while_runs_are_written_and_the_filter_is_built() {
    let directory = TempDir::new().unwrap();
    let nth = |index: u64| name(&format!("{:016x}", index.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    let mut stored = 0;
    for _restart in 0..2 {
        let store = Store::open(directory.path(), &owner()).unwrap();
        let (reader, (stop, stopped)) = (store.reader(), std::sync::mpsc::channel::<()>());
        std::thread::scope(|scope| {
            let store = &store;
            scope.spawn(move || {
                while stopped.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty) {
                    store.maintain_index().unwrap();
                    std::thread::yield_now();
                }
            });
            let _stop = stop;
            for _ in 0..20 {
                let mut batch = empty_batch(store);
                for index in stored..stored + 2500 {
                    append(
                        &mut batch,
                        EntryPayload::Decision { name: nth(index), value: Bytes::new() },
                    );
                }
                store.write(&batch).unwrap();
                stored += 2500;
                assert!(
                    (0..stored).step_by(37).all(|index| store
                        .0
                        .locate(&nth(index))
                        .unwrap()
                        .is_some())
                );
            }
        });
        while store.maintain_index().unwrap() {}
        assert!((0..stored).all(|index| store.0.locate(&nth(index)).unwrap().is_some()));
        assert_eq!(StoredLog::decision(&reader, &nth(stored)), Ok(None));
        assert!(store.0.unindexed(|_| true).len() < 40_000);
    }
}

fn decide(store: &Store, text: &str, value: Vec<u8>) {
    let mut batch = empty_batch(store);
    append(&mut batch, EntryPayload::Decision { name: name(text), value: value.into() });
    store.write(&batch).unwrap();
}

fn log_files(directory: &TempDir) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|file| file.unwrap().path());
    let mut logs: Vec<_> =
        paths.filter(|path| path.extension().is_some_and(|end| end == "log")).collect();
    logs.sort();
    logs
}

#[test]
fn a_cut_in_an_older_log_file_is_refused() {
    let directory = TempDir::new().unwrap();
    let store = Store::open(directory.path(), &owner()).unwrap();
    decide(&store, "first", vec![1; 100]);
    store.0.write_run().unwrap();
    decide(&store, "lost", vec![2; 100]);
    // This leaves two log files, as a crash during a flush does.
    store.0.db.flush_cf(store.0.family(NAMES)).unwrap();
    decide(&store, "last", vec![3; 100]);
    drop(store);
    let [older, _] = &log_files(&directory)[..] else { panic!("there are not two log files") };
    let older = fs::OpenOptions::new().write(true).open(older).unwrap();
    older.set_len(older.metadata().unwrap().len() - 10).unwrap();
    let error = Store::open(directory.path(), &owner()).err().unwrap().to_string();
    assert!(error.contains("writes are missing"), "{error}");
}

#[test]
fn a_flush_leaves_one_empty_log_file() {
    let directory = TempDir::new().unwrap();
    let store = Store::open(directory.path(), &owner()).unwrap();
    decide(&store, "x", vec![1; 100]);
    store.0.write_run().unwrap();
    store.flush();
    let sizes = || {
        log_files(&directory)
            .iter()
            .filter_map(|file| Some(file.metadata().ok()?.len()))
            .sum::<u64>()
    };
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(30);
    while sizes() > 0 {
        assert!(std::time::Instant::now() < deadline, "the old log file stays");
        std::thread::yield_now();
    }
}

#[test]
fn space_that_an_earlier_run_swept_is_freed_when_it_is_scarce() {
    let directory = TempDir::new().unwrap();
    let store = Store::open(directory.path(), &owner()).unwrap();
    (0..4).for_each(|index| decide(&store, &format!("old/{index}"), vec![7; 1 << 20]));
    store.flush();
    let mut batch = empty_batch(&store);
    append(&mut batch, EntryPayload::Retirement(name("old/")));
    store.write(&batch).unwrap();
    store.sweeper().sweep(&name("old/"), || true).unwrap();
    drop(store);

    let store = Store::open(directory.path(), &owner()).unwrap();
    assert!(store.size_bytes() > 4 << 20);
    store.sweeper().compact(true);
    assert!(store.size_bytes() < 1 << 20, "{} bytes are left", store.size_bytes());
}
