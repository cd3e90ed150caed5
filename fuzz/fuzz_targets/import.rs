//! Any bytes as the file of `yolmt import`.
//!
//! The parser is private to the server, which also needs RocksDB, so its files are included here.

#![no_main]
// Those files also hold what `yolmt export` writes with.
#![allow(dead_code)]

#[path = "../../sidecar/src/api/restore_command.rs"]
mod api;
#[path = "../../sidecar/src/cli/backup/framing.rs"]
mod framing;
#[path = "../../sidecar/src/cli/backup/lines.rs"]
mod lines;
#[path = "../../sidecar/src/cli/backup/log_order.rs"]
mod log_order;
#[path = "../../sidecar/src/cli/backup/record.rs"]
mod record;

use std::io::BufReader;

use record::{Record, Records};

/// The records up to the first error, and whether there was none.
fn read(bytes: &[u8], buffer_bytes: usize) -> (Vec<(u64, Record)>, bool) {
    let mut all = Vec::new();
    let mut read_all = || {
        let mut records = Records::new(BufReader::with_capacity(buffer_bytes, bytes))?;
        let mut order = log_order::LogOrder::default();
        while let Some((number, record)) = records.next()? {
            order.check(&record)?;
            all.push((number, record));
        }
        order.check_complete()
    };
    let is_whole = read_all().is_ok();
    (all, is_whole)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (records, is_whole) = read(bytes, 8192);
    assert!(records.is_sorted_by(|a, b| a.0 < b.0), "a line gives one record at most");
    // A pipe may deliver the file in any pieces.
    assert_eq!(read(bytes, 5), (records, is_whole));
});
