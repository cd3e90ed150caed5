//! Any bytes beside a peer's frame.

#![no_main]

use yolmt_core::Extension;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(extension) = Extension::decode(bytes) {
        assert_eq!(Extension::decode(&extension.encode()), Ok(extension));
    }
});
