//! The libFuzzer entry point for `odoh_fuzz::adguard`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::adguard::check(input));
