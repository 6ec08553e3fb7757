//! The libFuzzer entry point for `odoh_fuzz::dnsmasq`.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| odoh_fuzz::dnsmasq::check(input));
