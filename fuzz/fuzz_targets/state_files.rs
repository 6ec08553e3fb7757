//! The libFuzzer entry point for `odoh_fuzz::state_files`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::state_files::check(input));
