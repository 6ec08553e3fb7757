//! The libFuzzer entry point for `odoh_fuzz::proxy_status`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::proxy_status::check(input));
