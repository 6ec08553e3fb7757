//! The libFuzzer entry point for `odoh_fuzz::pihole`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::pihole::check(input));
