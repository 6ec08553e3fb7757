//! The libFuzzer entry point for `odoh_fuzz::servers`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::servers::check(input));
