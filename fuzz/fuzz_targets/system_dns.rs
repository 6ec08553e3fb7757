//! The libFuzzer entry point for `odoh_fuzz::system_dns`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::system_dns::check(input));
