//! The libFuzzer entry point for `odoh_fuzz::rpz`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::rpz::check(input));
