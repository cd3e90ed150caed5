//! Any bytes as the stored ledger.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    yolmt_fuzz::round_trip(bytes, yolmt_core::Ledger::decode);
});
