//! The libFuzzer entry point for `odoh_fuzz::urls`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::urls::check(input));
