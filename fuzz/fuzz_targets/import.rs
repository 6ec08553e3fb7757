//! The libFuzzer entry point for `odoh_fuzz::import`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::import::check(input));
