//! Keys, locks and logs in the store.

use std::ops::Range;

use prost::{Message, encoding::uint64};
use yolmt_core::chain::{Chain, Expiring, Grant, KeyState, Kind, Version};

use super::*;

/// The tags of the fields of a [`Version`] that only the core can set.
const RENEWED_IN_TAG: u32 = 8;
const RECEIPTS_FROM_TAG: u32 = 11;

/// A version to store. Unless it is told otherwise, it needs no receipt from an older one.
struct Draft {
    chain: Chain,
    number: u64,
    version: Version,
    receipts_from: u64,
}

impl Draft {
    fn new(chain: &Chain, number: u64, change: impl FnOnce(&mut Version)) -> Self {
        let mut version = Version::default();
        change(&mut version);
        Self { chain: chain.clone(), number, version, receipts_from: number }
    }

    fn key(text: &str, number: u64, value: impl Into<Bytes>) -> Self {
        let mut state = KeyState::default();
        (state.revision, state.value) = (number, Some(value.into()));
        Self::new(&key(text), number, |version| version.key = Some(state))
    }

    /// A lock that is free if `ttl_ms` is 0.
    fn lock(text: &str, number: u64, ttl_ms: u32) -> Self {
        let mut grant = Grant::default();
        (grant.token, grant.ttl_ms) = (number, ttl_ms);
        Self::new(&lock(text), number, |version| version.grant = (ttl_ms > 0).then_some(grant))
    }

    /// It adds [`entries`] at `offsets` to a log that begins at `first_offset`.
    fn log(text: &str, number: u64, first_offset: u64, offsets: Range<u64>) -> Self {
        Self::new(&log(text), number, |version| {
            (version.first_offset, version.next_offset) = (first_offset, offsets.end);
            version.entries = entries(offsets);
        })
    }

    fn with_receipts_from(self, receipts_from: u64) -> Self {
        Self { receipts_from, ..self }
    }

    fn payload(&self) -> EntryPayload {
        let mut value = self.version.encode_to_vec();
        uint64::encode(RENEWED_IN_TAG, &self.number, &mut value);
        uint64::encode(RECEIPTS_FROM_TAG, &self.receipts_from, &mut value);
        EntryPayload::Decision { name: self.chain.version(self.number), value: value.into() }
    }
}

fn key(text: &str) -> Chain {
    Chain::new(Kind::Key, name(text))
}

fn lock(text: &str) -> Chain {
    Chain::new(Kind::Lock, name(text))
}

fn log(text: &str) -> Chain {
    Chain::new(Kind::Log, name(text))
}

fn entries(offsets: Range<u64>) -> Vec<Bytes> {
    offsets.map(|offset| format!("{offset:0100}").into()).collect()
}

fn new_store() -> (TempDir, Store) {
    let directory = TempDir::new().unwrap();
    let store = Store::open(directory.path(), &owner()).unwrap();
    (directory, store)
}

fn reopen(store: Store) -> Store {
    let path = store.path().to_owned();
    drop(store);
    Store::open(&path, &owner()).unwrap()
}

/// Stores `drafts` in one write.
fn write(store: &Store, drafts: impl IntoIterator<Item = Draft>) {
    let mut batch = empty_batch(store);
    drafts.into_iter().for_each(|draft| append(&mut batch, draft.payload()));
    store.write(&batch).unwrap();
}

fn retire(store: &Store, prefix: &str) {
    let mut batch = empty_batch(store);
    append(&mut batch, EntryPayload::Retirement(name(prefix)));
    batch.ledger.last_retirement = batch.ledger.log_head;
    store.write(&batch).unwrap();
}

/// Lets all heads so far count for a sweep, as a member does, and returns their last position.
fn allow_sweep(store: &Store) -> u64 {
    let mut batch = empty_batch(store);
    batch.ledger.last_retirement = batch.ledger.log_head;
    store.write(&batch).unwrap();
    batch.ledger.last_retirement
}

