//! Damaged frames and records, fed to the members of a running cluster.

#![no_main]

use libfuzzer_sys::arbitrary::Unstructured;
use yolmt_fuzz::cluster::Cluster;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut script = Unstructured::new(bytes);
    let Ok(mut cluster) = Cluster::start(&mut script) else { return };
    while !script.is_empty() && cluster.act(&mut script).is_ok() {}
});
