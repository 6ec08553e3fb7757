//! Tests of the resolver's public interface, nearly all on a simulated network and clock.

#![cfg(test)]

mod attacks;
mod broken_replies;
mod broken_servers;
mod caching;
mod cookies;
mod denial;
mod dnssec;
mod fixture;
mod floods;
mod iteration;
mod rollover;
mod root_files;
mod saved_state;
mod spoofing;
mod stub_validator;
mod waiting_time;
mod work_limits;