fn sweep_versions(store: &Store) {
    store.sweeper().sweep_versions(allow_sweep(store), || true).unwrap();
}

fn head(reader: &Reader, chain: &Chain) -> Option<u64> {
    reader.head(chain).unwrap().map(|head| head.number)
}

/// The numbers of the versions of `chain` that the log has. The index must have the same.
fn stored(store: &Store, chain: &Chain) -> Vec<u64> {
    let page = StoredLog::log(&store.reader(), 0, u64::MAX, usize::MAX).unwrap();
    let versions = page.entries.iter().filter_map(|entry| entry.fact.version());
    let mut numbers = Vec::from_iter(versions.filter(|it| it.0 == chain).map(|it| it.1));
    numbers.sort_unstable();
    let indexed = (1..100).filter(|number| store.0.has_version(chain, *number).unwrap());
    assert_eq!(Vec::from_iter(indexed), numbers);
    numbers
}

fn listed(reader: &Reader, kind: Kind, prefix: &str) -> Vec<String> {
    let (mut names, mut more) = (Vec::<String>::new(), true);
    while more {
        let after = names.last().map(String::as_str);
        let page = reader.heads(kind, prefix, after, 2, usize::MAX).unwrap();
        names.extend(page.items.iter().map(|head| head.chain.name().to_string()));
        more = page.more;
    }
    names
}

fn read(reader: &Reader, log: &str, offset: u64) -> LogRead {
    reader.log_entries(&name(log), offset, usize::MAX).unwrap()
}

fn format_version(store: &Store) -> u32 {
    u32::from_be_bytes(store.0.db.get(FORMAT_KEY).unwrap().unwrap().try_into().unwrap())
}

#[test]
fn a_directory_keeps_format_1_until_its_first_version() {
    for is_decided in [false, true] {
        let (_directory, store) = new_store();
        decide(&store, "a", vec![1]);
        retire(&store, "old/");
        sweep_all(&store);
        sweep_versions(&store);
        assert_eq!(head(&store.reader(), &key("a")), None);
        let store = reopen(store);
        assert_eq!((format_version(&store), store.reader().chains()), (1, Ok(None)));
        assert_eq!(store.0.scan(NAMES).count(), 1);

        if is_decided {
            write(&store, [Draft::key("a", 1, "x")]);
        } else {
            let open = vec![(key("a").version(1), record(b""))];
            store.write(&Batch { open, ..empty_batch(&store) }).unwrap();
        }
        let store = reopen(store);
        assert_eq!((format_version(&store), store.reader().chains()), (2, Ok(Some(vec![]))));
        assert_eq!(store.recover().unwrap().instances.len(), usize::from(!is_decided));
    }
}

#[test]
fn the_head_is_the_highest_version_in_whatever_order_they_come() {
    let (_directory, store) = new_store();
    write(&store, [Draft::key("a", 2, "two"), Draft::key("a", 1, "one")]);
    write(&store, [Draft::key("a", 5, "five")]);
    write(&store, [Draft::key("a", 4, "four"), Draft::key("b", 1, "other")]);
    let (store, a) = (reopen(store), key("a"));
    let head = store.reader().head(&a).unwrap().unwrap();
    assert_eq!((head.number, head.position), (5, 3));
    assert_eq!(head.version.key.unwrap().value.unwrap(), "five");
    let risen = store.reader().new_heads(|chain| *chain == a, 0, 5, usize::MAX).unwrap();
    assert_eq!(Vec::from_iter(risen.heads.iter().map(|head| head.number)), [2, 5]);
    assert_eq!(stored(&store, &a), [1, 2, 4, 5]);
}

