//! A caching, DNSSEC-validating recursive resolver.
//!
//! This is a supporting crate of the ODoH suite. The crates meant for applications are `odoh` and
//! `odoh-client`.
//!
//! [`Resolver`] follows a question's CNAME and DNAME records one name at a time. For each name:
//!
//! 1. The `cache` module may hold the answer, or NSEC or NSEC3 records that deny it.
//! 2. Otherwise, the `iterator` module follows referrals to an authoritative server.
//! 3. The `validator` module checks that server's reply, starting from a trust anchor.
//!
//! [`StubValidator`] performs only the third step, on the answers of another resolver.
//!
//! All the work for one question is charged to one budget, whose bounds are in [`limits`]. The
//! caller supplies the [`Clock`] and the [`Transport`], so tests can simulate time and the network.

mod alias_chain;
mod budget;
mod cache;
mod clock;
mod deprecated;
mod failure;
mod flush;
mod iterator;
mod jitter;
mod key_fetcher;
pub mod limits;
mod lookup;
mod options;
mod resolver;
pub mod root;
mod saved;
mod settings;
mod sockets;
mod stub_validator;
mod trace;
mod transport;
mod validator;

pub use budget::Cost;
pub use clock::{Clock, SystemClock};
#[expect(deprecated, reason = "released names stay exported")]
pub use deprecated::Checker;
pub use failure::{Bogus, Failure, Limit};
pub use flush::FlushScope;
pub use jitter::jittered_ttl;
pub use options::Options;
pub use resolver::{Resolution, Resolver};
pub use settings::{AddressPolicy, Settings, StubZone};
pub use sockets::{Sockets, read_framed, write_framed};
pub use stub_validator::{Forwarder, StubValidator};
pub use trace::Event;
pub use transport::{Protocol, Transport};
pub use validator::AnchorState;
