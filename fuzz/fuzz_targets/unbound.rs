//! The libFuzzer entry point for `odoh_fuzz::unbound`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::unbound::check(input));