#[test]
fn each_name_space_lists_only_its_own() {
    let (_directory, mut store) = new_store();
    let last = char::MAX.to_string();
    let names = ["a", "a\0", "a/1", "a/2", "b", &last];
    write(&store, names.map(|text| Draft::key(text, 1, "key")));
    assert_eq!(StoredLog::decision(&store.reader(), &name("a")), Ok(None));
    decide(&store, "a", vec![1]);
    write(&store, [Draft::lock("a", 1, 500), Draft::log("a", 1, 0, 0..1)]);
    decide(&store, &last, vec![2]);
    for _before_and_after_the_decisions_are_indexed in 0..2 {
        let reader = store.reader();
        assert_eq!(listed(&reader, Kind::Key, ""), names);
        assert_eq!(listed(&reader, Kind::Key, "a/"), ["a/1", "a/2"]);
        assert_eq!([Kind::Lock, Kind::Log].map(|kind| listed(&reader, kind, "")), [["a"]; 2]);
        let decisions = reader.decisions("", None, usize::MAX, usize::MAX).unwrap().items;
        assert_eq!(Vec::from_iter(decisions.iter().map(|it| &*it.name)), ["a", &last]);
        assert_eq!(reader.log(0, 10, usize::MAX).unwrap().entries.len(), 2);
        drop(reader);
        store.0.write_run().unwrap();
        store = reopen(store);
        while store.maintain_index().unwrap() {}
    }
}

#[test]
fn a_restart_finds_the_heads_that_can_expire() {
    let (_directory, store) = new_store();
    let mut brief = Draft::key("brief", 1, "x");
    brief.version.key.as_mut().unwrap().ttl_ms = 70;
    write(&store, [brief, Draft::key("lasting", 1, "x"), Draft::lock("released", 1, 500)]);
    write(&store, [Draft::lock("held", 3, 900), Draft::lock("released", 2, 0)]);
    write(&store, [Draft::lock("held", 2, 0), Draft::lock("quick", 1, 500)]);
    write(&store, [Draft::lock("quick", 2, 500), Draft::lock("quick", 3, 0)]);
    let expected = vec![
        Expiring { chain: key("brief"), renewed_in: 1, ttl_ms: 70 },
        Expiring { chain: lock("held"), renewed_in: 3, ttl_ms: 900 },
    ];
    assert_eq!(reopen(store).reader().chains(), Ok(Some(expected)));
}

#[test]
fn a_sweep_keeps_the_versions_with_receipts_and_ignores_heads_past_its_position() {
    let (_directory, store) = new_store();
    write(&store, (1..4).map(|number| Draft::key("a", number, "x")));
    write(&store, [Draft::key("a", 4, "x").with_receipts_from(3), Draft::key("a/1", 1, "x")]);
    let position = allow_sweep(&store);
    write(&store, [Draft::key("a", 5, "x")]);
    store.sweeper().sweep_versions(position, || false).unwrap();
    assert_eq!(stored(&store, &key("a")), [1, 2, 3, 4, 5]);

    let store = reopen(store);
    store.sweeper().sweep_versions(position, || true).unwrap();
    assert_eq!(stored(&store, &key("a")), [3, 4, 5]);
    assert_eq!(store.reader().sweep_position(), position);
    sweep_versions(&store);
    assert_eq!((stored(&store, &key("a")), stored(&store, &key("a/1"))), (vec![5], vec![1]));
}

#[test]
fn a_log_is_read_from_any_offset_and_only_a_trim_frees_its_entries() {
    let (_directory, store) = new_store();
    let ends = [0, 3, 3, 4, 10, 10, 10, 12, 20];
    write(&store, (1..ends.len()).map(|at| Draft::log("l", at as u64, 0, ends[at - 1]..ends[at])));
    sweep_versions(&store);
    for offset in 0..22 {
        assert_eq!(read(&store.reader(), "l", offset), LogRead::Entries(entries(offset..20)));
    }
    assert_eq!(store.reader().log_entries(&name("l"), 1, 1), Ok(LogRead::Entries(entries(1..3))));

    write(&store, [Draft::log("l", 9, 6, 20..20)]);
    sweep_versions(&store);
    let store = reopen(store);
    assert_eq!(stored(&store, &log("l")), [4, 5, 6, 7, 8, 9]);
    assert_eq!(read(&store.reader(), "l", 5), LogRead::Trimmed(6));
    assert_eq!(read(&store.reader(), "l", 6), LogRead::Entries(entries(6..20)));
    write(&store, [Draft::log("l", 10, 20, 20..20)]);
    sweep_versions(&store);
    assert_eq!(stored(&store, &log("l")), [10]);
}

