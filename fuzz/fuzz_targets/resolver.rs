//! The libFuzzer entry point for `odoh_fuzz::resolver`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::resolver::check(input));
