//! The libFuzzer entry point for `odoh_fuzz::odoh_messages`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::odoh_messages::check(input));