#[test]
fn a_read_of_a_log_stops_at_entries_that_have_yet_to_be_copied() {
    let (_directory, store) = new_store();
    write(&store, [Draft::log("l", 1, 0, 0..2), Draft::log("l", 3, 0, 4..6)]);
    for (offset, end) in [(0, 2), (2, 2), (3, 3), (4, 6)] {
        assert_eq!(read(&store.reader(), "l", offset), LogRead::Entries(entries(offset..end)));
    }
    write(&store, [Draft::log("l", 2, 0, 2..4)]);
    assert_eq!(read(&store.reader(), "l", 0), LogRead::Entries(entries(0..6)));
}

#[test]
fn a_version_that_is_copied_after_a_sweep_has_passed_its_number_is_swept_too() {
    let (_directory, store) = new_store();
    let mut sweeper = store.sweeper();
    let mut write_and_sweep = |first_offset, numbers: &[u64]| {
        write(&store, numbers.iter().map(|it| Draft::log("l", *it, first_offset, it - 1..*it)));
        sweeper.sweep_versions(allow_sweep(&store), || true).unwrap();
        stored(&store, &log("l"))
    };
    assert_eq!(write_and_sweep(0, &[1, 20]), [1, 20]);
    assert_eq!(write_and_sweep(25, &[30, 31]), [30, 31]);
    assert_eq!(write_and_sweep(0, &[27]), [27, 30, 31]);
    assert_eq!(write_and_sweep(30, &[32]), [31, 32]);
}

#[test]
fn keys_that_were_deleted_hand_their_space_back_without_further_writes() {
    let (_directory, store) = new_store();
    let names = Vec::from_iter((0..33).map(|index| index.to_string()));
    write(&store, names.iter().map(|text| Draft::key(text, 1, vec![7; 1 << 20])));
    write(&store, names.iter().map(|text| Draft::key(text, 2, "")));
    let mut sweeper = store.sweeper();
    sweeper.sweep_versions(allow_sweep(&store), || true).unwrap();
    sweeper.compact(false);
    assert!(store.size_bytes() < 1 << 20, "{} bytes are left", store.size_bytes());
}

#[test]
fn a_trim_hands_the_space_back() {
    let (_directory, store) = new_store();
    write(&store, (0..8).map(|at| Draft::log("l", at + 1, 0, at * 5000..(at + 1) * 5000)));
    write(&store, [Draft::log("l", 9, 40_000, 40_000..40_001)]);
    let mut sweeper = store.sweeper();
    sweeper.sweep_versions(allow_sweep(&store), || true).unwrap();
    assert!(store.size_bytes() > 3 << 20);
    sweeper.compact(false);
    assert!(store.size_bytes() < 1 << 20, "{} bytes are left", store.size_bytes());
}

