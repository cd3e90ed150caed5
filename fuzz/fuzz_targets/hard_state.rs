//! Any bytes as the stored hard state.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    yolmt_fuzz::round_trip(bytes, yolmt_core::HardState::decode);
});
