//! Damaged frames and records, fed to the members of a running cluster.

#![no_main]

use libfuzzer_sys::arbitrary::Unstructured;
use yolmt_fuzz::script::{act, start};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut script = Unstructured::new(bytes);
    let Ok(mut cluster) = start(&mut script) else { return };
    while !script.is_empty() && act(&mut cluster, &mut script).is_ok() {}
});
