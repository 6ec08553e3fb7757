//! The libFuzzer entry point for `odoh_fuzz::plaintext`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::plaintext::check(input));
