//! The stored form of a version, and what the decoders refuse.

use bytes::Bytes;
use prost::Message;

use super::*;
use crate::{EntryPayload, Name, Planted, limits::MAX_VALUE_BYTES};

fn put(number: u64, value: Bytes) -> Submission {
    let operation = Some(Operation::Put(Put { value, expected_revision: None, ttl_ms: 500 }));
    Submission { id_low: number, operation, ..Submission::default() }
}

/// Version 1 of a key, and what it did with each command.
fn first_version(commands: &[Submission]) -> (Bytes, Vec<Taken>) {
    let (head, receipts) = (Version::default(), Receipts::new(0));
    let mut draft = Draft::new((Kind::Key, 1), (&head, &receipts), 7, Planted::default());
    let taken = commands.iter().map(|command| draft.take(command)).collect();
    (draft.finish(&ChainConfig::default()).unwrap(), taken)
}

#[test]
fn the_encoding_of_format_2() {
    let (value, _) = first_version(&[put(9, "v".into())]);
    let expected = b"\x0a\x08\x08\x01\x12\x01v\x18\xf4\x03\x40\x01\x48\x07\
        \x52\x0b\x11\x09\0\0\0\0\0\0\0\x28\x01\x58\x01";
    assert_eq!(value[..], expected[..]);
}

#[test]
fn the_longest_value_gets_a_version_to_itself() {
    let long = || Bytes::from(vec![0; MAX_VALUE_BYTES]);
    let (value, taken) = first_version(&[put(1, long()), put(2, long())]);
    assert_eq!(taken, [Taken::Yes, Taken::NoRoom]);
    assert_eq!(Version::of_kind(Kind::Key, &value).unwrap().key.unwrap().value, Some(long()));
}

#[test]
fn a_version_that_no_proposer_could_make_is_refused() {
    let (grant, key) = (Some(Grant::default()), Some(KeyState::default()));
    let future = vec![Receipt { clock_us: u64::MAX, ..Receipt::default() }];
    for (kind, version) in [
        (Kind::Key, Version { grant, ..Version::default() }),
        (Kind::Lock, Version { key, ..Version::default() }),
        (Kind::Lock, Version { token: u64::MAX, ..Version::default() }),
        (Kind::Log, Version { first_offset: 1, ..Version::default() }),
        (Kind::Log, Version { entries: vec![Bytes::new()], ..Version::default() }),
        (Kind::Log, Version { receipts: future, ..Version::default() }),
    ] {
        assert!(Version::of_kind(kind, &version.encode_to_vec().into()).is_err(), "{version:?}");
    }
}

#[test]
fn a_peers_impossible_forward_or_retirement_is_refused() {
    let chain = |kind| Chain::new(kind, Name::new("a").unwrap());
    let is_valid = |kind, base| {
        let submission = Some(Submission { base, ..put(1, "v".into()) });
        let forward =
            Forward { chain: chain(kind).encode().into(), submission, ..Forward::default() };
        ChainBody { forwards: vec![forward], ..ChainBody::default() }.validate().is_ok()
    };
    assert!(is_valid(Kind::Key, 0) && !is_valid(Kind::Lock, 0) && !is_valid(Kind::Key, u64::MAX));
    assert!(EntryPayload::Retirement(chain(Kind::Key).version(1)).validate().is_err());
}
