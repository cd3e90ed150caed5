//! Any bytes as the name of a chain, and as the value of a version.

#![no_main]

use bytes::Bytes;
use yolmt_core::chain::{Chain, Kind, Version};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(chain) = Chain::decode(bytes) {
        assert_eq!(chain.encode(), bytes);
    }
    let value = Bytes::copy_from_slice(bytes);
    for version in Kind::ALL.into_iter().filter_map(|kind| Version::of_kind(kind, &value).ok()) {
        assert!(version.entries_offset() <= version.next_offset);
        assert!(version.key_changes(version.renewed_in()).count() <= version.earlier.len() + 1);
        assert_eq!(Version::from_value(&value), Ok(version));
    }
});
