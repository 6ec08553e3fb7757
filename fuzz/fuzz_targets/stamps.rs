//! The libFuzzer entry point for `odoh_fuzz::stamps`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::stamps::check(input));
