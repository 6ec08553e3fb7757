//! The libFuzzer entry point for `odoh_fuzz::lists`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::lists::check(input));