#[test]
fn a_retirement_closes_all_four_name_spaces_and_frees_their_space() {
    let (_directory, store) = new_store();
    let names = ["old", "old/", "old/1", "old0"];
    for text in names {
        let count = if text.starts_with("old/") { 10_000 } else { 1 };
        let value = vec![7; 100 * count as usize];
        decide(&store, text, value.clone());
        write(&store, [Draft::key(text, 1, value), Draft::lock(text, 1, 500)]);
        write(&store, [Draft::log(text, 1, 0, 0..count), Draft::log(text, 2, 0, count..count)]);
    }
    retire(&store, "old/");
    let assert_closed = |reader: Reader| {
        for kind in Kind::ALL {
            assert_eq!(listed(&reader, kind, ""), ["old", "old0"]);
            assert_eq!(head(&reader, &Chain::new(kind, name("old/1"))), None);
        }
        assert_eq!(reader.decisions("", None, usize::MAX, usize::MAX).unwrap().items.len(), 2);
        assert_eq!(read(&reader, "old/1", 0), LogRead::Entries(vec![]));
        assert_eq!(reader.new_heads(|_| true, 0, 99, usize::MAX).unwrap().heads.len(), 8);
    };
    assert_closed(store.reader());

    let looks = std::cell::Cell::new(0);
    store.sweeper().sweep(&name("old/"), || looks.replace(looks.get() + 1) < 4).unwrap();
    let store = reopen(store);
    assert_eq!(store.sweeper().unswept().unwrap(), [name("old/")]);
    assert_closed(store.reader());
    sweep_all(&store);
    assert_closed(store.reader());
    assert!(store.size_bytes() < 1 << 20, "{} bytes are left", store.size_bytes());
    let is_old = |key: &[u8]| key.windows(4).any(|part| part == b"old/");
    assert!(!store.0.scan(NAMES).any(|item| is_old(&item.unwrap().0)));
    assert_eq!(store.reader().chains().unwrap().unwrap().len(), 2);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn versions_are_kept_as_in_the_memory_store(
        batches in prop::collection::vec(prop::collection::vec((0..3_usize, "[ab]{1,2}", 0..4_u64), 1..12), 1..8),
    ) {
        let (_directory, mut store) = new_store();
        let mut model = MemoryStore::new(store.hard_state().unwrap().identity, 3);
        let mut heads = std::collections::BTreeMap::<Chain, (u64, u64)>::new();
        for changes in batches {
            let mut batch = empty_batch(&store);
            let earlier = batch.ledger.log_head;
            for (kind, text, choice) in changes {
                let chain = Chain::new(Kind::ALL[kind], name(&text));
                let (number, receipts_from) = heads.entry(chain.clone()).or_insert((0, 1));
                *number += 1;
                *receipts_from = (*receipts_from + choice).min(*number);
                let draft = match chain.kind() {
                    Kind::Key => Draft::key(&text, *number, "x"),
                    Kind::Lock => Draft::lock(&text, *number, 500 * choice as u32),
                    Kind::Log => Draft::log(&text, *number, *number / 3 * 2, 2 * *number - 2..2 * *number),
                };
                append(&mut batch, draft.with_receipts_from(*receipts_from).payload());
            }
            batch.ledger.last_retirement = earlier + batch.log.len() as u64 / 2;
            store.write(&batch).unwrap();
            store.sweeper().sweep_versions(batch.ledger.last_retirement, || true).unwrap();
            model.apply(&batch);
            model.sweep();
            if batch.log.len().is_multiple_of(3) {
                store = reopen(store);
            }
            let (reader, end) = (store.reader(), batch.ledger.log_head);
            prop_assert_eq!(StoredLog::log(&reader, 0, end, usize::MAX), model.log(0, end, usize::MAX));
            prop_assert_eq!(reader.chains(), model.chains());
            for (chain, (head, _)) in &heads {
                prop_assert_eq!(StoredLog::head(&reader, chain), model.head(chain));
                for version in (1..head + 2).map(|number| chain.version(number)) {
                    prop_assert_eq!(StoredLog::decision(&reader, &version), model.decision(&version));
                }
            }
        }
    }
}

#[test]
fn a_salvage_tells_versions_from_the_decision_of_the_same_name() {
    let (directory, store) = new_store();
    // It fills a batch of the temporary database, so the versions meet a stored decision.
    (0..5).for_each(|index| decide(&store, &"a".repeat(index + 1), vec![7; 1 << 20]));
    write(&store, [Draft::key("a", 1, "old"), Draft::lock("a", 1, 500)]);
    write(&store, [Draft::key("a", 2, "new"), Draft::log("a", 1, 0, 0..2)]);
    sweep_versions(&store);
    drop(store);
    let (reader, losses) = salvage(directory.path()).unwrap();
    assert_eq!([key("a"), lock("a")].map(|it| head(&reader, &it)), [Some(2), Some(1)]);
    assert_eq!(read(&reader, "a", 0), LogRead::Entries(entries(0..2)));
    assert_eq!(reader.decisions("", None, usize::MAX, usize::MAX).unwrap().items.len(), 5);
    assert!(losses.at_most == 0 && losses.damage.is_empty(), "{losses:?}");
}

