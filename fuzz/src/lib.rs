//! Fuzz targets. Each module has a `check` function, which panics if an input breaks an invariant,
//! and a `seeds` function, which returns valid inputs to start from.
//!
//! `.ci/fuzz` runs the targets under libFuzzer. `cargo test` runs them on a few seeded mutations.

#![expect(clippy::unwrap_used, reason = "a panic is how a fuzz target reports a finding")]

mod dialects;
pub mod dns_messages;
pub mod import;
pub mod lists;
pub mod odoh_messages;
pub mod plaintext;
pub mod proxy_status;
pub mod resolver;
pub mod servers;
pub mod stamps;
pub mod state_files;
pub mod system_dns;
pub mod urls;

pub use dialects::{adguard, dnscrypt, dnsmasq, pihole, rpz, unbound};

/// One fuzz target.
pub struct Target {
    /// The name of the target's module, program and corpus folder.
    pub name: &'static str,
    /// Runs one input, and panics if it breaks an invariant.
    pub check: fn(&[u8]),
    /// Returns the initial corpus.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($name:ident),*) => {
        &[$(Target { name: stringify!($name), check: $name::check, seeds: $name::seeds }),*]
    };
}

/// Every fuzz target.
pub const TARGETS: &[Target] = targets![
    odoh_messages,
    plaintext,
    dns_messages,
    resolver,
    urls,
    stamps,
    lists,
    state_files,
    proxy_status,
    servers,
    adguard,
    pihole,
    dnscrypt,
    dnsmasq,
    unbound,
    rpz,
    import,
    system_dns
];
