//! The libFuzzer entry point for `odoh_fuzz::dnscrypt`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::dnscrypt::check(input));
