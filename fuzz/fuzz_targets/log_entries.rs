//! Any bytes as a stored stretch of the log.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    yolmt_fuzz::round_trip(bytes, yolmt_core::LogEntry::decode_all);
});