#[test]
fn a_salvage_names_the_keys_whose_newest_version_is_lost() {
    let (directory, store) = new_store();
    let large = |text: &str| text.repeat(2000);
    write(&store, ["stale", "whole"].map(|text| Draft::key(text, 1, large("<intact>"))));
    for (text, number) in [("stale", 2), ("gone", 1), ("old/1", 1)] {
        write(&store, [Draft::key(text, number, large("<damaged>"))]);
    }
    write(&store, [Draft::key("whole", 2, large("<intact>"))]);
    retire(&store, "old/");
    drop(reopen(store));
    for table in files::Listing::read(directory.path()).unwrap().tables {
        let mut bytes = fs::read(&table).unwrap();
        for at in 0..bytes.len() {
            if bytes[at..].starts_with(b"<damaged>") {
                bytes[at] = 0;
            }
        }
        fs::write(table, bytes).unwrap();
    }
    let (reader, losses) = salvage(directory.path()).unwrap();
    let heads = ["gone", "stale", "whole"].map(|text| head(&reader, &key(text)));
    assert_eq!(heads, [None, Some(1), Some(2)]);
    assert_eq!(Vec::from_iter(losses.chains), [key("gone"), key("stale")]);
    assert_eq!((losses.names.len(), losses.at_least, losses.at_most), (0, 2, 3));
}

#[test]
fn heads_whose_records_were_only_in_memory_are_found_after_a_restart() {
    // Long names fill the memory for records several times over.
    let text = |index: u64| format!("{index:01000}");
    let (_directory, mut store) = new_store();
    for number in 1..=4 {
        for first in (0..700).step_by(100) {
            write(&store, (first..first + 100).map(|index| Draft::key(&text(index), number, "v")));
        }
        write(&store, [Draft::lock("l", number, if number < 4 { 500 } else { 0 })]);
        store.sweeper().sweep_versions(allow_sweep(&store), || true).unwrap();
        store = reopen(store);
        let page = store.reader().heads(Kind::Key, "", None, usize::MAX, usize::MAX).unwrap();
        assert_eq!(page.items.iter().filter(|head| head.number == number).count(), 700);
        assert_eq!(store.reader().expiring().unwrap().len(), usize::from(number < 4));
    }
}

#[test]
fn a_restart_finds_the_records_of_versions_that_were_only_in_memory() {
    let (_directory, mut store) = new_store();
    write(&store, [Draft::key("stored", 1, "v")]);
    sweep_versions(&store);
    // A first head, a version that arrives after a later one, and two heads in one write.
    write(&store, [Draft::key("new", 3, "v").with_receipts_from(2), Draft::key("stored", 2, "v")]);
    write(
        &store,
        [Draft::key("new", 2, "v"), Draft::key("stored", 3, "v"), Draft::key("stored", 4, "v")],
    );
    for _ in 0..2 {
        assert_eq!(
            (stored(&store, &key("new")), stored(&store, &key("stored"))),
            (vec![2, 3], vec![1, 2, 3, 4])
        );
        let heads = store.reader().new_heads(|_| true, 1, u64::MAX, usize::MAX).unwrap().heads;
        let heads = Vec::from_iter(heads.iter().map(|it| (it.chain.name().as_str(), it.number)));
        assert_eq!(heads, [("new", 3), ("stored", 2), ("stored", 3), ("stored", 4)]);
        store = reopen(store);
    }
    sweep_versions(&store);
    let store = reopen(store);
    assert_eq!(
        (stored(&store, &key("new")), stored(&store, &key("stored"))),
        (vec![2, 3], vec![4])
    );
    assert_eq!(head(&store.reader(), &key("stored")), Some(4));
}
